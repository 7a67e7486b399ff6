"""The alarm for a mode whose damping ratio is surely below a limit. It needs no baseline."""

import math

from poletrack.core import Resumable, State
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._readings import follows
from poletrack.events._records import Row, Timing, without_riders

_SURE, _CLEAR = 2.5, 2.0
"""Standard deviations below the limit that raise the alarm, and above it that end it."""

_PLAINLY_DAMPED = 4.0
"""A row whose damping is so many standard deviations is no harmonic, and no noise."""

_STRONG_DB = 25.0
"""Nor is an ambient one that is so strong, once it has lasted for two windows."""

_MEMORY = 3
"""Windows for which a mode is remembered at its frequency."""

_REMNANT = 1 / 6
"""A mode is still there if a row has this share of its damping. A line beside it takes the rest."""

_SAME_MODE = 0.02
"""The share of its frequency that a mode may move by, beyond its own width, and keep its alarm."""


class LowDampingFinder(Resumable):
    """Raise one event for each mode, and another only after it has been clear of the limit."""

    _STATE = ("_limit", "_raised", "_runs", "_modes")

    def __init__(self, plan: Plan, limit: float) -> None:
        self._name, self._timing, self._limit = plan.stream.name, Timing.of(plan), limit
        self._is_ambient = plan.analysis.ambient
        self._raised: list[float] = []  # the frequencies of the modes that are in alarm
        self._runs: dict[int, tuple[float, Row]] = {}  # by track: since when, and the last row
        self._modes: dict[int, Row] = {}  # by track: the last row that was plainly damped

    def resume(self, saved: State) -> None:
        """Go on from a state, unless that was saved under another limit."""
        if saved["_limit"] == self._limit:
            self.restore(State({name: saved[name] for name in self._STATE}))

    def forget_rows(self) -> None:
        """Keep only what does not depend on the clock."""
        self._runs, self._modes = {}, {}

    def push(self, rows: list[Row], now: float) -> list[Event]:
        """Take the rows of the window at the time `now`."""
        rows = [row.without_shape() for row in (without_riders(rows) if self._is_ambient else rows)]
        oldest = now - self._timing.patience
        self._runs = {k: run for k, run in self._runs.items() if run[1].time >= oldest}
        if self._is_ambient:
            oldest = now - _MEMORY * self._timing.window
            self._modes = {k: row for k, row in self._modes.items() if row.time > oldest}
            self._modes |= {row.track: row for row in rows if _is_plainly_damped(row)}
        self._raised = [at for at in self._raised if not self._has_recovered(at, rows)]
        low = [row for row in rows if self._is_measured(row) and self._margin(row) < -_SURE]
        return [event for row in low for event in self.report(row)]

    def explains(self, line: Row, rows: list[Row]) -> bool:
        """Say whether an oscillation is a mode that has lost its damping.

        It is if that has been reported, or if it stands alone where a mode just was.
        """
        return any(self._is_at(line, at) for at in self._raised) or any(
            self._margin(line) < 0
            and abs(line.frequency - mode.frequency) < mode.damping / (2 * math.pi)
            and not any(
                x.damping > _REMNANT * mode.damping
                and self._is_at(x, mode.frequency)
                and x is not line
                for x in rows
            )
            for mode in self._modes.values()
        )

    def _is_measured(self, row: Row) -> bool:
        """Whether its damping is that of a mode. Any line at all has next to none."""
        since, last = self._runs.get(row.track, (row.time, None))
        if self._is_ambient:
            is_mode = row.damping > 0  # A harmonic is marked by none.
            since = since if last and self._is_like(last, row) else row.time
        else:  # Only a free decay, or a growth, shows it: the amplitudes must bear it out.
            is_mode = abs(row.damping) > _PLAINLY_DAMPED * row.damping_std
            since = since if last and follows(last, row, self._timing.window) else row.time
        if not is_mode:
            self._runs.pop(row.track, None)
            return False
        self._runs[row.track] = since, row
        if not self._is_ambient:
            return row.time - since >= 3 * max(self._timing.window, self._timing.hop)
        has_lasted = row.time - since > 2 * self._timing.window and row.snr_db > _STRONG_DB
        return has_lasted or _is_plainly_damped(row)

    def _is_like(self, last: Row, row: Row) -> bool:
        """Say whether two ambient rows agree in frequency, and are on one side of the limit."""
        slack = 3 * math.hypot(last.frequency_std, row.frequency_std)
        is_on_its_side = (self._margin(last) < 0) == (self._margin(row) < 0)
        return is_on_its_side and abs(last.frequency - row.frequency) <= slack

    def _margin(self, row: Row) -> float:
        """The standard deviations by which its damping is above the limit."""
        least = self._limit * math.hypot(row.damping, 2 * math.pi * row.frequency)
        return (row.damping - least) / (row.damping_std or 1e-300)

    def _is_at(self, row: Row, frequency: float) -> bool:
        reach = _SAME_MODE * abs(frequency) + abs(row.damping) / math.pi + 1 / self._timing.window
        return abs(row.frequency - frequency) <= reach

    def _has_recovered(self, frequency: float, rows: list[Row]) -> bool:
        near = [row for row in rows if self._is_at(row, frequency)]
        return bool(near) and all(
            self._margin(row) > _CLEAR and self._is_settled(row) for row in near
        )

    def _is_settled(self, row: Row) -> bool:
        """One wild row, as at an onset, is no recovery."""
        since = self._runs.get(row.track, (row.time,))[0]
        return row.time - since >= self._timing.window

    def report(self, row: Row) -> list[Event]:
        """Return the alarm for the row's mode, unless that stands already."""
        for k, frequency in enumerate(self._raised):
            if self._is_at(row, frequency):
                self._raised[k] = row.frequency
                return []
        self._raised.append(row.frequency)
        event = Event("shift", self._name, row.time, self._timing.window, row.frequency, row.snr_db)
        return [event._replace(change="low_damping", damping=row.damping)]


def _is_plainly_damped(row: Row) -> bool:
    return row.damping > _PLAINLY_DAMPED * row.damping_std
