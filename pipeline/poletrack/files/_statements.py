"""Finds the sample rate and the start time in a file's attributes and scalar variables.

Every reader follows the same order of priority: the user's options, then what the file states, then
a guess. If two statements disagree, or a guess decides the result, the user gets a note or an error
that names the option to set.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from poletrack.files import _names
from poletrack.files._source import Request, listing

_HERTZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "khz": 1e3, "mhz": 1e6}
_SECONDS = {"": 1.0, "sec": 1.0} | _names.TIME_UNITS
_QUANTITIES = {"rate": _names.RATE_NAME, "step": _names.STEP_NAME, "start": _names.START_NAME}

_SAME_RATE = 1e-4
"""Two stated rates agree if they differ by at most this fraction, which allows for rounding."""


class Fact(NamedTuple):
    """A named value in a file, such as an attribute.

    A lower `rank` means that the value is stored closer to the samples, and so has priority.
    """

    rank: int
    name: str
    value: Any


class StatedTiming(NamedTuple):
    rate: float | None
    start: float
    conflict: str = ""
    """A text that lists the rates if the best-ranked statements disagree. `rate` is then None."""


def states_timing(name: str) -> bool:
    """Say whether a value with this name may give a rate, a step, a start time or a unit."""
    return "unit" in name.lower() or any(
        _unit_in(name, quantity) is not None for quantity in _QUANTITIES
    )


def facts_of(attributes: Mapping[str, Any], rank: int = 0) -> list[Fact]:
    return [Fact(rank, name, value) for name, value in attributes.items()]


def stated_timing(facts: Sequence[Fact], request: Request) -> StatedTiming:
    """Return the sample rate and the start time that a file's metadata values (`facts`) state.

    Values stored closest to the samples have priority. The result also lists any rates of equal
    priority that disagree.
    """
    rates = [fact for fact in _stated(facts, "rate", _HERTZ) if fact.value > 0]
    steps = (fact for fact in _stated(facts, "step", _SECONDS) if fact.value > 0)
    rates += [step._replace(value=1 / step.value) for step in steps]
    # Rank a plain "rate" last, because it may mean something else, such as the speed of a shaft.
    last = max((fact.rank for fact in rates), default=0) + 1
    rates = [x._replace(rank=last) if x.name.lower() == "rate" else x for x in rates]
    start = min(_stated(facts, "start", _SECONDS), default=Fact(0, "", 0.0)).value
    start = start / 1e9 if 1e17 < start < 1e19 else start  # So large a start is in nanoseconds.
    rate, conflict = settled_rate(rates, request)
    return StatedTiming(rate, start, conflict)


def settled_rate(rates: Sequence[Fact], request: Request) -> tuple[float | None, str]:
    """Choose among the sample rates that a file states, and return ``(rate, "")``.

    The rate with the lowest `rank`, which is the one stored closest to the samples, is chosen. If
    rates of that rank disagree, return None and a text that lists the conflicting rates.
    """
    if not rates:
        return None, ""
    best = min(rates, key=lambda fact: fact.rank)
    others = [x for x in rates if not math.isclose(x.value, best.value, rel_tol=_SAME_RATE)]
    if any(other.rank == best.rank for other in others):
        return None, _in_words([best, *others])
    if others and not request.rate:
        request.guess(f"the rate is {_in_words([best])}, and not {_in_words(others)}", "rate")
    return best.value, ""


def _in_words(rates: Iterable[Fact]) -> str:
    return listing(f"{fact.value:.9g} Hz from {fact.name[:40]!r}" for fact in rates)


def _stated(facts: Sequence[Fact], quantity: str, scales: Mapping[str, float]) -> Iterator[Fact]:
    """Yield the metadata values (`facts`) whose names denote `quantity`, in hertz or seconds.

    `quantity` is "rate", "step" or "start". `scales` maps each unit to its conversion factor.
    """
    units = {x.name.lower(): str(x.value).lower() for x in facts if "unit" in x.name.lower()}
    for fact in facts:
        if (unit := _unit_in(fact.name, quantity)) is not None:
            key = fact.name.lower()
            unit = unit or units.get(f"{key}_units") or units.get(f"{key}_unit", "")
            if unit in scales and (number := _number(fact.value)) is not None:
                yield fact._replace(value=number * scales[unit])


@lru_cache(maxsize=4096)
def _unit_in(name: str, quantity: str) -> str | None:
    """Return the unit that ends a metadata name, such as "hz" in ``rate_hz``, or "" if none does.

    Return None if the name does not denote `quantity`, such as "rate", "step" or "start".
    """
    unit = r"(?:[ _]?[(\[]?([a-z]{1,3})[)\]]?)?"
    match = re.search(rf"(?<![a-z])(?:{_QUANTITIES[quantity]}){unit}$", name.lower())
    return match and (match[1] or "")


def _number(value: Any) -> float | None:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
