"""The motion model of a path: its Kalman filter, and the likelihood of each move to a new node.

A *node* is a mode or a faint spectral peak in one window, and a *path* is a sequence of nodes that
one line may have produced. The Kalman filter follows the line's frequency and its *slope*, the rate
of change of the frequency. There are three kinds of move: a *smooth* continuation, which is the
usual one, a *bend*, which changes the slope suddenly, and a *step*, which makes the frequency jump.

Overlapping windows have correlated errors, so each window's evidence gets a weight below 1.
Frequencies are in FFT bins of a window, and times are in window lengths.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import lean_kernel

PATH = np.dtype(
    [
        ("track", "<i8"),  # the track number, once the path has produced a row, and -1 before
        ("rows", "<i8"),  # the number of rows that the track has produced
        ("window", "<i8"),  # the window of the path's last node
        ("tracklet", "<i8"),  # the linker's provisional track number for that node, or -1
        ("score", "<f8"),
        ("frequency", "<f8"),
        ("slope", "<f8"),
        ("curvature", "<f8"),  # the recent change of the slope per window length
        ("frequency_variance", "<f8"),
        ("covariance", "<f8"),
        ("slope_variance", "<f8"),
        ("parent", "<i4"),  # the index of the path that this one extends, or -1
        ("origin", "<i4"),  # the index of the earliest path that this one descends from
    ]
)


class Rules(NamedTuple):
    """The parameters of the search for faint tracks, which follow from a stream's settings."""

    hop: float
    """The step from one window to the next, in window lengths."""
    weight: float
    """The fraction of a window's evidence that is independent of the overlapping window before."""
    threshold: float
    """The score, a log likelihood ratio, at which a path is confirmed as a track."""
    margin: float
    """The minimum log odds that a node at either end of a track belongs to the track. End nodes
    with lower odds are dropped.
    """
    patience: int
    """The maximum number of windows without a row after which a track can still be continued."""


_SMOOTH, _BENDS, _STEPS = range(3)
_RARITY = 0.0, 2.5, 4.5
"""The costs of a smooth move, a bend and a step. Each cost is minus the log of the probability of
that move in one window length.
"""

_ACCELERATION, _RELATIVE_ACCELERATION = 0.09, 0.07
"""The standard deviation of the smooth change of slope in one window length. It has an absolute
part, in bins per window length, and a part that is this fraction of the slope.
"""
_CURVED = 2.0
"""The number of window lengths over which a path's curvature is averaged. The prediction assumes
that half of this curvature continues.
"""
_BEND, _STEP = 1.5, 3.5
"""The standard deviation of the change of slope in a bend, in bins per window length, and that of
the jump of frequency in a step, in bins. With `_GATE`, a track survives steps of about 10 bins.
"""
_RELATIVE_STEP = 0.02
"""The standard deviation of a step as a fraction of the frequency. It applies where it exceeds
`_STEP`, up to a limit of twice `_STEP`.
"""
_LONG = 3.0
"""The time since a path's last node, in window lengths, from which it cannot bend or step."""
_ASTRAY, _DRIFT = 1.5, 0.15
"""The cap on the standard deviation of a smooth move's prediction error. It adds in quadrature
`_ASTRAY` bins, and the fraction `_DRIFT` of the elapsed time plus the distance travelled in bins.
"""
_GATE = 3.0
"""The maximum distance, in standard deviations, between a path's prediction and its next node."""


@lean_kernel
def begin(path: np.record, node: np.record, rules: Rules) -> None:
    """Start the candidate track `path` at `node`, a mode or a faint peak, with a score of 0."""
    path.window, path.tracklet, path.score = node.peak.window, node.tracklet, 0.0
    path.frequency, path.frequency_variance = node.frequency, node.variance / rules.weight
    path.slope, path.slope_variance = node.slope, node.slope_variance
    path.covariance = path.curvature = 0.0


@lean_kernel
def within_reach(path: np.record, window: int, rules: Rules) -> tuple[float, float]:
    """Return the frequency range in which a faint peak in `window` may join the candidate track."""
    elapsed = (window - path.window) * rules.hop
    expected = path.frequency + elapsed * path.slope
    reach = _GATE * (0.5 + elapsed * (_BEND + 0.2 * abs(path.slope)))
    return expected - reach, expected + reach


