"""The publish side of a stream: link each window's modes into tracks, in physical units."""

import math
from typing import Any, NamedTuple

import numpy as np

from poletrack.joint import mac
from poletrack.stream._choice import choose_rows
from poletrack.stream._motion import STATE, advance, link_costs, survivors
from poletrack.stream._plan import Plan
from poletrack.stream._solve import physical
from poletrack.stream._work import Solved
from poletrack.tables import TRACK

_PATIENCE = 4
"""Windows that a track may miss, beyond those that a single bad sample spoils."""

_UNLIKE = 70.0
"""The cost of orthogonal shapes. It outweighs the reward of any track."""

_NONE_DISTINCT = np.empty((0, 0), bool)


class Linked(NamedTuple):
    rows: np.ndarray
    """Of the type `TRACK`."""
    shapes: np.ndarray
    """If joint, one for each row. Otherwise empty."""


class Linker:
    """Give modes to tracks by prediction and optimal assignment. Feed it in window order."""

    def __init__(
        self, plan: Plan, next_track: int = 0, state: dict[str, Any] | None = None
    ) -> None:
        from scipy.optimize import linear_sum_assignment  # slow, and of no use to other stages

        self._assign = linear_sum_assignment
        self.plan, self.next_track = plan, next_track
        self._states = np.zeros(0, STATE)
        self._hop = plan.hop / plan.window
        self._patience = _PATIENCE + math.ceil(plan.window / plan.hop)
        self._shapes: dict[int, np.ndarray] = {}  # the latest of each open track, if joint
        state = dict(state or {})
        for track, shape in state.pop("shapes", ()):
            self._shapes[track] = np.frombuffer(shape, complex)
        if state and set(state) <= set(STATE.names or ()):  # An earlier release kept fewer fields.
            self._states = np.zeros(len(state["track"]), STATE)
            for name, values in state.items():
                self._states[name] = values

    def state(self) -> dict[str, Any]:
        """The open tracks as plain data, for a `Linker` of the same plan to go on with."""
        state = {name: self._states[name].tolist() for name in STATE.names or ()}
        shapes = [[track, shape.tobytes()] for track, shape in self._shapes.items()]
        return state | {"shapes": shapes} if shapes else state

    def push(self, solved: Solved) -> Linked:
        """Return the modes that are to be reported."""
        plan, modes = self.plan, np.require(solved.modes, requirements=["C", "A", "W"])
        windows, shapes = modes["window"], solved.shapes
        tracks = np.full(len(modes), -1)
        start = 0
        for stop in [*(np.flatnonzero(windows[1:] != windows[:-1]) + 1).tolist(), len(modes)]:
            if stop > start:
                self._link(modes[start:stop], shapes[start:stop], tracks[start:stop])
            start = stop
        is_kept = tracks >= 0
        rows = physical(modes[is_kept], TRACK, plan.stream, plan.decimation, plan.is_complex)
        rows["track"], rows["time"] = tracks[is_kept], plan.time(windows[is_kept])  # type: ignore[arg-type]
        return Linked(rows, shapes[is_kept] if plan.analysis.joint else shapes)

    def _link(self, modes: np.ndarray, shapes: np.ndarray, tracks: np.ndarray) -> None:
        window = int(modes[0]["window"])
        geometry = (window, self._hop, self.plan.length)
        states = survivors(self._states, window - self._patience - 1)
        chosen = choose_rows(states, modes, *geometry, self.plan.analysis.max_modes or len(modes))
        costs = link_costs(states, modes, chosen, *geometry)
        are_distinct = _NONE_DISTINCT
        if len(shapes):
            last = self._last_shapes(states, shapes.shape[1])
            costs = np.minimum(costs + _UNLIKE * (1 - mac(last, shapes)), 0.0)
            are_distinct = mac(last, last) < 0.5
        rows, columns = self._assign(costs)
        links = costs, rows, columns, are_distinct
        self._states, self.next_track = advance(
            states, modes, chosen, *links, tracks, *geometry, self.next_track
        )
        if len(shapes):
            self._shapes |= zip(tracks.tolist(), shapes, strict=True)
            still_open = self._states["track"].tolist()
            self._shapes = {k: self._shapes[k] for k in still_open if k in self._shapes}

    def _last_shapes(self, states: np.ndarray, channels: int) -> np.ndarray:
        unknown = np.full(channels, np.nan, complex)
        last = [self._shapes.get(track, unknown) for track in states["track"].tolist()]
        return np.reshape(last, (-1, channels))
