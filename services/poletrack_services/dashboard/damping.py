"""The curves in the page's damping plot: each baseline mode's median damping over time.

A stream's baseline lists the usual frequency and damping of each of its modes.
"""

from typing import Any, NamedTuple

import numpy as np

_STEPS, _LEAST_ROWS = 40, 12
"""The maximum number of points in a mode's line, and the number of rows that adds one point."""
_SAME_MODE = 0.05
"""The maximum relative difference in frequency between a row and its baseline mode."""
_MOST_MODES = 10
"""The maximum number of baseline modes that are drawn. The palette has ten colours."""


class Course(NamedTuple):
    """One mode's median damping at a series of times, and its damping in the baseline."""

    times: np.ndarray
    dampings: np.ndarray
    baseline: float


def owners(points: np.ndarray, modes: list[list[float]]) -> np.ndarray:
    """Return for each row of `points` the index of the baseline mode nearest in frequency.

    The index is -1 if the row's frequency differs from that mode's by more than 5%.
    """
    frequencies = np.array([frequency for frequency, _ in modes[:_MOST_MODES]])
    if not len(frequencies):
        return np.full(len(points), -1)
    apart = abs(points["frequency"][:, None] - frequencies)
    nearest = apart.argmin(axis=1)
    return np.where(apart.min(axis=1) <= _SAME_MODE * abs(frequencies[nearest]), nearest, -1)


def courses(points: np.ndarray, modes: list[list[float]]) -> list[Course]:
    """Return each baseline mode's median damping over time.

    A mode's rows are split into consecutive groups, and each group gives one median. Only the more
    precise half of the group's rows, those with the smaller ``damping_std``, are used.
    """
    found, owner = [], owners(points, modes)
    for k, (_, baseline) in enumerate(modes[:_MOST_MODES]):
        own = points[owner == k]
        parts = np.array_split(own, min(len(own) // _LEAST_ROWS + 1, _STEPS)) if len(own) else []
        best = [part[part["damping_std"] <= np.median(part["damping_std"])] for part in parts]
        times, dampings = (
            np.array([np.median(x[key]) for x in best]) for key in ("time", "damping")
        )
        found.append(Course(times, dampings, baseline))
    return found


def limits(points: np.ndarray, lines: list[Course]) -> tuple[float, float]:
    """Return a range for the damping axis, based on percentiles so that outliers do not
    widen it.
    """
    values: Any = np.concatenate([[], *([*line.dampings, line.baseline] for line in lines)])
    if len(values):
        low, high = np.percentile(values, [1, 99])
        return low - (margin := 0.4 * (high - low) + 0.15 * abs(high) or 1), high + margin
    low, high = np.percentile(points["damping"], [10, 90]) if len(points) else (0, 0)
    return low - (margin := high - low or 1), high + margin
