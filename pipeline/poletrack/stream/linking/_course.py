"""A path's course through the windows: its Kalman filter, and the likelihood of each move.

Frequencies are in bins, and times in window lengths. A path usually goes on smoothly, and now and
then it bends or steps. Windows that overlap share their errors, so each counts only in part.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import lean_kernel

PATH = np.dtype(
    [
        ("track", "<i8"),  # its number once it has given a row, or else -1
        ("rows", "<i8"),  # those that it has given
        ("window", "<i8"),  # These two are those of its last node.
        ("tracklet", "<i8"),
        ("score", "<f8"),
        ("frequency", "<f8"),
        ("slope", "<f8"),
        ("curvature", "<f8"),  # the recent change of its slope in a window length
        ("frequency_variance", "<f8"),
        ("covariance", "<f8"),
        ("slope_variance", "<f8"),
        ("parent", "<i4"),  # the path that it extends, or -1
        ("origin", "<i4"),  # the earliest path that it descends from
    ]
)


class Rules(NamedTuple):
    hop: float
    weight: float
    """The share of a window's evidence that the window before did not hold already."""
    threshold: float
    """The score at which a path is a track."""
    margin: float
    """The log odds that a node at either end of a track belongs to it, from which it is kept."""
    patience: int
    """The windows for which a track without rows may yet be continued."""


_SMOOTH, _BENDS, _STEPS = range(3)
_RARITY = 0.0, 2.5, 4.5
"""Minus the log of the chance of each of those moves in a window length."""

_ACCELERATION, _RELATIVE_ACCELERATION = 0.09, 0.07
"""The smooth change of slope to expect in a window length: in bins, and as a share of the slope."""
_CURVED = 2.0
"""The window lengths over which a curve is averaged. Half of it is expected to go on."""
_BEND, _STEP = 1.5, 3.5
"""The standard deviations of a bend's change of slope, and of a step."""
_RELATIVE_STEP = 0.02
"""A step may be up to twice as large, if that is this share of the frequency."""
_LONG = 3.0
"""After a pause of so many window lengths, a path can only go on smoothly."""
_ASTRAY, _DRIFT = 1.5, 0.15
"""The most error that a smooth course has: in bins, and as a share of the time and way gone."""
_GATE = 3.0
"""The standard deviations from its prediction within which a node may continue a path."""


@lean_kernel
def begin(path: np.record, node: np.record, rules: Rules) -> None:
    """Make `path` start at a node, with a score of 0."""
    path.window, path.tracklet, path.score = node.peak.window, node.tracklet, 0.0
    path.frequency, path.frequency_variance = node.frequency, node.variance / rules.weight
    path.slope, path.slope_variance = node.slope, node.slope_variance
    path.covariance = path.curvature = 0.0


@lean_kernel
def within_reach(path: np.record, window: int, rules: Rules) -> tuple[float, float]:
    """Return the frequencies between which a path may find a faint peak in a later window."""
    elapsed = (window - path.window) * rules.hop
    expected = path.frequency + elapsed * path.slope
    reach = _GATE * (0.5 + elapsed * (_BEND + 0.2 * abs(path.slope)))
    return expected - reach, expected + reach


@lean_kernel
def extend(
    longer: np.record, path: np.record, node: np.record, rules: Rules, least: float
) -> float:
    """Return the log likelihood that a path goes on to a node, by the likeliest kind of move.

    If that is above `least`, write the filter of the `longer` path, which may be `path` itself.
    Otherwise return minus infinity.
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
    """Take in a node's frequency, and then its slope.

    The move adds the variance `kick` to the slope, and `jump` to the frequency.
    """
    variance = _carried_variance(path, elapsed) + kick * elapsed * elapsed / 3 + jump
    covariance = path.covariance + elapsed * (path.slope_variance + kick / 2)
    slope_variance, error = path.slope_variance + kick, node.variance * overlap
    gain = 1 / (variance + error)
    frequency, change = node.frequency - miss * error * gain, turned + miss * covariance * gain
    # While the slope is uncertain, most of a change only corrects it, and is no curve.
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
