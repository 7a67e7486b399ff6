"""Coincidences: the same template in several streams at once, and their false-alarm rate.

A coincidence's *rank* is its detection statistic: the sum of the template's squared SNRs in the
streams, with a cap on the loudest trigger so that a glitch in one stream is not enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import Ranking
from poletrack.estimate.bursts._templates import timing_error
from poletrack.estimate.bursts._trigger import Trigger

_MOST_GROUPS = 1e6
"""The maximum number of combinations, of one trigger from each stream, from which the false-alarm
rate is estimated."""


class Match(NamedTuple):
    """A coincidence: one template that matches in every stream, and its detection statistic."""

    rank: float
    peaks: np.ndarray
    """The template's `PEAK` in each stream's trigger."""


def share_a_template(one: Trigger, other: Trigger, ranking: Ranking) -> bool:
    return len(_aligned([one, other], ranking)) > 0


def best_match(triggers: Sequence[Trigger], ranking: Ranking) -> Match | None:
    """Return the best template that the `triggers` share within the allowed delay, or None.

    The template's detection statistic, a capped sum of its squared SNRs, must reach
    `ranking.least`. None is also returned if a trigger was found after removing a glitch, and the
    glitch itself is coincident: the supposed glitch was then a loud signal, and its remainder is
    not a second signal.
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
    """Return the false-alarm rate of `match` in Hz, and whether it is only an upper limit.

    This is the rate at which unrelated triggers reach at least the same rank (detection statistic).
    Each history lists a stream's triggers, from the matched one backwards in time. The rate is the
    one that all circular time shifts between the streams would give, but no shifts are made: every
    combination of one trigger per stream lines up exactly once, for as long as its time tolerance w
    allows. So for n streams that were searched for T_1, ..., T_n seconds,

        rate = n * sum(w^(n - 1)) / (T_1 * ... * T_n)

    summed over the combinations that reach the rank. The match itself is one of them. If it is the
    only one, the rate is an upper limit.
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
    """Return each way to pick one peak per trigger so that templates and times agree, as a row.

    A peak is a maximum of one template's matched-filter output.
    """
    tables = [trigger.peaks for trigger in triggers]
    choices = zip(tables, _same_template(tables), strict=True)
    peaks = np.column_stack([table[k] for table, k in choices])
    return peaks[np.ptp(peaks["time"], axis=1) <= time_tolerance(ranking, peaks["pole"][:, 0])]


def _same_template(tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Find each way to pick one row from every table so that all rows have the same template.

    The rows are matched-filter peaks. Return an array of row indices for each table, with an entry
    for each combination.
    """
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
    """Return the seconds by which each template's arrival times may differ between streams.

    This is the maximum propagation delay plus the template's timing error.
    """
    return ranking.delay + timing_error(poles)
