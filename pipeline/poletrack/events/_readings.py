"""Readings: one estimate of a mode's frequency and damping for each ring-down or stretch of time.

A single row (a mode fitted to one window) is poor evidence. Overlapping windows have correlated
errors, and a window that holds an onset is fitted with spurious modes. So a reading combines rows
that are consistent with each other, and successive readings are nearly independent.
"""

import math
from itertools import takewhile
from operator import attrgetter
from typing import NamedTuple

from poletrack.core import portable
from poletrack.events._records import Row, Timing

_STRETCH = 2
"""The number of window lengths that make one reading of a mode that does not decay."""
_FALL, _IMPULSE = 1.5, 5.0
"""The minimum fall in SNR over `_STRETCH` window lengths that marks a ring-down, and the minimum
rise that marks a new impulse, both in dB.
"""
_LEAST_DECAY = 0.02
"""The decay, in nepers per window length, below which a mode counts as steady."""
_STEEP_DECAY = 3.0
"""The decay, in nepers per window length, above which the rows' amplitudes are not used to estimate
damping. One window then holds the whole decay, so the amplitudes add only the onset's error.
"""
_MOST_ROWS = 256
"""The maximum number of rows in one reading."""
_PLAIN_DECAY = 8.0
"""A single row, which no neighbouring row confirms, gives a reading only if its damping exceeds
this number of standard deviations.
"""


@portable
class Estimate(NamedTuple):
    """A measured value with its standard deviation."""

    value: float
    std: float


@portable
class Reading(NamedTuple):
    """One estimate of a mode, combined from its rows between the times `start` and `time`."""

    start: float
    time: float
    frequency: Estimate
    damping: Estimate
    amplitude: float
    snr_db: float
    is_confirmed: bool
    """Whether the reading comes from more than one window, or from an ambient window."""

    @property
    def grows(self) -> bool:
        return self.damping.value < -2 * self.damping.std


def begins_anew(rows: list[Row], row: Row, timing: Timing) -> bool:
    """Say whether `row` starts a new reading, rather than continuing the reading of `rows`.

    A new reading starts at a new impulse, after `_STRETCH` window lengths without decay, or when
    there are too many rows.
    """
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
        return False  # The same ring-down continues.
    levels = [old.snr_db for old in recent]
    peak = max(levels)
    trough = min(levels[: levels.index(peak) + 1])
    is_struck = trough < peak - _FALL and row.snr_db > trough + _IMPULSE
    return is_struck or (span > stretch and row.snr_db > peak - _FALL)


def read(rows: list[Row], timing: Timing) -> Reading | None:
    """Combine consecutive rows of one mode into a reading, or return None if none is usable.

    The rows are split into runs that each follow one undisturbed exponential, and the run with the
    most precise damping is used.
    """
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
    """Return the reading of an ambient mode, which has the values of the last of its `rows`.

    The rows of one reading come from overlapping windows, so averaging them would add little.
    `is_pulled` says that a machine's line may be hidden in the mode's peak. Such a line can bias
    the fit by up to the peak's half-width, so the standard deviations are raised to at least that.
    """
    row = rows[-1]
    pull = row.damping * is_pulled
    frequency = Estimate(row.frequency, max(row.frequency_std, pull / (2 * math.pi)))
    damping = Estimate(row.damping, max(row.damping_std, pull))
    return Reading(rows[0].time, row.time, frequency, damping, row.amplitude, row.snr_db, True)


def follows(row: Row, then: Row, window: float) -> bool:
    """Say whether the later row `then` continues the free decay or growth of `row`.

    The two rows must agree in damping and frequency, and the change of amplitude between them must
    match the damping. `window` is the window length in seconds.
    """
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
    """Combine a run of consistent rows into a reading, by inverse-variance weighting.

    The slope of the rows' log amplitudes is used as a further estimate of the damping.
    """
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
    """Estimate the damping by a weighted straight-line fit to the rows' log amplitudes.

    Each amplitude is evaluated at the time centroid of the mode's energy in its window. There the
    log amplitude has a variance of 1 / SNR (as a power ratio), and its error is independent of the
    error of the row's damping.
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
    """Return the inverse-variance weighted mean of the estimates, with its standard deviation.

    The errors are correlated, so every `repeats` estimates count as one independent estimate.
    """
    best = min(std for _, std in estimates)
    weights = [(best / std) ** 2 if std else 1.0 for _, std in estimates]
    value = sum(weight * value for weight, (value, _) in zip(weights, estimates, strict=True))
    return Estimate(value / sum(weights), best * math.sqrt(min(repeats / sum(weights), 1)))
