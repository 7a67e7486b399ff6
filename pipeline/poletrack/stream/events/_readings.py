"""Readings: one value of a mode's frequency and damping for each ring-down or stretch of time.

Single rows are poor evidence. Overlapping windows repeat each other's errors, and a window that
holds an onset fits it with modes that are not there. A reading is made from the rows that can be
believed, and successive readings are nearly independent.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from poletrack.stream.events._records import Row

_STRETCH = 2
"""Window lengths in a reading of a mode that does not die away."""
_STEP = 6.0
"""A fall of this many dB shows a mode dying away, and then such a rise shows a new blow."""
_MOST_ROWS = 256


class Reading(NamedTuple):
    start: float
    time: float
    frequency: float
    frequency_std: float
    damping: float
    damping_std: float
    amplitude: float
    snr_db: float
    is_confirmed: bool
    """Whether a later window found the mode as an earlier one foretold it."""


def begins_anew(rows: list[Row], row: Row, window: float) -> bool:
    """Whether `row` belongs to a later reading than `rows`."""
    peak = max(old.snr_db for old in rows)
    has_fallen = rows[-1].snr_db < peak - _STEP
    if has_fallen:
        is_struck = row.snr_db > rows[-1].snr_db + _STEP and row.time - rows[0].time > window
        return is_struck or len(rows) >= _MOST_ROWS
    is_full = row.time - rows[0].time > _STRETCH * window
    return (is_full and row.snr_db >= peak - _STEP) or len(rows) >= _MOST_ROWS


def read(rows: list[Row], window: float) -> Reading:
    """Sum up the consecutive rows of one mode."""
    loudest = max(rows, key=lambda row: row.snr_db)
    # A ring-down is loudest in the window that begins nearest to its onset, which it may hold.
    later = [row for row in rows if row.time > loudest.time]
    sound = [row for row, then in pairwise(rows) if follows(row, then, window)]
    believed = sound or later or [loudest]
    weights = [max(row.damping_std * window, 1e-12) ** -2 for row in believed]
    best = min(believed, key=lambda row: row.damping_std)
    return Reading(
        rows[0].time,
        rows[-1].time,
        weighted_median([row.frequency for row in believed], weights),
        best.frequency_std,
        weighted_median([row.damping for row in believed], weights),
        best.damping_std,
        best.amplitude,
        best.snr_db,
        bool(sound),
    )


def follows(row: Row, then: Row, window: float) -> bool:
    """Whether `then` is the mode of `row`, a little later and undisturbed."""
    elapsed = then.time - row.time
    slack = 3 * math.hypot(row.damping_std, then.damping_std) + 0.05 * abs(row.damping)
    drift = then.frequency - row.frequency - row.chirp_rate * elapsed
    if min(row.amplitude, then.amplitude) <= 0 or slack > max(abs(row.damping), 2 / window):
        return False
    decay = math.log(row.amplitude / then.amplitude)
    return (
        abs(row.damping - then.damping) <= slack
        and 2 * math.pi * abs(drift) <= slack + 0.5 / window
        and abs(decay - row.damping * elapsed) <= slack * max(elapsed, window / 2)
    )


def weighted_median(values: Sequence[float], weights: Sequence[float]) -> float:
    remaining = sum(weights) / 2
    for value, weight in sorted(zip(values, weights, strict=True)):
        remaining -= weight
        if remaining <= 0:
            return value
    return max(values)
