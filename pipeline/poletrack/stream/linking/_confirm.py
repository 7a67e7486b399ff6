"""Decide which of the modes and faint peaks held for `lookahead` become rows, and of which tracks.

A *node* is a mode or a faint spectral peak in one window, and a *path* is a sequence of nodes that
one line may have produced. The paths whose log likelihood ratios against noise reach the threshold
are taken one after another, and each becomes a *chain* of confirmed nodes. Where two lines cross, a
path that is found on its own may switch to the louder line. So the chains decide only which nodes
are genuine. An optimal assignment then gives each track the chain that best continues it.
"""

import math

import numpy as np

from poletrack._numba import Indices, kernel, lean_kernel
from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._course import PATH, Rules, begin, extend
from poletrack.stream.linking._paths import grow, miss_cost

_SHADOW = 1.5
"""The distance in bins from a confirmed node within which faint peaks are attributed to the same
line, and cannot join another path. Half of the node's sweep in one window is added to it.
"""
_PROBE = 5.0
"""The length of the part of a chain, in window lengths, that is used to judge how well the chain
continues a track. A track must also have this length before it can change to another chain.
"""
_KEEPS_GOING = 1e3
"""A reward in the assignment, so large that a chain that has a track is never left without one."""
_LOYALTY = 1.0
"""The log likelihood by which another track must fit a chain better than the chain's current track
does, in order to take the chain over.
"""
_LEAST_CARRIED = 3.0
"""The minimum score at which an unconfirmed path is kept after its nodes have left the lookahead.
Its evidence then still counts, although those nodes can no longer become rows.
"""

_CHAIN = np.dtype(
    [
        ("next", "<i8"),  # the index of the chain's first node that is not yet released, or -1
        ("owner", "<i8"),  # the index of the open track that the chain continues, or -1
    ]
)


@kernel
def confirm(
    carried: np.ndarray, nodes: np.ndarray, tracks: Indices, due: int, next_track: int, rules: Rules
) -> tuple[np.ndarray, int]:
    """Decide which nodes up to the window `due` become rows, using the evidence of all the `nodes`.

    A node is a mode or a faint spectral peak in one window. The track number of each node that
    becomes a row is written to `tracks`. `carried` holds the open tracks, and the unconfirmed
    sequences of nodes that may still become tracks. Return the new value of `carried`, and the next
    unused track number.
    """
    count = len(carried)
    paths, after = np.empty(count + len(nodes), PATH), np.empty(count + len(nodes), PATH)
    leaders, room = np.empty(len(paths), np.int64), np.empty(len(paths), np.int64)
    chains, successors = np.empty(len(nodes), _CHAIN), np.empty(len(nodes), np.int64)
    for i in range(count):
        paths[i] = carried[i]
    for j in range(len(nodes)):
        nodes[j].is_free, nodes[j].is_promising = True, False
    found, before = 0, -1
    while found > before:
        grow(paths, leaders, room, nodes, rules)
        before = found
        found = _take_chains(chains, found, successors, paths, leaders, room, nodes, rules)

    used = 0
    for i in range(count):
        is_open = (
            carried[i].track >= 0 and carried[i].window + rules.patience >= nodes[0].peak.window
        )
        for chain in chains[:found]:
            if chain.owner == i:
                chain.owner = used if is_open else -1
        after[used], used = carried[i], used + is_open
    start = 0
    while start < len(nodes) and nodes[start].peak.window <= due:
        window = nodes[start].peak.window
        used, next_track = _give_rows(
            after, used, chains[:found], successors, nodes, tracks, window, next_track, rules
        )
        while start < len(nodes) and nodes[start].peak.window == window:
            nodes[start].is_released, start = True, start + 1
    for i in range(count + start):
        path = paths[i]
        is_alive = path.score - miss_cost(rules) * (due - path.window) > _LEAST_CARRIED
        if path.score > 0 and is_alive and path.track < 0:
            after[used] = path
            after[used].rows, used = 0, used + 1
    for j in range(len(nodes)):
        nodes[j].is_spent = nodes[j].tracklet < 0 and not nodes[j].is_promising
    return after[:used], next_track


@lean_kernel
def _take_chains(
    chains: np.ndarray,
    found: int,
    successors: Indices,
    paths: np.ndarray,
    leaders: Indices,
    course: Indices,
    nodes: np.ndarray,
    rules: Rules,
) -> int:
    """Confirm the best candidate track from each origin, if its score reaches the threshold.

    A candidate, or *path*, is a sequence of *nodes*: modes or faint peaks in successive windows.
    Its origin is its first node, or the path from earlier windows that it continues. A confirmed
    path is stored in `chains`. `found` is the number of chains so far, and the new number is
    returned. `successors` gets the next node of each node in a chain.
    """
    carried = len(paths) - len(nodes)
    for origin in range(len(paths)):
        top = paths[leaders[origin]].score
        is_track = origin < carried and paths[origin].track >= 0
        if paths[origin].origin != origin or top < rules.threshold:
            continue
        length, i = 0, leaders[origin]
        while i >= carried:
            parent = paths[i].parent
            # Trim both ends of the path, up to the nodes at which the evidence reaches the margin.
            gathered = paths[i].score if parent < 0 else top - paths[parent].score
            if gathered >= rules.margin or (length and parent >= 0):
                course[length], length = i - carried, length + 1
            i = parent
        if not length:
            continue
        if origin >= carried:
            length = _add_earlier_modes(course, length, nodes)
        for k in range(length):
            successors[course[k]] = course[k - 1] if k else -1
            _take(nodes, course[k])
        chains[found].next, chains[found].owner = course[length - 1], origin if is_track else -1
        found, paths[origin].score = found + 1, 0.0
    return found


