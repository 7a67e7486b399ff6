"""Delay rows for the `lookahead`, so that evidence for faint tracks can accumulate over windows.

A *node* is a mode or a faint spectral peak in one window. A *tracklet* is the provisional track
that the linker proposes for a mode.
"""

import math

import numpy as np

from poletrack._numba import Indices, kernel, lean_kernel
from poletrack.core import Resumable
from poletrack.core.settings import Plan
from poletrack.core.tables import stacked
from poletrack.estimate import SOLVED_MODE
from poletrack.estimate.search import describe_faint, keep_strongest
from poletrack.stream.linking._confirm import confirm
from poletrack.stream.linking._course import PATH, Rules
from poletrack.stream.linking._nodes import NODE, with_new

_AMPLE = 20
"""The lookahead, in window lengths, from which decisions are made twice per lookahead instead of
three times. Each row is then decided with at least half of the lookahead in view instead of two
thirds, which is enough for so long a lookahead and saves time.
"""
_INDEPENDENT = 2 / 3
"""The correlation time of a noise peak, in window lengths: the integral of the squared correlation
between overlapping windows. Windows with a shorter hop than this get a proportionally lower weight.
"""
_MARGIN = 2.5
"""The minimum log odds for keeping a node at either end of a track (`Rules.margin`). A lookahead of
fewer window lengths than this cannot gather so much evidence, and uses its length as the margin.
"""
_ROWS_A_TRACK = 20
"""The number of rows that a false track is assumed to produce, with a margin for real noise.
`false_alarm` is a probability per window, so a path is confirmed at a score of
``ln(_ROWS_A_TRACK * bins / false_alarm)``.
"""

Released = tuple[np.ndarray, Indices]
"""The modes that are released as rows, and the track number of each."""


