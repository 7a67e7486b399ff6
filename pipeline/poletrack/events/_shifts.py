"""Detection of shifts: a mode that leaves its baseline, a new mode, or a growing mode.

A reading is one estimate of a mode's frequency and damping, and a round is a set of readings from
about the same time, with at most one for each mode. Each reading is tested against its mode's own
baseline. Each round is tested against a model of how the modes vary together.

A change usually shows in several modes. The first test to confirm it raises the event, and then all
the modes learn a new baseline, so that one change gives one event.
"""

import math
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._baseline import RECURRING, BaselineMode
from poletrack.events._environment import Environment, Round, RoundSample
from poletrack.events._growth import Growth, extend
from poletrack.events._modes import Modes
from poletrack.events._readings import Estimate, Reading
from poletrack.events._records import Row, Timing, without_riders
from poletrack.events._silence import Presence

_NEW_SNR_DB = 22.0
"""The minimum SNR of a new mode, in dB. A weaker mode may have been present in the baseline period
without being detected.
"""
_DEPENDABLE = 1 / 3
"""The minimum fraction of the baseline's rounds of readings in which an ambient mode must appear to
be tested for changes. The rows of a rarer mode may well come from some other source.
"""
_ABOVE_PEAK = 2.0
"""A growing mode is reported only once it reaches this multiple of its maximum amplitude in the
baseline, so that ordinary swells raise no event.
"""
_SETTLING = 2
"""After an event, testing pauses for this multiple of the time that its evidence took to gather,
but for no longer than `baseline`. The modes learn their new state in that pause.
"""


@portable
@dataclass(slots=True)
class ShiftMemory:
    """The state of a `ShiftFinder` that is saved across a restart."""

    quiet_until: float
    """The time until which every reading is added to the baseline, and none is tested."""
    learn_until: float
    """The time until which readings that show no sign of a change are added to the baseline."""
    shifted_at: float = -math.inf
    modes: list[BaselineMode] = field(default_factory=list)
    growths: list[Growth] = field(default_factory=list)
    former: list[tuple[float, float]] = field(default_factory=list)
    """The frequency and damping of each mode in the baseline before the latest event."""
    admit_until: float = -math.inf
    """The time until which unknown modes are learnt instead of being reported as new. It is set
    after a change of settings, since the old settings may not have shown those modes.
    """
    round: Round = field(default_factory=dict)
    """The readings collected so far for the current round, with at most one for each mode."""
    history: RoundSample = field(default_factory=RoundSample)
    environment: Environment | None = None
    lines: dict[int, float] = field(default_factory=dict)
    """For each track that is a machine's line in the latest ambient window, when it became one."""


