"""Shifts: a mode leaves its baseline, a new one appears, or one grows.

A change usually shows in several modes. The first to be sure of it raises the event, and then all
of them learn their baseline again, so that one change is one event.
"""

import math
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from pydantic import TypeAdapter

from poletrack.events._baseline import RECURRING, Mode
from poletrack.events._growth import Growth, extend
from poletrack.events._readings import Estimate, Reading, begins_anew, read, read_ambient
from poletrack.events._records import Row, Timing
from poletrack.events._silence import Presence
from poletrack.stream import Plan
from poletrack.tables import Event

_FORMAT = 1
"""Of the saved state."""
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


@dataclass(slots=True)
class _State:
    quiet_until: float
    """Until then, every reading joins the baseline and none is tested."""
    learn_until: float
    """Until then, readings that pass join it too."""
    shifted_at: float = -math.inf
    modes: list[Mode] = field(default_factory=list)
    growths: list[Growth] = field(default_factory=list)
    former: list[tuple[float, float]] = field(default_factory=list)
    """The baseline's modes before the latest event."""
    admit_until: float = -math.inf
    """Until then, a mode that is not known may be one that other settings did not show."""


_PLAIN = TypeAdapter(_State)


class ShiftFinder:
    """Learn the modes of one stream for its `baseline` from `start`, and then watch them."""

    def __init__(self, plan: Plan, start: float, presence: Presence) -> None:
        baseline = plan.analysis.baseline or 0.0
        self._name, self._timing = plan.stream.name, Timing.of(plan)
        self._settings, self._baseline, self._presence = plan.analysis.shift, baseline, presence
        self._key: list[Any] = [_FORMAT, *self._timing, baseline, *(plan.analysis.band or ())]
        self._is_ambient = plan.analysis.ambient
        self._key += ["ambient"] * self._is_ambient + ["joint"] * plan.analysis.joint
        self._state = _State(start + baseline, start + baseline)
        self._active: list[Mode] = []  # with a reading in progress, by their latest row

    def state(self) -> dict[str, Any]:
        return {"key": self._key, "memory": _PLAIN.dump_python(self._state, by_alias=True)}

    def restore(self, saved: dict[str, Any], now: float, skipped: float) -> bool:
        """Go on `skipped` seconds after a state, unless its dampings meant something else."""
        key = list(saved["key"])
        if key[0] != _FORMAT or ("ambient" in key) != self._is_ambient:
            return False
        self._state = state = _PLAIN.validate_python(saved["memory"])
        active = [mode for mode in state.modes if mode.rows]
        if key == self._key and not skipped:
            self._active = sorted(active, key=lambda mode: (mode.seen, -mode.rows[-1].snr_db))
            return True
        for mode in active:
            mode.rows = []
        self._postpone(skipped)
        if skipped < 0:  # The clock has been set back.
            state.shifted_at, state.growths = state.shifted_at + skipped, []
            for mode in state.modes:
                mode.move(skipped)
        if key != self._key:
            state.admit_until = now + self._baseline
            state.quiet_until = min(state.quiet_until, state.admit_until)
        return True

    def is_learning(self, now: float) -> bool:
        return now <= self._state.quiet_until

    def dampings(self) -> list[tuple[float, list[Estimate]]]:
        """The frequency of each mode of the baseline, and the dampings that it has learnt."""
        return [(mode.frequency, mode.dampings()) for mode in self._state.modes]

    @property
    def former_modes(self) -> list[tuple[float, float]]:
        return self._state.former

    def modes(self) -> list[tuple[float, float]]:
        """The usual frequency and damping of each mode that has been learnt."""
        return sorted(mode.usual() for mode in self._state.modes if mode.is_learnt)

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
        has_shifted = self._state.shifted_at > -math.inf
        return self._presence.check(now, -math.inf if has_shifted else self._state.quiet_until)

    def _postpone(self, seconds: float) -> None:
        self._presence.postpone(seconds)
        self._state.admit_until += seconds
        self._state.quiet_until += seconds
        self._state.learn_until += seconds

    def _advance(self, now: float) -> list[Event]:
        events = []
        while self._active and self._active[0].seen < now - self._timing.patience:
            mode = self._active.pop(0)
            events += self._conclude(mode)
            if not mode.recent and not mode.is_known:
                self._state.modes.remove(mode)
        return events

    def _mode_of(self, row: Row) -> Mode | None:
        """The mode at `row`, unless a louder row of this window has taken it."""
        modes = self._state.modes
        mode = min(modes, key=lambda mode: abs(mode.frequency - row.frequency), default=None)
        reach = 1 / self._timing.window + self._is_ambient * row.damping / (3 * math.pi)
        if mode and abs(mode.frequency - row.frequency) <= reach:
            return mode if mode.seen < row.time else None
        if len(modes) == _MOST_MODES:
            idle = [mode for mode in modes if not mode.rows]
            if not idle:
                return None
            modes.remove(min(idle, key=attrgetter("is_learnt", "seen")))
        modes.append(Mode(row.frequency, row.time))
        return modes[-1]

    def _take(self, mode: Mode, row: Row) -> list[Event]:
        events = []
        if mode.rows:
            self._active.remove(mode)
            if self._begins_anew(mode.rows, row):
                events += self._conclude(mode)
        self._active.append(mode)
        mode.rows.append(row)
        mode.seen = row.time
        if mode.is_known:
            is_learning = row.time <= max(self._state.learn_until, self._state.admit_until)
            events += self._presence.hear(row, is_learning=is_learning)
        growth = extend(self._state.growths, row, self._timing)
        if growth and growth.is_sustained(self._timing):
            events += self._if_unusual(growth, mode)
        return events

    def _begins_anew(self, rows: list[Row], row: Row) -> bool:
        if self._is_ambient:
            return row.time - rows[0].time + self._timing.hop / 2 > self._timing.window
        return begins_anew(rows, row, self._timing)

    def _if_unusual(self, growth: Growth, mode: Mode) -> list[Event]:
        state, row = self._state, growth.last
        if row.time <= state.quiet_until:
            if state.shifted_at > -math.inf:
                self._prolong(row.time)
            return []
        if any(row.amplitude < _ABOVE_PEAK * near.peak for near in self._near(mode)):
            return []
        values = (row.frequency, row.damping, row.snr_db)
        return [self._report("growth", mode, growth.first.time, row.time, *values)]

    def _near(self, mode: Mode) -> list[Mode]:
        reach = _SIDEBAND / self._timing.window
        return [near for near in self._state.modes if abs(near.frequency - mode.frequency) <= reach]

    def _conclude(self, mode: Mode) -> list[Event]:
        state = self._state
        rows, mode.rows = mode.rows, []
        if rows[0].time <= state.quiet_until and mode.seen - rows[0].time > self._timing.patience:
            mode.is_known = True  # even if it is too weak or too unsteady to be read
        reading = read_ambient(rows) if self._is_ambient else read(rows, self._timing)
        if reading is None or not (reading.is_confirmed or self._may_trust(mode, reading)):
            return []
        mode.recent = [*mode.recent[1 - RECURRING :], reading]
        mode.is_growing &= reading.grows
        if mode.is_growing:
            self._prolong(reading.time)
        elif reading.start <= state.shifted_at:
            mode.is_known = True
        elif reading.start <= state.quiet_until or (mode.is_known and not mode.is_learnt):
            mode.learn(reading)
            if state.shifted_at == -math.inf:
                mode.peak = max(mode.peak, reading.amplitude)
        elif not mode.is_known and reading.start <= state.admit_until:
            mode.learn(reading)
        elif not mode.is_known:
            mode.frequency = reading.frequency.value
            return self._if_new(mode)
        elif change := mode.test(reading, self._settings, self._timing.window):
            return [self._report_readings(change, mode, mode)]
        elif reading.start > state.learn_until:
            mode.samples = []
        elif not any(cusum.is_rising for cusum in mode.cusums or ()):
            mode.learn(reading)
        return []

    def _may_trust(self, mode: Mode, reading: Reading) -> bool:
        """One window is enough to follow a mode of the baseline, but not to find a new one."""
        return mode.is_known or reading.start <= self._state.quiet_until

    def _if_new(self, mode: Mode) -> list[Event]:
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
            for old in self._state.modes
            if old.is_learnt
            and old.recent[-1].time < mode.recent[1].start
            and abs(old.frequency - mode.frequency) <= _MOVED * abs(old.frequency)
        ]
        old = min(gone, key=lambda old: abs(old.frequency - mode.frequency), default=mode)
        return [self._report_readings("frequency" if gone else "new", mode, old)]

    def _report_readings(self, change: str, mode: Mode, old: Mode) -> Event:
        best = min(mode.recent[1:], key=attrgetter("damping.std"))
        values = (best.frequency.value, best.damping.value, best.snr_db)
        return self._report(change, old, mode.recent[0].start, mode.recent[-1].time, *values)

    def _report(
        self,
        change: str,
        old: Mode,
        start: float,
        time: float,
        frequency: float,
        damping: float,
        snr_db: float,
    ) -> Event:
        usual, old.is_growing = old.usual(), change == "growth"
        self._state.former = self.modes() or self._state.former
        self._relearn(time, _SETTLING * (time - start))
        event = Event("shift", self._name, time, time - start, frequency, snr_db, damping=damping)
        return event._replace(change=change, baseline_frequency=usual[0], baseline_damping=usual[1])

    def _prolong(self, time: float) -> None:
        """The change that was reported is still going on, so it is too soon to learn."""
        self._relearn(time, 2 * _SETTLING * self._timing.patience)

    def _relearn(self, time: float, settling: float) -> None:
        state = self._state
        state.shifted_at, state.learn_until = time, time + self._baseline
        state.quiet_until = max(state.quiet_until, time + min(settling, self._baseline))
        for mode in state.modes:
            mode.forget()