@lean_kernel
def extend(
    longer: np.record, path: np.record, node: np.record, rules: Rules, least: float
) -> float:
    """Return the log likelihood that the candidate track `path` continues to `node`.

    `node` is a mode or a faint peak. The move to it is taken as the likeliest of a smooth
    continuation, a sudden change of chirp rate and a jump in frequency. If the log likelihood is
    above `least`, write the updated Kalman filter to `longer`, which may be `path` itself.
    Otherwise return minus infinity, and leave `longer` unchanged.
    """
    if least >= 0:
        return -math.inf
    elapsed, overlap = (node.peak.window - path.window) * rules.hop, 1 / rules.weight
    turned = path.curvature * min(elapsed, _CURVED) / 2
    miss = node.frequency - path.frequency - elapsed * (path.slope + turned / 2)
    turn = node.slope - path.slope - turned
    error, slope_error = node.variance * overlap, node.slope_variance * overlap
    known = _carried_variance(path, elapsed) + error
    rate = _ACCELERATION**2 + (_RELATIVE_ACCELERATION * path.slope) ** 2 + path.curvature**2
    step = min(max(_STEP, _RELATIVE_STEP * abs(path.frequency)), 2 * _STEP) ** 2
    astray = _ASTRAY**2 + (_DRIFT * elapsed * (1 + abs(path.slope))) ** 2

    best, kick, jump = least, 0.0, 0.0
    for move in range(_STEPS + 1 if elapsed < _LONG else _SMOOTH + 1):
        if -_RARITY[move] <= best:
            break
        bend = rate * elapsed + (move != _SMOOTH) * (_BEND**2 + 4 * rate)
        spread = known + bend * elapsed * elapsed / 3 + (move == _STEPS) * step
        surprise = miss * miss / min(spread, astray if move == _SMOOTH else step)
        if surprise >= _GATE**2:
            continue
        slope_spread = path.slope_variance + bend + slope_error
        fit = -_RARITY[move] - (surprise + min(turn * turn / slope_spread, _GATE**2)) / 2
        if fit > best:
            widening = spread / error * min(slope_spread / slope_error, 10.0)
            fit -= math.log(widening if move == _SMOOTH else widening / min(elapsed, 1.0) ** 2) / 2
        if fit > best:
            best, kick, jump = fit, bend, (move == _STEPS) * step
    is_vouched_for = node.tracklet == path.tracklet >= 0
    if is_vouched_for and best < -_RARITY[_STEPS]:
        best, kick, jump = -_RARITY[_STEPS], _BEND**2 + turn * turn, miss * miss
    if best <= least:
        return -math.inf
    _update(longer, path, node, elapsed, overlap, miss, turned, kick, jump)
    return best


@lean_kernel
def _carried_variance(path: np.record, elapsed: float) -> float:
    return path.frequency_variance + elapsed * (2 * path.covariance + elapsed * path.slope_variance)


@lean_kernel
def _update(
    longer: np.record,
    path: np.record,
    node: np.record,
    elapsed: float,
    overlap: float,
    miss: float,
    turned: float,
    kick: float,
    jump: float,
) -> None:
    """Update the Kalman filter of the candidate track `path`, and write the result to `longer`.

    The measurement is the frequency and slope (chirp rate) of `node`, a mode or a faint peak.
    `miss` is the node's frequency minus the prediction, and `turned` is the predicted change of
    slope. The process noise adds the variance `kick` to the slope, and the variance `jump` to the
    frequency. `overlap` multiplies the node's variances, to allow for overlapping windows.
    """
    variance = _carried_variance(path, elapsed) + kick * elapsed * elapsed / 3 + jump
    covariance = path.covariance + elapsed * (path.slope_variance + kick / 2)
    slope_variance, error = path.slope_variance + kick, node.variance * overlap
    gain = 1 / (variance + error)
    frequency, change = node.frequency - miss * error * gain, turned + miss * covariance * gain
    # While the slope is uncertain, a change in it is mostly a correction, and not curvature.
    curved = change * min(4 * kick / slope_variance, 1.0) - path.curvature * elapsed
    slope, longer.curvature = path.slope + change, path.curvature + curved / max(elapsed, _CURVED)
    slope_variance -= covariance * covariance * gain
    variance, covariance = variance * error * gain, covariance * error * gain

    turn = node.slope - slope
    gain = 1 / max(slope_variance + node.slope_variance * overlap, (turn / _GATE) ** 2)
    longer.frequency = frequency + turn * covariance * gain
    longer.slope = slope + turn * slope_variance * gain
    longer.frequency_variance = variance - covariance * covariance * gain
    longer.covariance = covariance * (1 - slope_variance * gain)
    longer.slope_variance = slope_variance * (1 - slope_variance * gain)
    longer.window, longer.tracklet = node.peak.window, node.tracklet
