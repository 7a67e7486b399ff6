"""Whether a track looks like a mode that random forces stir, whose rows do not give its damping."""

import numpy as np

from poletrack.core.settings import Plan

_FEWEST_WINDOWS = 12
"""End to end."""

_SWELL = 0.25
"""The least standard deviation of its amplitude's logarithm. That of a stirred mode is 0.64."""

_WIDEST = 0.06
"""The most that its frequency may scatter, as a share of it."""


def stirred_frequency(plan: Plan, rows: np.ndarray) -> float | None:
    """That of the longest track that swells and fades at random about one frequency, if any.

    A ring-down decays in most of its windows, and a steady tone keeps its amplitude.
    """
    numbers, counts = np.unique(rows["track"], return_counts=True)
    for k in np.argsort(-counts, kind="stable")[:8]:
        if counts[k] * min(plan.hop / plan.window, 1) < _FEWEST_WINDOWS:
            break
        track = rows[rows["track"] == numbers[k]]
        low, frequency, high = np.percentile(track["frequency"], [25, 50, 75])
        lower, upper = np.percentile(np.log(track["amplitude"] + 1e-300), [16, 84])
        decays = np.mean(track["damping"] > 0)
        is_sure = np.median(abs(track["damping"]) / (track["damping_std"] + 1e-300)) > 1.2
        is_steady = high - low < _WIDEST * abs(frequency)
        if is_steady and is_sure and 0.3 < decays < 0.7 and upper - lower > 2 * _SWELL:
            return float(frequency)
    return None
