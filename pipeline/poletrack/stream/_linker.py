"""The publish side of a stream: link each window's modes into tracks, in physical units."""

import math
from typing import Any

import numpy as np

from poletrack.modes import put_physical
from poletrack.stream._choice import choose_rows
from poletrack.stream._motion import STATE, advance, link_costs, survivors
from poletrack.stream._plan import Plan
from poletrack.stream._work import Solved
from poletrack.tables import TRACK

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
        if state and set(state) <= set(STATE.names or ()):  # An earlier release kept fewer fields.
            self._states = np.zeros(len(state["track"]), STATE)
            for name, values in state.items():
                self._states[name] = values

    def state(self) -> dict[str, Any]:
        """The open tracks as plain data, for a `Linker` of the same plan to go on with."""
        return {name: self._states[name].tolist() for name in STATE.names or ()}

    def push(self, solved: Solved) -> np.ndarray:
        """Return the `TRACK` rows of the modes that are to be reported."""
        plan, modes = self.plan, np.require(solved.modes, requirements=["C", "A", "W"])
        windows = modes["window"]
        tracks = np.full(len(modes), -1)
        start = 0
        for stop in [*(np.flatnonzero(windows[1:] != windows[:-1]) + 1).tolist(), len(modes)]:
            if stop > start:
                self._link(int(windows[start]), modes[start:stop], tracks[start:stop])
            start = stop
        modes, tracks = modes[tracks >= 0], tracks[tracks >= 0]

        rows = np.empty(len(modes), TRACK)
        put_physical(rows, modes, float(plan.stream.rate / plan.decimation))
        rows["track"], rows["time"] = tracks, plan.time(modes["window"])  # type: ignore[arg-type]
        if plan.is_complex and not plan.stream.is_complex:
            rows["snr_db"] += 10 * math.log10(2)  # the mirror image holds as much energy again
        return rows

    def _link(self, window: int, modes: np.ndarray, tracks: np.ndarray) -> None:
        geometry = (window, self._hop, self.plan.length)
        states = survivors(self._states, window - self._patience - 1)
        chosen = choose_rows(states, modes, *geometry, self.plan.analysis.max_modes or len(modes))
        costs = link_costs(states, modes, chosen, *geometry)
        rows, columns = self._assign(costs)
        self._states, self.next_track = advance(
            states, modes, chosen, costs, rows, columns, tracks, *geometry, self.next_track
        )
