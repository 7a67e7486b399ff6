"""What the panel of damping shows beside the rows: each mode's course, and its baseline."""

from typing import Any, NamedTuple

import numpy as np

_STEPS, _LEAST_ROWS = 40, 12
_SAME_MODE = 0.05
"""A row belongs to a mode of the baseline within that share of its frequency."""
_MOST_MODES = 10


class Course(NamedTuple):
    times: np.ndarray
    dampings: np.ndarray
    baseline: float


def owners(points: np.ndarray, modes: list[list[float]]) -> np.ndarray:
    """The mode that each row belongs to, or -1."""
    frequencies = np.array([frequency for frequency, _ in modes[:_MOST_MODES]])
    if not len(frequencies):
        return np.full(len(points), -1)
    apart = abs(points["frequency"][:, None] - frequencies)
    nearest = apart.argmin(axis=1)
    return np.where(apart.min(axis=1) <= _SAME_MODE * abs(frequencies[nearest]), nearest, -1)


def courses(points: np.ndarray, modes: list[list[float]]) -> list[Course]:
    """Medians over time for each mode, of the more precise half of its rows."""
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
    """A range that outliers do not stretch."""
    values: Any = np.concatenate([[], *([*line.dampings, line.baseline] for line in lines)])
    if len(values):
        low, high = np.percentile(values, [1, 99])
        return low - (margin := 0.4 * (high - low) + 0.15 * abs(high) or 1), high + margin
    low, high = np.percentile(points["damping"], [10, 90]) if len(points) else (0, 0)
    return low - (margin := high - low or 1), high + margin