class Lookahead(Resumable):
    """Hold the modes and faint peaks of the latest windows, and release those on confirmed tracks.

    Decisions are made at fixed window numbers, so they do not depend on how windows are batched. A
    track survives a fade of twice the lookahead, and of at least four window lengths and eight
    windows.
    """

    _STATE = ("next_track", "settled", "_last", "_nodes", "_modes", "_carried")

    def __init__(self, plan: Plan) -> None:
        self.next_track = 0
        self.settled = self._last = -1
        """`settled` is the last window whose rows were released. `_last` is the last one pushed."""
        self._plan, self._depth = plan, plan.lookahead // plan.hop
        self._stride = max(self._depth // (2 if plan.lookahead >= _AMPLE * plan.window else 3), 1)
        self._nodes, self._carried = np.zeros(0, NODE), np.zeros(0, PATH)
        self._modes = np.zeros(0, SOLVED_MODE)  # the mode of each node that is not a faint peak
        hop, band = plan.hop / plan.window, plan.analysis.band
        bins = plan.length / (1 if plan.is_complex else 2)
        if band:
            bins = (band[1] - band[0]) * plan.window / plan.stream.rate
        threshold = math.log(_ROWS_A_TRACK * max(bins, 16) / plan.analysis.false_alarm)
        margin = min(self._depth * hop, _MARGIN)
        patience = max(2 * self._depth, math.ceil(4 / hop), 8)
        self._rules = Rules(hop, min(hop / _INDEPENDENT, 1.0), threshold, margin, patience)

    @property
    def is_waiting(self) -> bool:
        return self.settled < self._last

    def push(
        self, modes: np.ndarray, tracklets: Indices, faint: np.ndarray, windows: range
    ) -> Released:
        """Take the modes and `faint` peaks of some `windows`, and return the rows that are now due.

        `tracklets` holds the provisional track number that the linker gave to each mode.
        """
        plan, stride = self._plan, self._stride
        self._nodes = with_new(
            self._nodes, modes, tracklets, faint, plan.length, plan.is_complex, self._rules
        )
        if len(modes):
            self._modes = stacked([self._modes, modes])
        decided = self._last if self.is_waiting else windows[0] - 1
        self._last = windows[-1]
        return self._decide((decided // stride + 1) * stride, max(self._depth - stride + 1, 0))

    def flush(self) -> Released:
        """Confirm or reject every mode and peak still held, as at a gap, and return the rows."""
        return self._decide(self._last, 0)

    def _decide(self, first: int, lag: int) -> Released:
        if first > self._last:
            return self._modes[:0], np.empty(0, np.int64)
        held = self._nodes, self._modes, self._carried, self.next_track
        times = first, self._last, self._stride, lag
        of_rows = self._plan.is_complex, self._plan.analysis.max_modes or 2**31
        after = _decide_in_turn(*held, *times, self._rules, *of_rows)
        rows, tracks, self._nodes, self._modes, self._carried, self.next_track = after
        self.settled = max(self._last - (self._last - first) % self._stride - lag, self.settled)
        return rows, tracks


@kernel
def _decide_in_turn(
    nodes: np.ndarray,
    modes: np.ndarray,
    carried: np.ndarray,
    next_track: int,
    first: int,
    last: int,
    stride: int,
    lag: int,
    rules: Rules,
    is_complex: bool,
    most: int,
) -> tuple[np.ndarray, Indices, np.ndarray, np.ndarray, np.ndarray, int]:
    """Confirm tracks at every `stride`-th window from `first` to `last`, and collect their rows.

    Each decision releases all but the latest `lag` windows. Return the released modes and their
    track numbers, followed by the new values of `nodes`, `modes`, `carried` and `next_track`.
    """
    tracks = np.empty(len(nodes), np.int64)
    waiting = 0  # The latest window's modes are kept even if they have been released.
    for j in range(len(nodes)):
        tracks[j], waiting = -1, waiting + nodes[j].is_released
    start = stop = waiting
    for now in range(first, last + 1, stride):
        if start == len(nodes):
            break
        if nodes[start].peak.window <= now - lag:
            while stop < len(nodes) and nodes[stop].peak.window <= now:
                stop += 1
            carried, next_track = confirm(
                carried, nodes[start:stop], tracks[start:stop], now - lag, next_track, rules
            )
            start = _close_up(nodes, start, stop)

    rows, numbers, used = np.empty(start - waiting + 1, SOLVED_MODE), tracks[:start], 0
    kept = strong = 0
    for j in range(len(nodes)):
        node = nodes[j]
        is_mode = node.tracklet >= 0 and j >= waiting
        if tracks[j] >= 0:
            if is_mode:
                rows[used] = modes[strong]
            else:
                describe_faint(rows[used], node.peak, is_complex)
            numbers[used], used = tracks[j], used + 1
        strong += is_mode and node.is_released
        is_latest_mode = node.tracklet >= 0 and node.peak.window == last
        if is_latest_mode or not (node.is_released or node.is_spent):
            nodes[kept], kept = node, kept + 1
    used = _arrange(rows, numbers[:used], most)
    return rows[:used], numbers[:used], nodes[:kept], modes[strong:], carried, next_track


@lean_kernel
def _close_up(nodes: np.ndarray, start: int, stop: int) -> int:
    """Compact ``nodes[start:stop]`` by moving the undecided entries to the end of that range.

    The entries are modes and faint peaks that may still become rows. Return the index of the first
    undecided entry. The vacated entries are marked for removal.
    """
    while start < stop and nodes[start].is_released:
        start += 1
    place = stop
    for j in range(stop - 1, start - 1, -1):
        if not nodes[j].is_spent:
            place -= 1
            nodes[place] = nodes[j]
    for j in range(start, place):
        nodes[j].is_spent, nodes[j].tracklet = True, -1
    return place


@kernel
def _arrange(rows: np.ndarray, tracks: Indices, most: int) -> int:
    """Sort each window's rows by frequency, and keep only the `most` strongest of each window.

    `rows` and `tracks` are changed in place, and the number of rows kept is returned. `rows` needs
    one spare entry at its end.
    """
    spare, chosen, start, used = len(tracks), np.empty(len(tracks), np.bool_), 0, 0
    for j in range(len(tracks)):
        place, track, rows[spare], chosen[j] = j, tracks[j], rows[j], True
        while place > start and rows[place - 1].frequency > rows[spare].frequency:
            rows[place], tracks[place] = rows[place - 1], tracks[place - 1]
            place -= 1
        rows[place], tracks[place] = rows[spare], track
        if j + 1 == len(tracks) or rows[j + 1].window != rows[j].window:
            keep_strongest(rows[start : j + 1], chosen[start : j + 1], most)
            start = j + 1
    for j in range(len(tracks)):
        rows[used], tracks[used] = rows[j], tracks[j]
        used += chosen[j]
    return used
