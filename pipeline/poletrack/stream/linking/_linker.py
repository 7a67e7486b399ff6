"""Link each window's modes into tracks, and convert them to rows in physical units."""

import math
from typing import Any, NamedTuple

import numpy as np

from poletrack._numba import Floats, Indices, kernel
from poletrack.core import Resumable
from poletrack.core.settings import Plan
from poletrack.core.tables import TRACK_ROW
from poletrack.estimate import Solved, physical
from poletrack.estimate.joint import mac
from poletrack.stream.linking._ambient import PATIENCE, link_ambient
from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._choice import choose_rows
from poletrack.stream.linking._lookahead import Lookahead
from poletrack.stream.linking._motion import STATE, advance, link_costs, survivors

_PATIENCE = 4
"""The number of windows in a row that a track may miss before it ends. The number of windows that
overlap one sample is added to it, so that a single bad sample never ends a track.
"""

_UNLIKE = 70.0
"""The cost of linking a mode to a track whose mode shape is orthogonal to its own. The cost is this
value times 1 - MAC, the modal assurance criterion. It exceeds the reward of any track, so
orthogonal shapes are never linked.
"""

_WITHOUT_SHAPES = np.empty((0, 0)), np.empty((0, 0), bool)


class Linked(NamedTuple):
    """The rows that the linker releases, each with its track number."""

    rows: np.ndarray
    """The released rows, as a structured array of the type `TRACK_ROW`."""
    shapes: np.ndarray
    """For a joint stream, the mode shape of each row. Otherwise the array is empty."""
    settled: int
    """The index of the last window whose rows have all been released."""


