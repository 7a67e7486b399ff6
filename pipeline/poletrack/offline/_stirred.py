"""Detection of a track that looks like a *stirred* mode: a mode driven by random forces.

The ordinary rows of such a mode do not give its damping, so the user is advised to set `ambient`.
"""

import numpy as np

from poletrack.core.settings import Plan

_FEWEST_WINDOWS = 12
"""The minimum length of a track that is tested, in non-overlapping windows."""

_SWELL = 0.25
"""The minimum standard deviation of the logarithm of the track's amplitude. A randomly driven mode
has a Rayleigh-distributed amplitude, for which the value is 0.64."""

_WIDEST = 0.06
"""The maximum interquartile range of the track's frequency, as a fraction of its median."""


def stirred_frequency(plan: Plan, rows: np.ndarray) -> float | None:
    """Return the frequency of the longest track that looks randomly driven, or None.

    Such a track keeps its frequency while its amplitude grows and decays about equally often. In
    contrast, a ring-down decays in most of its windows, and a steady tone keeps its amplitude. Only
    the eight longest tracks are tested.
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
