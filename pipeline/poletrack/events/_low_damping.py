"""Detection of modes whose damping ratio is significantly below a limit. No baseline is needed.

Any steady line, such as a machine's harmonic, has almost no damping. So a row (a mode fitted to one
window) is tested only if there is evidence that it is a genuine mode of the system.
"""

import math

from poletrack.core import Resumable, State
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._readings import follows
from poletrack.events._records import Row, Timing, without_riders

_SURE, _CLEAR = 2.5, 2.0
"""The number of standard deviations by which a mode's damping must be below the limit to raise an
alarm, and above the limit to clear it. The gap between them prevents repeated alarms.
"""

_PLAINLY_DAMPED = 4.0
"""A row whose damping is more than this many standard deviations from 0 is taken as a genuine mode,
rather than a machine's harmonic or noise.
"""

_STRONG_DB = 25.0
"""The minimum SNR, in dB, at which an ambient row counts as a mode although its damping is not
significant. Its track must also have been consistent for two window lengths.
"""

_MEMORY = 3
"""The number of window lengths for which a clearly damped ambient mode is remembered, so that an
oscillation that replaces it can be recognised as that mode.
"""

_REMNANT = 1 / 6
"""A mode counts as still present beside an oscillation if another row at its frequency has this
fraction of its former damping. The fraction is small because the line absorbs part of the peak.
"""

_SAME_MODE = 0.02
"""The relative change of frequency, beyond a mode's own width, within which it counts as the same
mode and raises no second alarm.
"""


class LowDampingFinder(Resumable):
    """Raise an event for each mode whose damping ratio falls significantly below `limit`.

    A mode raises another event only after its damping has been clearly above the limit again.
    """

    _STATE = ("_limit", "_raised", "_runs", "_modes")

    def __init__(self, plan: Plan, limit: float) -> None:
        self._name, self._timing, self._limit = plan.stream.name, Timing.of(plan), limit
        self._is_ambient = plan.analysis.ambient
        self._raised: list[float] = []  # the frequencies of the modes that are in alarm
        self._runs: dict[int, tuple[float, Row]] = {}  # by track: start time and last row
        self._modes: dict[int, Row] = {}  # by track: the last row with significant damping

    def resume(self, saved: State) -> None:
        """Restore a saved state, unless the limit on the damping ratio has since changed."""
        if saved["_limit"] == self._limit:
            self.restore(State({name: saved[name] for name in self._STATE}))

    def forget_rows(self) -> None:
        """Discard the stored rows after a reset of the clock, but keep the active alarms."""
        self._runs, self._modes = {}, {}

    def push(self, rows: list[Row], now: float) -> list[Event]:
        """Process the rows of the window at the time `now`, and return any new alarms."""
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
        """Say whether the strong oscillation `line` is a known mode that has lost its damping.

        This is so if a low-damping alarm is active at its frequency. It is also so if its damping
        ratio is below the alarm limit, it lies within a recently seen mode's spectral peak, and no
        other of the window's `rows` shows that mode.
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
        """Update the history of the row's track, and say whether its damping can be trusted.

        The aim is to exclude steady lines, such as a machine's, whose damping is always near 0. An
        ambient row is trusted if its damping is significant, or if it is strong and has lasted for
        two window lengths. Any other row's track must have shown a consistent free decay or growth
        for three window lengths.
        """
        since, last = self._runs.get(row.track, (row.time, None))
        if self._is_ambient:
            is_mode = row.damping > 0  # A machine's harmonic is marked by a damping of 0.
            since = since if last and self._is_like(last, row) else row.time
        else:  # Only a free decay or growth shows the damping, and the amplitudes must confirm it.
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
        """Say whether two ambient rows agree in frequency, and in whether their damping is low.

        Low means that the damping ratio is below the limit for an alarm.
        """
        slack = 3 * math.hypot(last.frequency_std, row.frequency_std)
        is_on_its_side = (self._margin(last) < 0) == (self._margin(row) < 0)
        return is_on_its_side and abs(last.frequency - row.frequency) <= slack

    def _margin(self, row: Row) -> float:
        """Return how far the row's damping is above the alarm limit, in standard deviations."""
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
        """Say whether the rows of this row's track have agreed for at least one window length.

        This keeps a single outlier, as at an onset, from clearing an alarm.
        """
        since = self._runs.get(row.track, (row.time,))[0]
        return row.time - since >= self._timing.window

    def report(self, row: Row) -> list[Event]:
        """Return the low-damping event for the row's mode, unless its alarm is already active."""
        for k, frequency in enumerate(self._raised):
            if self._is_at(row, frequency):
                self._raised[k] = row.frequency
                return []
        self._raised.append(row.frequency)
        event = Event("shift", self._name, row.time, self._timing.window, row.frequency, row.snr_db)
        return [event._replace(change="low_damping", damping=row.damping)]


def _is_plainly_damped(row: Row) -> bool:
    return row.damping > _PLAINLY_DAMPED * row.damping_std
