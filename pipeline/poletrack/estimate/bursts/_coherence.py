"""The same template in several streams at once: its rank, and how often chance would match it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import Ranking
from poletrack.estimate.bursts._templates import timing_error
from poletrack.estimate.bursts._trigger import Trigger

_MOST_GROUPS = 1e6
"""Of one trigger from each stream, in the background."""


class Match(NamedTuple):
    rank: float
    peaks: np.ndarray
    """One of each trigger."""


def share_a_template(one: Trigger, other: Trigger, ranking: Ranking) -> bool:
    return len(_aligned([one, other], ranking)) > 0


def best_match(triggers: Sequence[Trigger], ranking: Ranking) -> Match | None:
    """The template that they have in common within the delay, if its rank is high enough.

    What is left of a loud signal, once that has been taken out as a glitch, is not another one.
    """
    if any(len(trigger.cover) for trigger in triggers):
        seen = [one._replace(peaks=one.cover) if len(one.cover) else one for one in triggers]
        energies = _aligned(seen, ranking)["energy"].astype(float)
        if (ranking.rank(energies.sum(axis=1), energies.max(axis=1)) >= ranking.least).any():
            return None
    peaks = _aligned(triggers, ranking)
    loudest = max(trigger.energy for trigger in triggers)
    ranks = ranking.rank(peaks["energy"].sum(axis=1, dtype=float), loudest)
    if not (ranks >= ranking.least).any():
        return None
    return Match(float(ranks.max()), peaks[ranks.argmax()])


def chance_rate(
    histories: Sequence[Sequence[Trigger]], match: Match, ranking: Ranking
) -> tuple[float, bool]:
    """How often in Hz chance ranks as high, and whether that is only an upper limit.

    Each history is a stream's triggers, from that of the `match` backwards. If they are slid past
    each other in a circle, every choice of one trigger a stream lines up once, for as long as its
    tolerance allows. So the shifts need not be made. The match itself counts as one choice.
    """
    streams = len(histories)
    histories = [past[: round(_MOST_GROUPS ** (1 / streams))] for past in histories]
    tables = [np.concatenate([trigger.peaks for trigger in past]) for past in histories]
    total, loudest, group = 0.0, 0.0, 0
    choices = _same_template(tables)
    for past, table, k in zip(histories, tables, choices, strict=True):
        owners = np.repeat(np.arange(len(past)), [len(trigger.peaks) for trigger in past])[k]
        total += table["energy"][k].astype(float)
        loudest = np.maximum(loudest, np.array([trigger.energy for trigger in past])[owners])
        group = group * len(past) + owners
    is_high = ranking.rank(np.asarray(total), loudest) >= match.rank * (1 - 1e-9)
    groups, places = np.unique(np.asarray(group)[is_high], return_inverse=True)
    widest = np.zeros(len(groups))
    np.maximum.at(widest, places, time_tolerance(ranking, tables[0]["pole"][choices[0][is_high]]))
    spans = [sum(trigger.searched for trigger in past) for past in histories]
    return streams * float(np.sum(widest ** (streams - 1))) / math.prod(spans), len(groups) <= 1


def _aligned(triggers: Sequence[Trigger], ranking: Ranking) -> np.ndarray:
    """A row for each choice of one peak a trigger that agree in template and time."""
    tables = [trigger.peaks for trigger in triggers]
    choices = zip(tables, _same_template(tables), strict=True)
    peaks = np.column_stack([table[k] for table, k in choices])
    return peaks[np.ptp(peaks["time"], axis=1) <= time_tolerance(ranking, peaks["pole"][:, 0])]


def _same_template(tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Every choice of one peak from each table with the same pole, as an index into each."""
    keys = [np.ascontiguousarray(table["pole"]).view("<i8").ravel() for table in tables]
    choices = [np.arange(len(keys[0]))]
    for key in keys[1:]:
        order, wanted = np.argsort(key, kind="stable"), keys[0][choices[0]]
        first = key[order].searchsorted(wanted)
        counts = key[order].searchsorted(wanted, "right") - first
        places = np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)
        choices = [*(choice.repeat(counts) for choice in choices), order[places]]
    return choices


def time_tolerance(ranking: Ranking, poles: np.ndarray) -> np.ndarray:
    """The seconds by which a template's times may differ: the delay, and its errors."""
    return ranking.delay + timing_error(poles)
