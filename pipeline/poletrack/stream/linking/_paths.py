"""Find the most likely paths through the nodes of many windows, by dynamic programming.

This is the track-before-detect approach of radar (Barniv, 1985), with a beam search. A *node* is a
mode or a faint spectral peak in one window, and a *path* is a sequence of nodes. A path's *score*
is the log likelihood ratio of a line along that path against noise alone. Each node keeps only the
best path that ends in it. A path's *origin* is the node at which it started, or the path that was
*carried* over from the previous decision and that it continues.
"""

import math

import numpy as np

from poletrack._numba import Indices, lean_kernel
from poletrack.stream.linking._course import Rules, begin, extend, within_reach

_MISS = 2.0
"""The cost of skipping a window: minus the log of the probability that a line gives no peak."""
_LEAST_MISS = 0.4
"""The minimum cost of skipping a window. It bounds the work when the hop is very short."""
_LEAST_START = 1.7
"""The minimum evidence, as a log likelihood ratio, that a node needs to start a new path."""
_LEAST_SCORE = 1.2
"""The score below which a path is abandoned. Most paths fall below it, and few would recover."""
_PROMISING = 5.0
"""The score that an abandoned path must have reached for its faint peaks to be kept for the next
decision. Discarding the other peaks saves time.
"""
_BEAM = 10.0
"""The beam width: a path is dropped when its score is this far below the best path with the same
origin. An unconfirmed path may skip windows only while it is less than half as far below.
"""


@lean_kernel
def miss_cost(rules: Rules) -> float:
    """Return the log likelihood that a candidate track loses for each window that it skips."""
    return max(_MISS * rules.weight, _LEAST_MISS)


@lean_kernel
def grow(
    paths: np.ndarray, leaders: Indices, live: Indices, nodes: np.ndarray, rules: Rules
) -> None:
    """Find the best candidate track, or *path*, that ends in each of the unused `nodes`.

    A node is a mode or a faint peak. A path's origin is its first node, or the path from earlier
    windows that it continues. `paths` begins with those earlier paths. Its remaining entries
    receive the best path to each node, with a score of 0 if there is none. `leaders` receives the
    index of the best path from each origin, and `live` is scratch space.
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
    """Try to extend the candidate track `path` to each of one window's modes and faint peaks.

    `number` is the index of `path`, and ``ends[j]`` is the best candidate so far that ends in
    ``nodes[j]``. An extension replaces ``ends[j]`` if the extension scores higher, and also above
    `least`. The nodes from the index `faint` on are the window's faint peaks, in order of
    increasing frequency.
    """
    lowest, highest = within_reach(path, nodes[0].peak.window, rules)
    first, count = faint, len(nodes) - faint
    while count > 1:  # This binary search has no branch for the processor to mispredict.
        half = count // 2
        first, count = first + half * (nodes[first + half - 1].frequency < lowest), count - half
    j = 0 if faint else first
    while j < faint or (j < len(nodes) and nodes[j].frequency < highest):
        node, end = nodes[j], ends[j]
        # If the linker has followed a mode's line for over a window length, only a path that is
        # already on that line may take the mode.
        is_bound = (node.run - 1) * rules.hop > 1 and node.tracklet != path.tracklet
        if node.is_free and not is_bound:
            gained = score + rules.weight * node.evidence
            move = extend(end, path, node, rules, max(end.score, least) - gained)
            if move > -math.inf:
                end.score, end.parent, end.origin = gained + move, number, path.origin
        j = first if j + 1 == faint else j + 1


@lean_kernel
def _mark_promising(nodes: np.ndarray, paths: np.ndarray, leaders: Indices, rules: Rules) -> None:
    """Mark the modes and peaks to keep: those on candidate tracks that are active or scored well.

    A candidate that branches off a confirmed track inherits that track's high score. So such a
    branch counts only if it scores within `_BEAM` of the best candidate with the same start.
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