class ShiftFinder(Resumable):
    """Learn a stream's modes for `baseline` seconds from `start`, and then detect their changes."""

    _STATE = ("_key", "_memory")

    def __init__(self, plan: Plan, start: float, presence: Presence) -> None:
        baseline = plan.analysis.baseline or 0.0
        self._name, self._timing = plan.stream.name, Timing.of(plan)
        self._settings, self._baseline, self._presence = plan.analysis.shift, baseline, presence
        self._key: list[Any] = [*self._timing, baseline, *(plan.analysis.band or ())]
        self._is_ambient = plan.analysis.ambient
        self._key += ["ambient"] * self._is_ambient + ["joint"] * plan.analysis.joint
        self._memory = ShiftMemory(start + baseline, start + baseline)
        self._modes = Modes(self._memory.modes, self._timing, is_ambient=self._is_ambient)

    def resume(self, saved: State, now: float, skipped: float) -> bool:
        """Restore a state that was saved `skipped` seconds ago, and say whether it was usable.

        A state is ignored if the setting `ambient` has changed, since ambient dampings are not
        comparable with those of short windows.
        """
        key = saved["_key"]
        if ("ambient" in key) != self._is_ambient:
            return False
        self._memory = memory = saved["_memory"]
        if key != self._key or skipped:
            for mode in memory.modes:
                mode.rows, mode.track = [], -1
            memory.round, memory.lines = {}, {}
            self._postpone(skipped)
        self._modes = Modes(memory.modes, self._timing, is_ambient=self._is_ambient)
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
        """Return each mode's frequency, with the damping estimates in its baseline."""
        return [(mode.frequency, mode.dampings()) for mode in self._modes]

    @property
    def former_modes(self) -> list[tuple[float, float]]:
        return self._memory.former

    def modes(self) -> list[tuple[float, float]]:
        """Return the baseline frequency and damping of each learnt, regularly detected mode."""
        return sorted(one.usual() for one in self._modes if one.is_learnt and one.is_dependable)

    def is_growing(self, row: Row) -> bool:
        """Say whether the row belongs to a growing mode, reported yet or not."""
        growths = (one for one in self._memory.growths if one.count >= RECURRING)
        is_on = any(one.last.time == row.time and one.last.track == row.track for one in growths)
        return is_on or any(one.is_growing and one.track == row.track for one in self._modes.active)

    def accept(self, tracks: set[int]) -> None:
        """Keep the modes on these `tracks` from being reported as new modes.

        Another detector has already raised an event for them.
        """
        for mode in self._modes.active if tracks else ():
            mode.is_known |= mode.track in tracks

    def push(self, rows: list[Row]) -> list[Event]:
        """Process the rows of one window, and return the events that they confirm."""
        events = self.wait(rows[0].time)
        if self._is_ambient:  # A machine's lines move with its speed, and say nothing of damage.
            for line in (row for row in rows if row.damping == 0):
                if any(mode.is_known and self._modes.is_at(mode, line) for mode in self._modes):
                    events += self._presence.hear(line)
            self._modes.note_lines(rows := without_riders(rows), self._memory.lines)
            rows = [row for row in rows if row.damping]
        for mode, row in self._modes.match(rows):
            events += self._take(mode, row)
        return events

    def wait(self, now: float) -> list[Event]:
        """Return the events that are confirmed once all rows before the time `now` have arrived."""
        events = self._advance(now) if self._modes.active else []
        has_shifted = self._memory.shifted_at > -math.inf
        learnt_at = -math.inf if has_shifted else self._memory.quiet_until
        return events + self._presence.check(now, learnt_at)

    def interrupt(self, skipped: float) -> list[Event]:
        """Finish the readings in progress at a gap, and return the events that they confirm.

        The gap's `skipped` seconds do not count towards the baseline period.
        """
        events = self._advance(math.inf)
        self._postpone(skipped)
        return events

    def _postpone(self, seconds: float) -> None:
        self._presence.postpone(seconds)
        self._memory.admit_until += seconds
        self._memory.quiet_until += seconds
        self._memory.learn_until += seconds

    def _advance(self, now: float) -> list[Event]:
        events = []
        for mode in self._modes.finished(now):
            events += self._conclude(mode)
            if not self._modes.active:
                events += self._end_round(mode.seen)
        return events

    def _take(self, mode: BaselineMode, row: Row) -> list[Event]:
        events = self._conclude(mode) if self._modes.is_complete(mode, row) else []
        self._modes.add(mode, row)
        if mode.is_known:
            events += self._presence.hear(row)
        growth = extend(self._memory.growths, mode.rows[-1], self._timing)
        if growth and growth.is_sustained(self._timing):
            events += self._if_unusual(growth, mode)
        return events

    def _if_unusual(self, growth: Growth, mode: BaselineMode) -> list[Event]:
        memory, row = self._memory, growth.last
        if row.time <= memory.quiet_until:
            if memory.shifted_at > -math.inf:
                self._prolong(row.time)
            return []
        if any(row.amplitude < _ABOVE_PEAK * near.peak for near in self._modes.neighbours(mode)):
            return []
        values = (row.frequency, row.damping, row.snr_db)
        return [self._report("growth", mode, growth.first.time, row.time, *values)]

    def _conclude(self, mode: BaselineMode) -> list[Event]:
        memory, start = self._memory, mode.rows[0].time
        if start <= memory.quiet_until and mode.seen - start > self._timing.patience:
            mode.is_known = True  # even if it is too weak or too unsteady to be read
        reading = self._modes.read(mode)
        if reading is None or not (reading.is_confirmed or self._may_trust(mode, reading)):
            return []
        events = self._end_round(reading.time) if mode.number in memory.round else []
        self._modes.follow(mode, reading)
        events += self._judge(mode, reading)
        frequency, std = abs(reading.frequency.value), reading.frequency.std
        if mode.is_known and reading.start > memory.shifted_at and frequency > 0:
            memory.round[mode.number] = Estimate(math.log(frequency), std / frequency)
        return events

    def _may_trust(self, mode: BaselineMode, reading: Reading) -> bool:
        """Say whether a reading that comes from a single window may be used.

        One window is enough to follow a mode of the baseline, but not to establish a new mode.
        """
        is_expected = mode.is_known or reading.start <= self._memory.quiet_until
        return is_expected and not self._modes.is_skirt(mode, reading)

    def _judge(self, mode: BaselineMode, reading: Reading) -> list[Event]:
        """Add a reading to its mode's baseline, or test it against that, and return any event."""
        memory = self._memory
        mode.is_growing &= reading.grows
        if reading.start > memory.quiet_until:
            mode.borrow_drift(self._modes)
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
        elif not mode.is_judged:
            return []
        elif not mode.is_known:
            return self._if_new(mode)
        elif change := mode.test(reading, self._settings, self._timing.window):
            return [self._report_readings(change, mode)]
        elif reading.start > memory.learn_until:
            mode.samples = []
        elif not any(cusum.is_rising for cusum in mode.cusums or ()):
            mode.learn(reading)
        return []

    def _end_round(self, now: float) -> list[Event]:
        """Process the latest set of simultaneous readings of the modes, and return any shift event.

        During the baseline, the set is used to learn how the modes' frequencies vary together.
        Afterwards it is tested against that model.
        """
        memory = self._memory
        readings, memory.round = memory.round, {}
        if not readings:
            return []
        if memory.environment is None:
            self._learn_round(readings, now)
        elif now <= memory.quiet_until:
            memory.environment.settle(readings)
        elif departure := memory.environment.test(readings, self._settings.frequency):
            for mode in (one for one in self._modes if one.number == departure.number):
                event = self._report_readings("frequency", mode)
                frequency = math.copysign(math.exp(readings[mode.number].value), mode.frequency)
                expected = departure.expected * frequency
                return [event._replace(frequency=frequency, baseline_frequency=expected)]
        return []

    def _learn_round(self, readings: Round, now: float) -> None:
        memory, history = self._memory, self._memory.history
        if now <= memory.learn_until:
            history.add(readings)
            if self._is_ambient and memory.shifted_at == -math.inf:
                for mode in self._modes:
                    mode.is_dependable = mode.learnt >= _DEPENDABLE * history.count
        elif history.rounds:
            numbers = [mode.number for mode in self._modes if mode.is_judged]
            memory.environment = Environment.learnt(history.rounds, numbers)
            memory.history = RoundSample()

    def _if_new(self, mode: BaselineMode) -> list[Event]:
        """Return the event for a mode that is not in the baseline, once it has recurred strongly.

        If it proves to be a baseline mode that has moved, it is tested against that mode's baseline
        instead of being reported as new.
        """
        first, last = mode.recent[0], mode.recent[-1]
        neighbours = self._modes.neighbours(mode)
        if (
            len(mode.recent) < RECURRING
            or min(reading.snr_db for reading in mode.recent) < _NEW_SNR_DB
            or last.start - first.time > max(self._baseline, 20 * self._timing.patience)
            or any(near.is_known and near.seen > last.start for near in neighbours)
        ):
            return []
        if not self._modes.merge_with_origin(mode):
            return [self._report_readings("new", mode)]
        *_, change = (mode.test(one, self._settings, self._timing.window) for one in mode.recent)
        return [self._report_readings(change, mode)] if change else []

    def _report_readings(self, change: str, mode: BaselineMode) -> Event:
        best = min(mode.recent[1:] or mode.recent, key=attrgetter("damping.std"))
        values = (best.frequency.value, best.damping.value, best.snr_db)
        return self._report(change, mode, mode.recent[0].start, mode.recent[-1].time, *values)

    def _report(
        self,
        change: str,
        mode: BaselineMode,
        start: float,
        time: float,
        frequency: float,
        damping: float,
        snr_db: float,
    ) -> Event:
        usual, mode.is_growing = mode.usual(), change == "growth"
        self._memory.former = self.modes() or self._memory.former
        self._relearn(time, _SETTLING * (time - start))
        event = Event("shift", self._name, time, time - start, frequency, snr_db, damping=damping)
        return event._replace(change=change, baseline_frequency=usual[0], baseline_damping=usual[1])

    def _prolong(self, time: float) -> None:
        """Start learning the baseline again after a shift, since the mode is still changing."""
        self._relearn(time, 2 * _SETTLING * self._timing.patience)

    def _relearn(self, time: float, settling: float) -> None:
        memory = self._memory
        memory.shifted_at, memory.learn_until = time, time + self._baseline
        memory.quiet_until = max(memory.quiet_until, time + min(settling, self._baseline))
        memory.round, memory.history = {}, RoundSample()
        for mode in self._modes:
            mode.forget()
        if memory.environment:
            memory.environment.forget()
