"""Find the cells of a spectrogram that belong to calls, for the automatic choice of a window.

A *call* is a spectral line that appears, lasts a while and ends, such as a whistle. Hum is present
in every frame, so dividing by each frequency's median power removes it. A remaining cell belongs to
a call if it is a narrow peak on a *ridge*, a chain of peaks in successive frames, that is too
strong to be noise. Dynamic programming finds the ridges, so a call is found even if no single cell
stands out from the noise.
"""

import math

import numpy as np

from poletrack._numba import Floats, kernel
from poletrack.stream.conditioning._spectrum import sort_columns

_FRAMES = 63
"""The maximum number of evenly spaced frames from which each frequency's median power is taken."""
_OWN, _NEIGHBOURS = 2, 8
"""The widths, in bins on either side of a cell, for testing whether the cell is a narrow peak. A
line's own main lobe covers `_OWN` bins. The cell is compared with the mean of the `_NEIGHBOURS`
bins beyond those.
"""
_TOLL, _MOST = 3.2, 8.0
"""Each cell adds its relative power, capped at `_MOST`, minus `_TOLL` to a ridge's score. The toll
makes ridges of noise lose score, and the cap keeps one loud cell from making a ridge alone.
"""
_STEEPEST, _TURN_COST = 3, 0.7
"""A ridge may move by at most `_STEEPEST` bins from one frame to the next, and loses `_TURN_COST`
from its score for each bin that it moves.
"""
_TAIL = 0.65
"""The decay rate of ridge scores in noise: a score s has a probability of about exp(-_TAIL * s)."""


def call_power(power: Floats, threshold: float) -> Floats:
    """Return a spectrogram that is 0 except in the cells of calls, which are transient lines.

    `power` has the shape (frames, bins), in units of the mean noise power. The cells that are kept
    are divided by the power of any hum at their frequency. `threshold` is minus the log of the
    false-alarm probability of one cell, and should be so high that no cell of noise passes.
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
    """Return the score that each cell of a spectrogram adds to a ridge that passes through it.

    A ridge is a chain of peaks in successive frames, such as a whistle makes. The score is negative
    unless the cell's power is at least `_TOLL` times that of the neighbouring bins.
    """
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
    """Return, for each cell of a spectrogram, the score of the best ridge that ends there.

    A ridge is a chain of cells, one in each successive frame. Its score is the sum of their
    `gains`, minus a penalty for each change of frequency.
    """
    frames, bins = gains.shape
    scores = np.empty((frames, bins))
    for j in range(frames):
        for k in range(bins):
            best = 0.0
            for other in range(max(k - _STEEPEST, 0), min(k + _STEEPEST + 1, bins) if j else 0):
                best = max(best, scores[j - 1, other] - _TURN_COST * abs(other - k))
            scores[j, k] = best + gains[j, k]
    return scores