class Linker(Resumable):
    """Link modes into tracks, by predicting each track and solving an optimal assignment.

    Windows must be pushed in order of time. With `lookahead`, these links are only proposals with
    provisional numbers, and `Lookahead` decides the final tracks.
    """

    _STATE = ("next_track", "_states", "_shapes", "_lookahead", "_next_link")
    _ADDED = ("_lookahead", "_next_link")

    def __init__(self, plan: Plan, next_track: int = 0) -> None:
        self._lookahead, self._next_link = Lookahead(plan) if plan.lookahead else None, 0
        self.plan, self.next_track = plan, next_track
        self._states = np.zeros(0, STATE)
        self._patience = _PATIENCE + math.ceil(plan.window / plan.hop)
        if plan.analysis.ambient:
            self._patience = math.ceil(PATIENCE * max(plan.window / plan.hop, 1))
        most = plan.analysis.max_modes or 0
        self._rules = plan.hop / plan.window, plan.length, self._patience, most
        self._shapes: dict[int, np.ndarray] = {}  # each open track's latest shape, if joint

    @property
    def next_track(self) -> int:
        """The number that the next new track will have in the output."""
        return self._lookahead.next_track if self._lookahead else self._next_link

    @next_track.setter
    def next_track(self, number: int) -> None:
        if self._lookahead:
            self._lookahead.next_track = number
        else:
            self._next_link = number

    @property
    def settled(self) -> int:
        """With `lookahead`, the last window whose rows have been released. Otherwise -1."""
        return self._lookahead.settled if self._lookahead else -1

    def push(self, solved: Solved) -> Linked:
        """Link the modes of some solved windows, and return the rows that are ready to report."""
        modes, shapes = solved.modes, solved.shapes
        is_ambient = self.plan.analysis.ambient
        if is_ambient or not modes.flags.carray:
            modes = modes.copy()
        tracks = np.empty(len(modes), np.int64)
        if len(shapes) or (is_ambient and len(modes)):
            starts = np.flatnonzero(np.diff(modes["window"])) + 1
            for window in zip(*(np.split(x, starts) for x in (modes, shapes, tracks)), strict=True):
                self._link_window(*window)
            shapes = shapes[tracks >= 0] if len(shapes) else shapes
        elif len(modes):
            self._link(modes, tracks, *_WITHOUT_SHAPES)
        if -1 in tracks.tolist():
            kept = np.flatnonzero(tracks >= 0)
            modes, tracks = modes.take(kept), tracks[kept]
        windows = range(solved.first, solved.first + solved.count)
        if self._lookahead:
            return self._released(*self._lookahead.push(modes, tracks, solved.faint, windows))
        rows = self._rows(modes, tracks, solved.first if solved.count == 1 else modes["window"])
        return Linked(rows, shapes, windows[-1])

    def flush(self) -> Linked | None:
        """Release the rows that wait for `lookahead`, or return None if no window is waiting.

        Call this at a gap and at the end of the stream.
        """
        if self._lookahead and self._lookahead.is_waiting:
            return self._released(*self._lookahead.flush())
        return None

    def _released(self, modes: np.ndarray, tracks: Indices) -> Linked:
        return Linked(self._rows(modes, tracks, modes["window"]), _WITHOUT_SHAPES[0], self.settled)

    def _rows(self, modes: np.ndarray, tracks: Indices, windows: Any) -> np.ndarray:
        plan = self.plan
        rows = physical(modes, TRACK_ROW, plan.stream, plan.decimation, plan.is_complex)
        rows["track"], rows["time"] = tracks, plan.time(windows)
        return rows

    def _link(self, modes: np.ndarray, tracks: Indices, *of_shapes: np.ndarray) -> None:
        self._states, self._next_link = _link_windows(
            self._states, self._next_link, modes, tracks, *self._rules, *of_shapes
        )

    def _link_window(self, modes: np.ndarray, shapes: np.ndarray, tracks: Indices) -> None:
        """Link one window's modes to tracks, in a stream with the setting `joint` or `ambient`."""
        is_open = self._states["seen"] >= modes[0]["window"] - self._patience - 1
        self._states = self._states[is_open]
        unlikeness = np.zeros((len(self._states), len(modes)))
        if len(shapes):
            last = self._last_shapes(self._states, shapes.shape[1])
            unlikeness = _UNLIKE * (1 - mac(last, shapes))
        if self.plan.analysis.ambient:
            self._link_ambient(modes, tracks, unlikeness)
        else:
            self._link(modes, tracks, unlikeness, mac(last, last) < 0.5)
        self._shapes |= zip(tracks.tolist(), shapes, strict=False)
        still_open = self._states["track"].tolist()
        self._shapes = {k: self._shapes[k] for k in still_open if k in self._shapes}

    def _link_ambient(self, modes: np.ndarray, tracks: Indices, unlikeness: Floats) -> None:
        hop, length, _, most = self._rules
        chosen = np.sort(np.argsort(-modes["snr_db"], kind="stable")[: most or None])
        rows, tracks[:] = modes[chosen], -1
        self._states, self._next_link, tracks[chosen] = link_ambient(
            self._states, self._next_link, rows, hop, length, unlikeness[:, chosen]
        )
        modes[chosen] = rows

    def _last_shapes(self, states: np.ndarray, channels: int) -> np.ndarray:
        unknown = np.full(channels, np.nan, complex)
        last = [self._shapes.get(track, unknown) for track in states["track"].tolist()]
        return np.reshape(last, (-1, channels))


@kernel
def _link_windows(
    states: np.ndarray,
    next_track: int,
    modes: np.ndarray,
    tracks: Indices,
    hop: float,
    length: int,
    patience: int,
    most: int,
    unlikeness: Floats,
    are_distinct: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Link the modes of some consecutive windows, and write each mode's track number to `tracks`.

    A mode that is not to be reported gets -1. Return the updated states, and the next unused track
    number.

    `unlikeness` and `are_distinct` are empty, except for a single window of a joint stream. Then
    `unlikeness` is the cost that the mode shapes add to each pair of track and mode, and
    `are_distinct` says which pairs of tracks have different shapes.
    """
    start = 0
    while start < len(modes):
        window, stop = modes[start].window, start
        while stop < len(modes) and modes[stop].window == window:
            tracks[stop], stop = -1, stop + 1
        own, numbers = modes[start:stop], tracks[start:stop]
        states = survivors(states, window - patience - 1)
        chosen = choose_rows(states, own, window, hop, length, most or len(own))
        costs = link_costs(states, own, chosen, window, hop, length)
        for i in range(len(unlikeness)):
            for j in range(len(own)):
                costs[i, j] += unlikeness[i, j]
        owner = assign(costs)
        states, next_track = advance(
            states, own, chosen, owner, are_distinct, numbers, window, hop, length, next_track
        )
        start = stop
    return states, next_track
