"""The publish side of a stream: link each window's modes into tracks, in physical units."""

import math
from typing import Any

import numpy as np

from poletrack._tables import TRACK
from poletrack.modes import put_physical
from poletrack.stream._motion import STATE, advance, link_costs, survivors
from poletrack.stream._plan import Plan
from poletrack.stream._work import Solved

_PATIENCE = 4
"""Windows that a track may miss, beyond those that a single bad sample spoils."""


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
        if state and list(state) == list(STATE.names or ()):
            self._states = np.array(list(zip(*state.values(), strict=True)), STATE)

    def state(self) -> dict[str, Any]:
        """The open tracks as plain data, for a `Linker` of the same plan to go on with."""
        return {name: self._states[name].tolist() for name in STATE.names or ()}

    def push(self, solved: Solved) -> np.ndarray:
        """Return the `TRACK` row of each mode."""
        plan, modes = self.plan, np.require(solved.modes, requirements=["C", "A", "W"])
        windows = modes["window"]
        tracks = np.empty(len(modes), np.int64)
        start = 0
        for stop in [*(np.flatnonzero(windows[1:] != windows[:-1]) + 1).tolist(), len(modes)]:
            if stop > start:
                self._link(int(windows[start]), modes[start:stop], tracks[start:stop])
            start = stop

        rows = np.empty(len(modes), TRACK)
        put_physical(rows, modes, float(plan.stream.rate / plan.decimation))
        rows["track"], rows["time"] = tracks, plan.time(windows)  # type: ignore[arg-type]
        if plan.is_complex and not plan.stream.is_complex:
            rows["snr_db"] += 10 * math.log10(2)  # the mirror image holds as much energy again
        return rows

    def _link(self, window: int, modes: np.ndarray, tracks: np.ndarray) -> None:
        geometry = (window, self._hop, self.plan.length)
        states = survivors(self._states, window - self._patience - 1)
        costs = link_costs(states, modes, *geometry)
        rows, columns = self._assign(costs)
        self._states, self.next_track = advance(
            states, modes, costs, rows, columns, tracks, *geometry, self.next_track
        )
