"""The likeliest paths through the nodes of many windows, by dynamic programming.

This is track-before-detect, as radar has it. A path's score is the log likelihood ratio of a line
that takes this course, against noise alone. Each node keeps the best path that ends in it.
"""

import math

import numpy as np

from poletrack._numba import Indices, lean_kernel
from poletrack.stream.linking._course import Rules, begin, extend, within_reach

_MISS = 2.0
"""Minus the log of the chance that a line gives no peak in a window."""
_LEAST_MISS = 0.4
"""The least cost of skipping a window, which bounds the work under a very short hop."""
_LEAST_START = 1.7
"""The evidence from which a node starts a path."""
_LEAST_SCORE = 1.2
"""A path that falls below this is given up. Most paths do, and few of them would recover."""
_PROMISING = 5.0
"""The faint peaks of a path that has ended below this score are not looked at again."""
_BEAM = 10.0
"""A path is dropped when it is so far behind the best one of the same origin. It may skip windows
only while it is half as far behind."""


@lean_kernel
def miss_cost(rules: Rules) -> float:
    return max(_MISS * rules.weight, _LEAST_MISS)


@lean_kernel
def grow(
    paths: np.ndarray, leaders: Indices, live: Indices, nodes: np.ndarray, rules: Rules
) -> None:
    """Find the best path to each free node, from a start of its own or from a carried path.

    The carried `paths` come first, and then one for each node, with a score of 0 if it has none.
    `leaders` gets the best path of each origin, and `live` is room to work in.
    """
    alive = carried = len(paths) - len(nodes)
    start, skip = 0, miss_cost(rules)
    for i in range(len(paths)):
        paths[i].parent, paths[i].origin, leaders[i] = -1, i, i
        live[i] = i
    while start < len(nodes):
        window, faint, stop = nodes[start].peak.window, start, start
        while stop < len(nodes) and nodes[stop].peak.window == window:
            node, path = nodes[stop], paths[carried + stop]
            path.score = 0.0
            if node.is_free and node.first_evidence > _LEAST_START:
                begin(path, node, rules)
                path.score = node.first_evidence
            faint, stop = faint + (node.tracklet >= 0), stop + 1

        kept = 0
        for i in live[:alive]:
            path, leader = paths[i], leaders[paths[i].origin]
            score, lead = path.score - skip * (window - path.window - 1), paths[leader].score
            least = max(lead - _BEAM, _LEAST_SCORE)
            may_skip = i == leader or path.track >= 0 or score > lead - _BEAM / 2
            if score > least and (may_skip or window == path.window + 1):
                live[kept], kept = i, kept + 1
                ends = paths[carried + start : carried + stop]
                _offer(ends, nodes[start:stop], faint - start, path, i, score, least, rules)
        alive = kept
        for i in range(carried + start, carried + stop):
            if paths[i].score > 0:
                live[alive], alive, paths[i].track = i, alive + 1, -1
                if paths[i].score > paths[leaders[paths[i].origin]].score:
                    leaders[paths[i].origin] = i
        start = stop
    _mark_promising(nodes, paths, leaders, rules)


@lean_kernel
def _offer(
    ends: np.ndarray,
    nodes: np.ndarray,
    faint: int,
    path: np.record,
    number: int,
    score: float,
    least: float,
    rules: Rules,
) -> None:
    """Extend a path to each node of a window at which that beats `least`, and what `ends` there.

    The window's faint peaks begin at the node `faint`, and rise in frequency.
    """
    lowest, highest = within_reach(path, nodes[0].peak.window, rules)
    first, count = faint, len(nodes) - faint
    while count > 1:  # This bisection has no branch to mispredict.
        half = count // 2
        first, count = first + half * (nodes[first + half - 1].frequency < lowest), count - half
    j = 0 if faint else first
    while j < faint or (j < len(nodes) and nodes[j].frequency < highest):
        node, end = nodes[j], ends[j]
        # A line that the linker has followed for over a window length takes in no other path.
        is_bound = (node.run - 1) * rules.hop > 1 and node.tracklet != path.tracklet
        if node.is_free and not is_bound:
            gained = score + rules.weight * node.evidence
            move = extend(end, path, node, rules, max(end.score, least) - gained)
            if move > -math.inf:
                end.score, end.parent, end.origin = gained + move, number, path.origin
        j = first if j + 1 == faint else j + 1


@lean_kernel
def _mark_promising(nodes: np.ndarray, paths: np.ndarray, leaders: Indices, rules: Rules) -> None:
    """Mark the nodes of the paths that are still alive, or that have scored well.

    The branches of a confirmed path have its score, so they must also keep up with it.
    """
    carried, last, skip = len(paths) - len(nodes), nodes[-1].peak.window, miss_cost(rules)
    for j in range(len(nodes) - 1, -1, -1):
        path, node = paths[carried + j], nodes[j]
        if path.score > 0:
            lead, left = paths[leaders[path.origin]].score, path.score - skip * (last - path.window)
            if lead < rules.threshold:
                node.is_promising |= left > _LEAST_SCORE or path.score > _PROMISING
            else:
                node.is_promising |= left > lead - _BEAM or path.score == lead
            if node.is_promising and path.parent >= carried:
                nodes[path.parent - carried].is_promising = True
