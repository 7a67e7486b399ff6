"""Shifts: a mode leaves its baseline, a new one appears, or one grows.

A change usually shows in several modes. The first to be sure of it raises the event, and then all
of them learn their baseline again, so that one change is one event.
"""

import math
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._baseline import RECURRING, BaselineMode
from poletrack.events._growth import Growth, extend
from poletrack.events._readings import Estimate, Reading, begins_anew, read, read_ambient
from poletrack.events._records import Row, Timing
from poletrack.events._silence import Presence

_MOST_MODES = 128
_NEW_SNR_DB = 22.0
"""A new mode is so strong that it cannot have been overlooked in the baseline."""
_MOVED = 0.1
"""A new mode within this share of the frequency of one that has gone is that mode."""
_ABOVE_PEAK = 2.0
"""Growth is reported at this many times the baseline's greatest amplitude."""
_SIDEBAND = 2.0
"""Within so many bins of a mode that is still there, another is no new mode."""
_SETTLING = 2
"""After an event, all is quiet for this many times as long as its evidence took."""


@portable
@dataclass(slots=True)
class ShiftMemory:
    quiet_until: float
    """Until then, every reading joins the baseline and none is tested."""
    learn_until: float
    """Until then, readings that pass join it too."""
    shifted_at: float = -math.inf
    modes: list[BaselineMode] = field(default_factory=list)
    growths: list[Growth] = field(default_factory=list)
    former: list[tuple[float, float]] = field(default_factory=list)
    """The baseline's modes before the latest event."""
    admit_until: float = -math.inf
    """Until then, a mode that is not known may be one that other settings did not show."""


