"""The rate, the start and the unit of time, where lines above the table state them."""

import re
from collections.abc import Iterator
from contextlib import suppress

from poletrack.files import _names
from poletrack.files._text import cells
from poletrack.files._text.layout import Layout

_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples?(/s(ec)?)?|per)|")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PER_SECOND = re.compile(r"(\d+(?:\.\d+)?) samples (?:per|a) second")
_TIME_UNIT = re.compile(r"(?i)\b(?:time|horizontal|x)[ _]?units?\W+(\w+)|\btime (?:in |[(\[])(\w+)")


def stated_rate(layout: Layout) -> tuple[float, str] | None:
    """The rate, and the line that gives it. A step wins, for scopes also list their ADC's rate."""
    for step, unit, line in _values(layout, _names.STEP_NAME):
        # A bare whole number is as likely to be milliseconds.
        seconds = _names.unit_seconds(unit) if unit else (None if step.is_integer() else 1.0)
        if seconds and step * seconds > 0:
            return float(f"{1 / (step * seconds):.14g}"), line
    for rate, unit, line in _values(layout, _names.RATE_NAME):
        if rate > 0 and (match := _HERTZ.fullmatch(unit)):
            return rate * _PREFIXES[match[1] or ""], line
    for line in layout.facts:
        if match := _PER_SECOND.search(line):
            return float(match[1]), line.strip()
    return None


def stated_start(layout: Layout) -> float:
    for start, unit, _ in _values(layout, _names.START_NAME):
        return start * (_names.unit_seconds(unit) or 1.0)
    return 0.0


def stated_time_unit(layout: Layout) -> float | None:
    matches = (_TIME_UNIT.search(line) for line in layout.facts)
    return next((_names.unit_seconds(match[1] or match[2]) for match in matches if match), None)


def _values(layout: Layout, name: str) -> Iterator[tuple[float, str, str]]:
    """Yield the number, the unit and the line wherever a fact has this name."""
    # Between commas, a comma is part of a number only if a unit follows, as in "1,000 Hz".
    digits = r"\d+(?:,\d+(?= ?[A-Za-z]))?(?:\.\d*)?" if layout.delimiter == "," else r"\d[\d.,]*"
    pattern = re.compile(
        rf"(?i:(?<![a-z])(?:{name}))(?:[ _]?[(\[]?(?:in )?(?P<before>[^\W\d_][\w/]*?)[)\]]?)??"
        rf"[\s\"':=,;]+(?P<number>[-+]?(?:\d{{1,3}}(?: \d{{3}})+|{digits}|\.\d+)(?:[eE][-+]?\d+)?)"
        r"(?![-:/.\d])[\s\",;]*(?P<after>[^\W\d_][\w/]*(?![\w/]| ?[:=]))?"
    )
    for line in layout.facts:
        if match := pattern.search(cells.tidy(line[:500])):
            number = match["number"].rstrip(",")
            (decimal,) = cells.decimal_marks([number]) or {layout.decimal}
            with suppress(ValueError):
                unit = match["before"] or match["after"] or ""
                yield cells.to_float(number, decimal), unit, line.strip()