@lean_kernel
def _add_earlier_modes(course: Indices, length: int, nodes: np.ndarray) -> int:
    """Extend a candidate track back in time, by unused modes that were linked to its first mode.

    `course` holds the candidate's `length` indices into `nodes`, latest first. Return the new
    length.
    """
    first = nodes[course[length - 1]]
    for j in range(course[length - 1] - 1 if first.run > 1 else -1, -1, -1):
        if nodes[j].peak.window <= first.peak.window - first.run:
            break
        if nodes[j].tracklet == first.tracklet and nodes[j].is_free:
            course[length], length = j, length + 1
    return length


@lean_kernel
def _take(nodes: np.ndarray, taken: int) -> None:
    """Reserve the mode or peak ``nodes[taken]``, so that no other candidate track can use it.

    The faint spectral peaks right beside it are reserved too, because the same line causes them.
    """
    node = nodes[taken]
    node.is_free, reach = False, _SHADOW + abs(node.slope) / 2
    for step in (-1, 1):
        j = taken + step
        while 0 <= j < len(nodes) and nodes[j].peak.window == node.peak.window:
            is_near = abs(nodes[j].frequency - node.frequency) < reach
            if node.tracklet < 0 and not is_near:
                break
            nodes[j].is_free &= not (is_near and nodes[j].tracklet < 0)
            j += step


@kernel
def _give_rows(
    open_tracks: np.ndarray,
    used: int,
    chains: np.ndarray,
    successors: Indices,
    nodes: np.ndarray,
    tracks: Indices,
    window: int,
    next_track: int,
    rules: Rules,
) -> tuple[int, int]:
    """Assign the `chains` to tracks, and write the track numbers of their nodes in `window`.

    A node is a mode or a faint peak, and a chain is a sequence of nodes that is confirmed as a
    line. The first `used` entries of `open_tracks` are in use, and a chain that continues none of
    them starts a new track. Return the new value of `used`, and the next unused track number.
    """
    has_rows = False
    for chain in chains:
        has_rows |= chain.next >= 0 and nodes[chain.next].peak.window == window
    if not has_rows:
        return used, next_track
    costs, trial = np.empty((used, len(chains))), open_tracks[used]
    for i in range(used):
        is_busy = False
        for chain in chains:
            is_busy |= chain.owner == i and chain.next >= 0
        for c, chain in enumerate(chains):
            costs[i, c] = 0.0
            if chain.next < 0:
                continue
            fit, is_long = _fit(trial, open_tracks[i], chain.next, successors, nodes, rules)
            is_established = open_tracks[i].rows * rules.hop >= _PROBE
            may_change = (is_long and is_established) or (chain.owner < 0 and not is_busy)
            if chain.owner == i or (may_change and fit > -rules.threshold):
                costs[i, c] = min(-fit - rules.threshold, 0.0) - _LOYALTY * (chain.owner == i)
                costs[i, c] -= _KEEPS_GOING * (chain.owner >= 0)
    owners = assign(costs)
    for c, chain in enumerate(chains):
        chain.owner = owners[c]
        if chain.next < 0 or nodes[chain.next].peak.window != window:
            continue
        node = nodes[chain.next]
        if chain.owner < 0:
            chain.owner, open_tracks[used].track, open_tracks[used].rows = used, next_track, 0
            open_tracks[used].parent = open_tracks[used].origin = -1
            used, next_track = used + 1, next_track + 1
        track = open_tracks[chain.owner]
        if owners[c] < 0 or extend(track, track, node, rules, -math.inf) == -math.inf:
            begin(track, node, rules)
        track.score, tracks[chain.next] = rules.threshold - rules.margin, track.track
        track.rows, chain.next = track.rows + 1, successors[chain.next]
    return used, next_track


@lean_kernel
def _fit(
    trial: np.record,
    track: np.record,
    first: int,
    successors: Indices,
    nodes: np.ndarray,
    rules: Rules,
) -> tuple[float, bool]:
    """Return the log likelihood ratio of a chain continuing `track`, against starting a new track.

    A chain is a sequence of modes or faint peaks that is confirmed as a line. This one starts at
    ``nodes[first]``, and its first `_PROBE` window lengths are compared. Also return whether the
    chain lasts longer than that. `trial` is scratch space.
    """
    if nodes[first].peak.window > track.window + rules.patience:
        return -math.inf, False
    fit, j = extend(trial, track, nodes[first], rules, -math.inf), first
    if fit == -math.inf:
        return fit, False
    fit += rules.weight * (nodes[first].evidence - nodes[first].first_evidence)
    for sign in (1, -1):
        j = successors[first]
        while j >= 0 and (nodes[j].peak.window - nodes[first].peak.window) * rules.hop <= _PROBE:
            move = extend(trial, trial, nodes[j], rules, -math.inf)
            fit, j = fit + sign * max(move, -rules.threshold), successors[j]
        begin(trial, nodes[first], rules)
    return fit, j >= 0