class ShiftFinder(Resumable):
    """Learn the modes of one stream for its `baseline` from `start`, and then watch them."""

    _STATE = ("_key", "_memory")

    def __init__(self, plan: Plan, start: float, presence: Presence) -> None:
        baseline = plan.analysis.baseline or 0.0
        self._name, self._timing = plan.stream.name, Timing.of(plan)
        self._settings, self._baseline, self._presence = plan.analysis.shift, baseline, presence
        self._key: list[Any] = [*self._timing, baseline, *(plan.analysis.band or ())]
        self._is_ambient = plan.analysis.ambient
        self._key += ["ambient"] * self._is_ambient + ["joint"] * plan.analysis.joint
        self._memory = ShiftMemory(start + baseline, start + baseline)
        self._active: list[BaselineMode] = []  # with a reading in progress, by their latest row

    def resume(self, saved: State, now: float, skipped: float) -> bool:
        """Go on `skipped` seconds after a state, unless its dampings meant something else."""
        key = saved["_key"]
        if ("ambient" in key) != self._is_ambient:
            return False
        self._memory = memory = saved["_memory"]
        active = [mode for mode in memory.modes if mode.rows]
        if key == self._key and not skipped:
            self._active = sorted(active, key=lambda mode: (mode.seen, -mode.rows[-1].snr_db))
            return True
        for mode in active:
            mode.rows = []
        self._postpone(skipped)
        if skipped < 0:  # The clock has been set back.
            memory.shifted_at, memory.growths = memory.shifted_at + skipped, []
            for mode in memory.modes:
                mode.move(skipped)
        if key != self._key:
            memory.admit_until = now + self._baseline
            memory.quiet_until = min(memory.quiet_until, memory.admit_until)
        return True

    def is_learning(self, now: float) -> bool:
        return now <= self._memory.quiet_until

    def dampings(self) -> list[tuple[float, list[Estimate]]]:
        """The frequency of each mode of the baseline, and the dampings that it has learnt."""
        return [(mode.frequency, mode.dampings()) for mode in self._memory.modes]

    @property
    def former_modes(self) -> list[tuple[float, float]]:
        return self._memory.former

    def modes(self) -> list[tuple[float, float]]:
        """The usual frequency and damping of each mode that has been learnt."""
        return sorted(mode.usual() for mode in self._memory.modes if mode.is_learnt)

    def push(self, windows: list[list[Row]], until: float) -> list[Event]:
        """Take the rows of some windows, and return the shifts that are certain at `until`."""
        events = []
        for rows in windows:
            events += self._advance(rows[0].time) + self._check_presence(rows[0].time)
            for row in sorted(rows, key=attrgetter("snr_db"), reverse=True):
                if mode := self._mode_of(row):
                    events += self._take(mode, row)
        return events + (self._advance(until) if self._active else []) + self._check_presence(until)

    def interrupt(self, skipped: float) -> list[Event]:
        """Finish the readings in progress. The seconds `skipped` do not count as baseline."""
        events = self._advance(math.inf)
        self._postpone(skipped)
        return events

    def _check_presence(self, now: float) -> list[Event]:
        has_shifted = self._memory.shifted_at > -math.inf
        return self._presence.check(now, -math.inf if has_shifted else self._memory.quiet_until)

    def _postpone(self, seconds: float) -> None:
        self._presence.postpone(seconds)
        self._memory.admit_until += seconds
        self._memory.quiet_until += seconds
        self._memory.learn_until += seconds

    def _advance(self, now: float) -> list[Event]:
        events = []
        while self._active and self._active[0].seen < now - self._timing.patience:
            mode = self._active.pop(0)
            events += self._conclude(mode)
            if not mode.recent and not mode.is_known:
                self._memory.modes.remove(mode)
        return events

    def _mode_of(self, row: Row) -> BaselineMode | None:
        """The mode at `row`, unless a louder row of this window has taken it."""
        modes = self._memory.modes
        mode = min(modes, key=lambda mode: abs(mode.frequency - row.frequency), default=None)
        reach = 1 / self._timing.window + self._is_ambient * row.damping / (3 * math.pi)
        if mode and abs(mode.frequency - row.frequency) <= reach:
            return mode if mode.seen < row.time else None
        if len(modes) == _MOST_MODES:
            idle = [mode for mode in modes if not mode.rows]
            if not idle:
                return None
            modes.remove(min(idle, key=attrgetter("is_learnt", "seen")))
        modes.append(BaselineMode(row.frequency, row.time))
        return modes[-1]

    def _take(self, mode: BaselineMode, row: Row) -> list[Event]:
        events = []
        if mode.rows:
            self._active.remove(mode)
            if self._begins_anew(mode.rows, row):
                events += self._conclude(mode)
        self._active.append(mode)
        mode.rows.append(row)
        mode.seen = row.time
        if mode.is_known:
            is_learning = row.time <= max(self._memory.learn_until, self._memory.admit_until)
            events += self._presence.hear(row, is_learning=is_learning)
        growth = extend(self._memory.growths, row, self._timing)
        if growth and growth.is_sustained(self._timing):
            events += self._if_unusual(growth, mode)
        return events

    def _begins_anew(self, rows: list[Row], row: Row) -> bool:
        if self._is_ambient:
            return row.time - rows[0].time + self._timing.hop / 2 > self._timing.window
        return begins_anew(rows, row, self._timing)

    def _if_unusual(self, growth: Growth, mode: BaselineMode) -> list[Event]:
        memory, row = self._memory, growth.last
        if row.time <= memory.quiet_until:
            if memory.shifted_at > -math.inf:
                self._prolong(row.time)
            return []
        if any(row.amplitude < _ABOVE_PEAK * near.peak for near in self._near(mode)):
            return []
        values = (row.frequency, row.damping, row.snr_db)
        return [self._report("growth", mode, growth.first.time, row.time, *values)]

    def _near(self, mode: BaselineMode) -> list[BaselineMode]:
        reach = _SIDEBAND / self._timing.window
        return [
            near for near in self._memory.modes if abs(near.frequency - mode.frequency) <= reach
        ]

    def _conclude(self, mode: BaselineMode) -> list[Event]:
        memory = self._memory
        rows, mode.rows = mode.rows, []
        if rows[0].time <= memory.quiet_until and mode.seen - rows[0].time > self._timing.patience:
            mode.is_known = True  # even if it is too weak or too unsteady to be read
        reading = read_ambient(rows) if self._is_ambient else read(rows, self._timing)
        if reading is None or not (reading.is_confirmed or self._may_trust(mode, reading)):
            return []
        mode.recent = [*mode.recent[1 - RECURRING :], reading]
        mode.is_growing &= reading.grows
        if mode.is_growing:
            self._prolong(reading.time)
        elif reading.start <= memory.shifted_at:
            mode.is_known = True
        elif reading.start <= memory.quiet_until or (mode.is_known and not mode.is_learnt):
            mode.learn(reading)
            if memory.shifted_at == -math.inf:
                mode.peak = max(mode.peak, reading.amplitude)
        elif not mode.is_known and reading.start <= memory.admit_until:
            mode.learn(reading)
        elif not mode.is_known:
            mode.frequency = reading.frequency.value
            return self._if_new(mode)
        elif change := mode.test(reading, self._settings, self._timing.window):
            return [self._report_readings(change, mode, mode)]
        elif reading.start > memory.learn_until:
            mode.samples = []
        elif not any(cusum.is_rising for cusum in mode.cusums or ()):
            mode.learn(reading)
        return []

    def _may_trust(self, mode: BaselineMode, reading: Reading) -> bool:
        """One window is enough to follow a mode of the baseline, but not to find a new one."""
        return mode.is_known or reading.start <= self._memory.quiet_until

    def _if_new(self, mode: BaselineMode) -> list[Event]:
        first, last = mode.recent[0], mode.recent[-1]
        if (
            len(mode.recent) < RECURRING
            or min(reading.snr_db for reading in mode.recent) < _NEW_SNR_DB
            or last.start - first.time > max(self._baseline, 20 * self._timing.patience)
            or any(near.is_known and near.seen > last.start for near in self._near(mode))
        ):
            return []
        gone = [
            old
            for old in self._memory.modes
            if old.is_learnt
            and old.recent[-1].time < mode.recent[1].start
            and abs(old.frequency - mode.frequency) <= _MOVED * abs(old.frequency)
        ]
        old = min(gone, key=lambda old: abs(old.frequency - mode.frequency), default=mode)
        return [self._report_readings("frequency" if gone else "new", mode, old)]

    def _report_readings(self, change: str, mode: BaselineMode, old: BaselineMode) -> Event:
        best = min(mode.recent[1:], key=attrgetter("damping.std"))
        values = (best.frequency.value, best.damping.value, best.snr_db)
        return self._report(change, old, mode.recent[0].start, mode.recent[-1].time, *values)

    def _report(
        self,
        change: str,
        old: BaselineMode,
        start: float,
        time: float,
        frequency: float,
        damping: float,
        snr_db: float,
    ) -> Event:
        usual, old.is_growing = old.usual(), change == "growth"
        self._memory.former = self.modes() or self._memory.former
        self._relearn(time, _SETTLING * (time - start))
        event = Event("shift", self._name, time, time - start, frequency, snr_db, damping=damping)
        return event._replace(change=change, baseline_frequency=usual[0], baseline_damping=usual[1])

    def _prolong(self, time: float) -> None:
        """The change that was reported is still going on, so it is too soon to learn."""
        self._relearn(time, 2 * _SETTLING * self._timing.patience)

    def _relearn(self, time: float, settling: float) -> None:
        memory = self._memory
        memory.shifted_at, memory.learn_until = time, time + self._baseline
        memory.quiet_until = max(memory.quiet_until, time + min(settling, self._baseline))
        for mode in memory.modes:
            mode.forget()
