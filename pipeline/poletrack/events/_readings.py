"""Readings: one value of a mode's frequency and damping for each ring-down or stretch of time.

Single rows are poor evidence. Overlapping windows repeat each other's errors, and a window that
holds an onset is fitted with modes that are not there. A reading is made from rows that bear each
other out, and successive readings are nearly independent.
"""

import math
from itertools import takewhile
from operator import attrgetter
from typing import NamedTuple

from poletrack.core import portable
from poletrack.events._records import Row, Timing

_STRETCH = 2
"""Window lengths in a reading of a mode that does not die away."""
_FALL, _IMPULSE = 1.5, 5.0
"""The dB by which a ring-down falls in a stretch, and by which a new impulse lifts it."""
_LEAST_DECAY = 0.02
"""Nepers in a window's length, below which a mode is steady."""
_STEEP_DECAY = 3.0
"""Beyond this, one window sees the whole decline, and amplitudes add only an onset's error."""
_MOST_ROWS = 256
_PLAIN_DECAY = 8.0
"""A row that nothing bears out counts if its damping is this many standard deviations."""


@portable
class Estimate(NamedTuple):
    value: float
    std: float


@portable
class Reading(NamedTuple):
    start: float
    time: float
    frequency: Estimate
    damping: Estimate
    amplitude: float
    snr_db: float
    is_confirmed: bool
    """Whether it is ambient, or rests on more than one window."""

    @property
    def grows(self) -> bool:
        return self.damping.value < -2 * self.damping.std


def begins_anew(rows: list[Row], row: Row, timing: Timing) -> bool:
    """Whether `row` belongs to a later reading than `rows`."""
    if len(rows) >= _MOST_ROWS:
        return True
    span, stretch = row.time - rows[0].time, _STRETCH * max(timing.window, timing.hop)
    if span <= timing.window:
        return False
    since = rows[-1].time - stretch
    recent = list(takewhile(lambda old: old.time >= since, reversed(rows)))
    if row.damping > 3 * row.damping_std + _LEAST_DECAY / timing.window and (
        all(row.amplitude < old.amplitude for old in recent)
        or follows(rows[-1], row, timing.window)
    ):
        return False  # it still rings
    levels = [old.snr_db for old in recent]
    peak = max(levels)
    trough = min(levels[: levels.index(peak) + 1])
    is_struck = trough < peak - _FALL and row.snr_db > trough + _IMPULSE
    return is_struck or (span > stretch and row.snr_db > peak - _FALL)


def read(rows: list[Row], timing: Timing) -> Reading | None:
    """Sum up consecutive rows of one mode by their most precise undisturbed run, if any."""
    runs: list[list[Row]] = []
    for row in rows:
        if runs and follows(runs[-1][-1], row, timing.window):
            runs[-1].append(row)
        else:
            runs.append([row])
    readings = [
        _fit(run, timing)._replace(start=rows[0].time, time=rows[-1].time)
        for run in runs
        if len(run) > 1 or run[0].damping > _PLAIN_DECAY * run[0].damping_std
    ]
    return min(readings, key=lambda r: r.damping.std * (1 if r.is_confirmed else 3), default=None)


def read_ambient(rows: list[Row], *, is_pulled: bool = False) -> Reading:
    """Let the last row stand for all: their windows overlap, but not those of two readings.

    A line that is hidden in the mode's peak may have pulled it by as much as its half width.
    """
    row = rows[-1]
    pull = row.damping * is_pulled
    frequency = Estimate(row.frequency, max(row.frequency_std, pull / (2 * math.pi)))
    damping = Estimate(row.damping, max(row.damping_std, pull))
    return Reading(rows[0].time, row.time, frequency, damping, row.amplitude, row.snr_db, True)


def follows(row: Row, then: Row, window: float) -> bool:
    """Whether `then` is the mode of `row`, a little later and undisturbed."""
    slack = 3 * math.hypot(row.damping_std, then.damping_std)
    if min(row.amplitude, then.amplitude) <= 0 or slack > max(abs(row.damping), 2 / window):
        return False
    slack += 0.05 * (abs(row.damping) + 1 / window)
    elapsed = then.time - row.time
    drift = then.frequency - row.frequency - row.chirp_rate * elapsed
    decay = math.log(row.amplitude) - math.log(then.amplitude)
    return (
        abs(row.damping - then.damping) <= slack
        and 2 * math.pi * abs(drift) <= slack + 0.5 / window
        and abs(decay - row.damping * elapsed) <= slack * max(elapsed, window) / 2
    )


def _fit(run: list[Row], timing: Timing) -> Reading:
    """Combine the rows by their precision, and the damping with their amplitudes' decline."""
    frequencies = [Estimate(row.frequency, row.frequency_std) for row in run]
    dampings = [Estimate(row.damping, row.damping_std) for row in run]
    if len(run) > 2 and abs(run[1].damping) * timing.window < _STEEP_DECAY:
        dampings.append(_decline(run, timing.window))
    repeats = min(max(timing.window / timing.hop, 1), len(run))
    frequency, damping = _mean(frequencies, repeats), _mean(dampings, repeats)
    loudest = max(run, key=attrgetter("snr_db"))
    span = run[0].time, run[-1].time
    return Reading(*span, frequency, damping, loudest.amplitude, loudest.snr_db, len(run) > 1)


def _decline(run: list[Row], window: float) -> Estimate:
    """The damping that the amplitudes show, by a straight line through their logarithms.

    At the centre of a row's energy, the logarithm has the variance 1 / energy, and its error is
    independent of the error of the row's damping.
    """
    points = []
    for row in run:
        centre = row.centre(window)
        level = math.log(row.amplitude) - row.damping * centre
        points.append((row.time - run[0].time + centre, level, row.energy))
    middle = sum(time * weight for time, _, weight in points) / sum(row.energy for row in run)
    spread = sum((time - middle) ** 2 * weight for time, _, weight in points)
    slope = sum((time - middle) * (level - points[0][1]) * weight for time, level, weight in points)
    return Estimate(-slope / spread, spread**-0.5)


def _mean(estimates: list[Estimate], repeats: float) -> Estimate:
    """Weighted by precision, where each error is shared by `repeats` of the estimates."""
    best = min(std for _, std in estimates)
    weights = [(best / std) ** 2 if std else 1.0 for _, std in estimates]
    value = sum(weight * value for weight, (value, _) in zip(weights, estimates, strict=True))
    return Estimate(value / sum(weights), best * math.sqrt(min(repeats / sum(weights), 1)))
