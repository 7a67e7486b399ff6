"""The likeliest paths through the modes and faint peaks of many windows, by dynamic programming.

This is track-before-detect, as radar has it. A path's score is the log likelihood ratio of a line
that takes this course, against noise alone. Each node keeps the best path that ends in it, with
that path's own Kalman filter. Frequencies are in bins, and times in window lengths.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import Indices, lean_kernel
from poletrack.estimate.search import FAINT_PEAK

NODE = np.dtype(
    [
        ("peak", FAINT_PEAK),  # Of a mode, this has only the window.
        ("tracklet", "<i8"),  # the number that the linker gave a mode, or -1 for a faint peak
        ("frequency", "<f8"),
        ("variance", "<f4"),
        ("slope", "<f4"),
        ("slope_variance", "<f4"),
        ("evidence", "<f4"),  # its log likelihood ratio, if it is right where a path expects it,
        ("first_evidence", "<f4"),  # and if it starts one
        ("run", "<i4"),  # the windows in a row that its tracklet has lasted
        ("is_free", "?"),  # whether a path may take it
        ("is_promising", "?"),  # whether it is on one that may yet be confirmed
        ("is_spent", "?"),  # whether it has been given up for that reason
        ("is_released", "?"),
    ]
)

PATH = np.dtype(
    [
        ("track", "<i8"),  # its number once it has given a row, or else -1
        ("rows", "<i8"),  # those that it has given
        ("window", "<i8"),  # These are of its last node.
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
    patience: int
    """The windows for which a track without rows may yet be continued."""


_ACCELERATION, _RELATIVE_ACCELERATION = 0.09, 0.07
"""The change of slope to expect in a window length: in bins, and as a share of the slope."""
_CURVED = 2.0
"""The window lengths over which a curve is averaged. Half of it is expected to go on."""
_BEND, _BEND_COST = 1.5, 2.5
"""A sharp change of slope in bins, and minus the log of its chance in a window length."""
_STEP, _STEP_COST = 3.5, 4.5
"""The same for a step of frequency."""
_RELATIVE_STEP = 0.02
"""A step may be up to twice as large, if that is this share of the frequency."""
_LONG, _ASTRAY = 3.0, 1.5
"""After a pause of so many window lengths, only a smooth course goes on, give or take so many bins."""
_GATE = 3.0
"""Standard deviations from its prediction within which a node may continue a path."""
_MISS = 2.0
"""Minus the log of the chance that a line gives no peak in a window."""
_LEAST_MISS = 0.4
"""The least cost of skipping a window, which bounds the work under a very short hop."""
_LEAST_START = 1.7
"""The evidence from which a node starts a path."""
_PROMISING = 5.0
"""The nodes of a path that has ended below this score are not looked at again."""
_BEAM = 10.0
"""A path is dropped when it is so far behind the best one of the same origin."""


@lean_kernel
def begin(path: np.record, node: np.record, rules: Rules) -> None:
    """Make `path` start at a node, with a score of 0."""
    path.window, path.tracklet, path.score = node.peak.window, node.tracklet, 0.0
    path.frequency, path.frequency_variance = node.frequency, node.variance / rules.weight
    path.slope, path.slope_variance, path.covariance = node.slope, node.slope_variance, 0.0
    path.curvature = 0.0


@lean_kernel
def extend(
    longer: np.record, path: np.record, node: np.record, rules: Rules, least: float
) -> float:
    """Return the log likelihood that a path goes on to a node, by the likeliest kind of move.

    If that is above `least`, the Kalman filter of the `longer` path is written. It may be `path`.
    """
    elapsed = (node.peak.window - path.window) * rules.hop
    turned = path.curvature * min(elapsed, _CURVED) / 2
    miss = node.frequency - path.frequency - elapsed * (path.slope + turned / 2)
    turn = node.slope - path.slope - turned
    error, slope_error = node.variance / rules.weight, node.slope_variance / rules.weight
    rate = _ACCELERATION**2 + (_RELATIVE_ACCELERATION * path.slope) ** 2 + path.curvature**2
    base = path.frequency_variance + elapsed * (2 * path.covariance + elapsed * path.slope_variance)

    best, kick, jump, rarity = -math.inf, 0.0, 0.0, min(elapsed, 1.0)
    reach = min(max(_STEP, _RELATIVE_STEP * abs(path.frequency)), 2 * _STEP) ** 2
    for move in range(3 if elapsed < _LONG else 1):
        bend = rate * elapsed + (move > 0) * (_BEND**2 + 4 * rate)
        step, cost = (move == 2) * reach, (0.0, _BEND_COST, _STEP_COST)[move]
        if -cost <= max(best, least):
            break
        spread = base + bend * elapsed**2 / 3 + step + error
        slope_spread = path.slope_variance + bend + slope_error
        surprise = miss**2 / min(
            spread, reach if move else _ASTRAY**2 + (elapsed * (0.15 + 0.15 * abs(path.slope))) ** 2
        )
        if surprise < _GATE**2:
            cost += (surprise + min(turn**2 / slope_spread, _GATE**2)) / 2
            if -cost > max(best, least):
                widening = spread / error * min(slope_spread / slope_error, 10.0)
                cost += math.log(widening / rarity**2 if move else widening) / 2
                if -cost > best:
                    best, kick, jump = -cost, bend, step
    if node.tracklet == path.tracklet >= 0 and best < -_STEP_COST:  # The linker has vouched for it.
        best, kick, jump = -_STEP_COST, _BEND**2 + turn**2, miss**2
    if best <= least:
        return -math.inf

    variance = base + kick * elapsed**2 / 3 + jump
    covariance = path.covariance + elapsed * (path.slope_variance + kick / 2)
    slope_variance, gain = path.slope_variance + kick, 1 / (variance + error)
    frequency = node.frequency - miss * error * gain
    share = min(
        4 * kick / slope_variance, 1.0
    )  # The rest only corrects a slope that was uncertain.
    slope = path.slope + turned + miss * covariance * gain
    slope_variance -= covariance**2 * gain
    variance, covariance = variance * error * gain, covariance * error * gain
    change = (slope - path.slope) * share - path.curvature * elapsed
    longer.curvature = path.curvature + change / max(elapsed, _CURVED)
    turn = node.slope - slope
    gain = 1 / max(slope_variance + slope_error, (turn / _GATE) ** 2)
    longer.frequency, longer.slope = (
        frequency + turn * covariance * gain,
        slope + turn * slope_variance * gain,
    )
    longer.frequency_variance = variance - covariance**2 * gain
    longer.covariance = covariance * (1 - slope_variance * gain)
    longer.slope_variance = slope_variance * (1 - slope_variance * gain)
    longer.window, longer.tracklet = node.peak.window, node.tracklet
    return best


@lean_kernel
def miss_cost(rules: Rules) -> float:
    return max(_MISS * rules.weight, _LEAST_MISS)


@lean_kernel
def grow(
    paths: np.ndarray,
    leaders: Indices,
    live: Indices,
    carried: int,
    nodes: np.ndarray,
    rules: Rules,
) -> None:
    """Find the best path to each free node, from the `carried` ones or from a start of its own.

    The path to node j is ``paths[carried + j]``, and has a score of 0 if there is none. `leaders`
    gets the best path of each origin, and `live` is room to work in.
    """
    alive, start, window, skip = carried, 0, 0, miss_cost(rules)
    for i in range(carried):
        paths[i].parent, paths[i].origin, leaders[i], live[i] = -1, i, i, i
    while start < len(nodes):
        window, faint, stop = nodes[start].peak.window, start, start
        while stop < len(nodes) and nodes[stop].peak.window == window:
            node, path = nodes[stop], paths[carried + stop]
            path.score, path.parent, path.origin, leaders[carried + stop] = (
                0.0,
                -1,
                carried + stop,
                carried + stop,
            )
            if node.is_free and node.first_evidence > _LEAST_START:
                begin(path, node, rules)
                path.score = node.first_evidence
            faint, stop = faint + (node.tracklet >= 0), stop + 1

        kept = 0
        for i in live[:alive]:
            path = paths[i]
            score = path.score - skip * (window - path.window - 1)
            lead = paths[leaders[path.origin]].score
            least = max(lead - _BEAM, 0.0)
            may_skip = i == leaders[path.origin] or path.track >= 0 or score > lead - _BEAM / 2
            if score > least and (may_skip or window == path.window + 1):
                live[kept], kept = i, kept + 1
                _offer(paths, i, score, least, carried, nodes, start, faint, stop, rules)
        alive = kept
        for i in range(carried + start, carried + stop):
            if paths[i].score > 0:
                live[alive], alive, paths[i].track = i, alive + 1, -1
                if paths[i].score > paths[leaders[paths[i].origin]].score:
                    leaders[paths[i].origin] = i
        start = stop
    for i in range(len(paths) - 1, carried - 1, -1):
        path, node = paths[i], nodes[i - carried]
        if path.score > 0 and (
            path.score > _PROMISING
            or path.score > skip * (window - path.window)
            or node.is_promising
        ):
            node.is_promising = True
            if path.parent >= carried:
                nodes[path.parent - carried].is_promising = True


@lean_kernel
def _offer(
    paths: np.ndarray,
    i: int,
    score: float,
    least: float,
    carried: int,
    nodes: np.ndarray,
    start: int,
    faint: int,
    stop: int,
    rules: Rules,
) -> None:
    """Extend path i to each node of a window in which that beats the path so far, and `least`.

    The window's modes begin at `start`, and its faint peaks, by rising frequency, at `faint`.
    """
    path = paths[i]
    elapsed = (nodes[start].peak.window - path.window) * rules.hop
    expected = path.frequency + elapsed * path.slope
    reach = _GATE * (0.5 + elapsed * (_BEND + 0.2 * abs(path.slope)))
    low, high = faint, stop
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if nodes[middle].frequency < expected - reach else (low, middle)
        )
    j = start if start < faint else low
    while j < faint or (j < stop and nodes[j].frequency < expected + reach):
        node, longer = nodes[j], paths[carried + j]
        is_bound = (node.run - 1) * rules.hop > 1 and node.tracklet != path.tracklet
        if node.is_free and not is_bound:
            gained = score + rules.weight * node.evidence
            move = extend(longer, path, node, rules, max(longer.score, least) - gained)
            if move > -math.inf:
                longer.score, longer.parent, longer.origin = gained + move, i, path.origin
        j = low if j + 1 == faint else j + 1
