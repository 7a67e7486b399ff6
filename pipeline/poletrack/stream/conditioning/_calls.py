"""The cells of a spectrogram that belong to calls: lines that come, last a while and go.

Hum is in every frame, so it is divided out. What is left must be narrow, and lie on a ridge that
noise would not give. That finds calls that are too faint for any one cell to stand out.
"""

import math

import numpy as np

from poletrack._numba import Floats, kernel
from poletrack.stream.conditioning._spectrum import sort_columns

_FRAMES = 63
"""The most frames whose median is a frequency's usual power."""
_OWN, _NEIGHBOURS = 2, 8
"""The bins on either side that a line covers under the taper, and those beyond that it must top."""
_TOLL, _MOST = 3.2, 8.0
"""A ridge scores each cell's power less the first. No cell counts for more than the second."""
_STEEPEST, _TURN_COST = 3, 0.7
"""The most bins that a ridge moves in a frame, and the cost of each."""
_TAIL = 0.65
"""The chance that a ridge of noise reaches a score falls by so many nepers for each unit."""


def call_power(power: Floats, threshold: float) -> Floats:
    """Return the power over its usual value in the cells of calls, and 0 elsewhere.

    `power` is frames by bins, in units of the noise. It passes `threshold` by chance in no cell.
    """
    frames = np.array(power[:: -(-len(power) // _FRAMES)], np.float32, order="C")
    sort_columns(frames)
    usual = frames[len(frames) // 2] / math.log(2)
    is_hum = usual > 1 + 6 / math.sqrt(len(frames))
    hum = np.where(is_hum, usual, 1.0)
    hum = np.max([np.roll(hum, shift) for shift in range(-_OWN, _OWN + 1)], axis=0)
    passing = np.ascontiguousarray(power / hum, float)
    gains = _gains(passing)
    through = _ridges(gains) + _ridges(gains[::-1].copy())[::-1] - gains
    return passing * ((through > threshold / _TAIL) & (gains > 0))


@kernel
def _gains(power: Floats) -> Floats:
    """Return what each cell adds to a ridge. One that is no higher than its flanks adds nothing."""
    frames, bins = power.shape
    gains, sums = np.empty((frames, bins)), np.empty(bins + 1)
    for j in range(frames):
        sums[0] = 0.0
        for k in range(bins):
            sums[k + 1] = sums[k] + power[j, k]
        for k in range(bins):
            low, high = max(k - _OWN, 0), min(k + 1 + _OWN, bins)
            first, stop = max(low - _NEIGHBOURS, 0), min(high + _NEIGHBOURS, bins)
            flanks = (sums[low] - sums[first] + sums[stop] - sums[high]) / (
                low - first + stop - high
            )
            gains[j, k] = min(power[j, k] / max(flanks, 1.0), _MOST) - _TOLL
    return gains


@kernel
def _ridges(gains: Floats) -> Floats:
    """Return the score of the best ridge that ends in each cell."""
    frames, bins = gains.shape
    scores = np.empty((frames, bins))
    for j in range(frames):
        for k in range(bins):
            best = 0.0
            for other in range(max(k - _STEEPEST, 0), min(k + _STEEPEST + 1, bins) if j else 0):
                best = max(best, scores[j - 1, other] - _TURN_COST * abs(other - k))
            scores[j, k] = best + gains[j, k]
    return scores
