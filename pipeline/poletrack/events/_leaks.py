"""Detection of leaks, by comparing the damping of a pipe's harmonics with that of the intact pipe.

A reading is one estimate of a harmonic's frequency and damping. Each ring-down gives a reading of
each harmonic. With `ambient`, each window length gives one. In the names here, "sound" means the
state of the pipe without a leak.
"""

import math
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._cusum import Cusum
from poletrack.events._leak_fit import Change, Diagnosis, diagnose
from poletrack.events._readings import Estimate, Reading, begins_anew, read, read_ambient
from poletrack.events._records import Row, Timing

_RECENT, _RECENT_AMBIENT = 6, 8
"""The number of latest readings from which a change of damping is measured: for ring-downs, and for
ambient windows, which are less precise.
"""
_REVISITS = (11, 16, 24, 32)
"""The numbers of ambient readings at which a change is diagnosed again, if it has no certain
position yet. Ambient readings are imprecise, so more of them may locate the leak.
"""
_LEAST_LEARNT, _MOST_LEARNT = 4, 64
"""The minimum number of readings needed to use a harmonic, and the maximum kept as its baseline."""
_SURE = 5.0
"""The significance threshold in standard deviations, both for a change of damping and for the
damping of a ring-down that is to be used.
"""
_NEEDED, _MOST_HARMONICS = 3, 8
"""The number of lowest harmonics that must be measured to look for leaks, and the maximum number
that are used. Higher harmonics help to tell a leak from more flow, but are optional.
"""
_REACH = 0.12
"""The maximum relative difference between a harmonic's measured frequency and the frequency that
the pipe's `length` and `wave_speed` predict, which are known only roughly.
"""


@portable
@dataclass(slots=True, eq=False)
class _Harmonic:
    """The baseline and the latest readings of one harmonic of a pipe."""

    rows: list[Row] = field(default_factory=list)
    """The rows collected so far for the harmonic's next reading."""
    recent: list[Reading] = field(default_factory=list)
    sound: list[Estimate] = field(default_factory=list)
    """The harmonic's damping estimates from when the pipe had no leak."""
    reported: list[Estimate] = field(default_factory=list)
    """The damping estimates after the last change, or none if that change has gone away."""
    frequencies: list[Estimate] = field(default_factory=list)
    """The harmonic's frequency estimates from when the pipe had no leak."""


@portable
@dataclass(slots=True)
class LeakMemory:
    """The state of a `LeakFinder` that is saved across a restart."""

    learn_until: float
    harmonics: list[_Harmonic]
    is_placed: bool = True
    """Whether the last change was diagnosed as a leak with a position. It starts as true."""
    revisit_at: int = 0
    """The number of readings at which the last change will be diagnosed again, or 0 for never."""


class LeakFinder(Resumable):
    """Learn an intact pipe's damping for `baseline` seconds from `start`, and then detect leaks.

    The baseline is normally kept after a change of damping, since extra flow may hide a leak that
    can be located once the flow has fallen again. It is replaced only if a leak is located best by
    comparison with the damping after an earlier change that had another cause. A leak that grows is
    reported again, with its whole area.
    """

    _STATE = ("_frequencies", "_memory")

    def __init__(self, plan: Plan, start: float) -> None:
        pipe, baseline = plan.analysis.pipe, plan.analysis.baseline
        assert pipe and baseline  # noqa: PT018
        self._name, self._timing, self._pipe = plan.stream.name, Timing.of(plan), pipe
        self._tolerance, self._is_ambient = plan.analysis.shift.damping, plan.analysis.ambient
        self._recent = _RECENT_AMBIENT if self._is_ambient else _RECENT
        self._frequencies = [pipe.harmonic(number) for number in range(_MOST_HARMONICS)]
        self._memory = LeakMemory(start + baseline, [_Harmonic() for _ in self._frequencies])
        self.diagnoses: list[tuple[Event, Diagnosis]] = []
        """The events from the latest call of `push`, each with the diagnosis behind it."""

    def resume(self, saved: State, skipped: float) -> bool:
        """Restore a state that was saved `skipped` seconds ago, and say whether it was usable.

        A state is ignored if it was saved for a pipe whose harmonics have different frequencies.
        """
        first = saved["_frequencies"][:_NEEDED], self._frequencies[:_NEEDED]
        if not np.allclose(*first, rtol=_REACH, atol=0):
            return False
        self._memory = memory = saved["_memory"]
        memory.harmonics += [_Harmonic() for _ in self._frequencies[len(memory.harmonics) :]]
        if skipped:
            self.interrupt(skipped)
        return True

    def adopt(self, modes: list[tuple[float, list[Estimate]]], now: float) -> None:
        """Take the intact pipe's damping from the baseline that was learnt for detecting shifts.

        `modes` holds each mode's frequency and damping estimates. If they include all the harmonics
        needed to look for leaks, learning ends at the time `now`.
        """
        for frequency, harmonic in zip(self._expected(), self._memory.harmonics, strict=True):
            near = (dampings for at, dampings in modes if self._is_near(at, frequency))
            harmonic.sound = harmonic.sound or max(near, key=len, default=[])
        if not self._unheard():
            self._memory.learn_until = now

    @property
    def is_leaking(self) -> bool:
        return self._memory.is_placed and bool(self._memory.harmonics[0].reported)

    def warning(self, now: float) -> str:
        """Return a warning if the baseline lacks a harmonic needed to find leaks, or else ""."""
        if now <= self._memory.learn_until or not (unheard := self._unheard()):
            return ""
        places = " or ".join(f"{frequency:.3g}" for frequency in unheard)
        if self._is_ambient:
            return (
                f"too few modes at {places} Hz to look for leaks: "
                "check that `window` is long enough, and that the [pipe] settings are right"
            )
        return (
            f"too few ring-downs at {places} Hz to look for leaks: "
            "check that the pulses excite the pipe, and that the [pipe] settings are right"
        )

    def _unheard(self) -> list[float]:
        pairs = zip(self._frequencies[:_NEEDED], self._memory.harmonics, strict=False)
        return [frequency for frequency, one in pairs if len(one.sound) < _LEAST_LEARNT]

    def interrupt(self, skipped: float) -> None:
        self._memory.learn_until += skipped
        for harmonic in self._memory.harmonics:
            harmonic.rows = []
            if skipped < 0:  # The clock has been set back.
                harmonic.recent = []

    def push(self, windows: list[list[Row]]) -> list[Event]:
        self.diagnoses = []
        for rows in windows:
            has_news, now = False, rows[0].time
            rows = [row for row in rows if row.damping or not self._is_ambient]
            for frequency, harmonic in zip(self._expected(), self._memory.harmonics, strict=True):
                near = (row for row in rows if self._is_near(row.frequency, frequency))
                row = max(near, key=lambda row: row.snr_db, default=None)
                if harmonic.rows and self._is_over(harmonic.rows, row, now):
                    has_news |= self._conclude(harmonic)
                harmonic.rows += [row.without_shape()] if row else []
            self.diagnoses += self._judge(now) if has_news else []
        return [event for event, _ in self.diagnoses]

    def _expected(self) -> list[float]:
        """Return the frequency at which each of the pipe's harmonics is looked for, in Hz.

        The lowest three are predicted from the settings. The higher ones are also corrected by the
        measured frequency of the second harmonic, which shows the true wave speed.
        """
        second = self._memory.harmonics[1].frequencies
        scale = second[-1].value / self._frequencies[1] if second else 1.0
        return [*self._frequencies[:_NEEDED], *(scale * x for x in self._frequencies[_NEEDED:])]

    def _is_near(self, frequency: float, expected: float) -> bool:
        spacing = self._frequencies[1] - self._frequencies[0]
        return abs(frequency - expected) < min(_REACH * expected, 0.4 * spacing)

    def _is_over(self, rows: list[Row], row: Row | None, now: float) -> bool:
        if self._is_ambient:
            return self._timing.slot(now) > self._timing.slot(rows[0].time)
        is_late = now - rows[-1].time > self._timing.patience
        return is_late or bool(row and begins_anew(rows, row, self._timing))

    def _conclude(self, harmonic: _Harmonic) -> bool:
        """Combine a harmonic's rows into a reading, and say whether to test it for a leak.

        The result is false if the reading is unusable, or if it was added to the baseline.
        """
        rows, harmonic.rows = harmonic.rows, []
        reading = read_ambient(rows) if self._is_ambient else read(rows, self._timing)
        if not reading or (reading.damping.value < _SURE * reading.damping.std) > self._is_ambient:
            return False
        is_late = (
            len(harmonic.sound) < _LEAST_LEARNT and harmonic in self._memory.harmonics[:_NEEDED]
        )
        if reading.start <= self._memory.learn_until or is_late:
            harmonic.sound = [*harmonic.sound[1 - _MOST_LEARNT :], reading.damping]
            harmonic.frequencies = [*harmonic.frequencies[1 - _MOST_LEARNT :], reading.frequency]
            return False
        harmonic.recent = [*harmonic.recent[1 - _REVISITS[-1] :], reading]
        return True

    def _judge(self, now: float) -> list[tuple[Event, Diagnosis]]:
        """Return the leak event for a new change of damping, if there is one, with its diagnosis.

        The previous change is reported again if further readings have given the leak's position.
        """
        memory, needed = self._memory, self._memory.harmonics[:_NEEDED]
        count = min(len(one.recent) for one in needed)
        if count < self._recent:
            return []
        is_new = any(self._has_left(one, one.reported or one.sound) for one in needed)
        if not (is_new or 0 < memory.revisit_at <= count):
            return []
        count = self._recent if is_new else count
        since = min(one.recent[-count].start for one in needed) - self._timing.window / 2
        for one in memory.harmonics:
            one.recent = [reading for reading in one.recent[-count:] if reading.start >= since]
        heard = {
            number: one
            for number, one in enumerate(memory.harmonics)
            if min(len(one.sound), len(one.recent)) >= _LEAST_LEARNT
        }
        is_changed = not is_new or any(self._has_left(one, one.sound) for one in needed)
        found = self._diagnose(heard, may_build_on_last=is_new) if is_changed else None
        is_placed = bool(found and found.verdict.is_placed)
        is_sure = bool(
            found and is_placed and (self._pipe.is_symmetric or not found.verdict.change)
        )
        is_news = is_new or is_sure or (is_placed and not memory.is_placed)
        events = [(self._event(found, heard, now), found)] if found and is_news else []
        memory.is_placed = is_placed or (memory.is_placed and not is_new)
        later = (more for more in _REVISITS if more > count)
        memory.revisit_at = next(later, 0) if found and self._is_ambient and not is_sure else 0
        for one in memory.harmonics:
            one.reported = [reading.damping for reading in one.recent] if is_changed else []
            one.recent = one.recent if memory.revisit_at else []
        return events

    def _diagnose(
        self, heard: dict[int, _Harmonic], *, may_build_on_last: bool
    ) -> Diagnosis | None:
        """Find the cause of a rise in the pipe's damping, or return None if no damping has risen.

        The rise is measured from the intact pipe's baseline. An earlier change with another cause
        may mask a leak, so with `may_build_on_last` the rise since that change is diagnosed too. If
        this locates a leak better, the damping after the earlier change becomes the baseline.
        """
        attempts = [{number: one.sound for number, one in heard.items()}]
        if may_build_on_last and not self._memory.is_placed and heard[0].reported:
            attempts.append({k: x.reported for k, x in heard.items() if len(x.reported) > 1})
        changes = [_change(heard, before) for before in attempts]
        found = [diagnose(self._pipe, one) if _has_risen(one) else None for one in changes]
        placed = [one for one in found if one and one.verdict.is_placed]
        best = min(placed, key=lambda one: one.verdict.position_std, default=found[0])
        if best and best is not found[0]:
            for harmonic in heard.values():
                harmonic.sound = harmonic.reported or harmonic.sound
        return best

    def _event(self, diagnosis: Diagnosis, heard: dict[int, _Harmonic], now: float) -> Event:
        """Return the leak event, with the values of the harmonic whose damping rose most."""
        measured = diagnosis.measured
        most = int(measured.extra.argmax())
        first, *_, last = heard[measured.numbers[most]].recent
        event = Event("leak", self._name, now, now - first.start, last.frequency.value, last.snr_db)
        before, extra = float(measured.sound[most]), float(measured.extra[most])
        verdict = diagnosis.verdict._asdict()
        return event._replace(damping=before + extra, baseline_damping=before, **verdict)

    def _has_left(self, harmonic: _Harmonic, before: list[Estimate]) -> bool:
        """Say whether the harmonic's latest dampings differ from the estimates in `before`.

        The difference must be significant, exceed the tolerance, and show in every one of the
        latest readings. With `ambient`, one reading other than the first may disagree.
        """
        dampings = [reading.damping for reading in harmonic.recent[-self._recent :]]
        new, old = _level(dampings), _level(before)
        change = new.value - old.value
        if abs(change) <= max(self._tolerance * old.value, _SURE * math.hypot(new.std, old.std)):
            return False
        are_new = [(value - old.value) / change > 0.5 for value, _ in dampings]
        return are_new[0] and are_new.count(False) <= self._is_ambient


def _change(heard: dict[int, _Harmonic], before: dict[int, list[Estimate]]) -> Change:
    lines = []
    for number, dampings in before.items():
        recent, frequencies = heard[number].recent, heard[number].frequencies
        new, old = _level([reading.damping for reading in recent]), _level(dampings)
        frequency = _level([reading.frequency for reading in recent])
        former = _level(frequencies) if frequencies else Estimate(frequency.value, frequency.value)
        move = (
            frequency.value / former.value - 1,
            math.hypot(frequency.std, former.std) / former.value,
        )
        extra = new.value - old.value, max(math.hypot(new.std, old.std), 1e-9 * old.value)
        lines.append((number, frequency.value, *move, old.value, *extra))
    return Change(*map(np.array, zip(*lines, strict=True)))


def _has_risen(change: Change) -> bool:
    return bool((change.extra > np.maximum(3 * change.stds, -0.2 * change.extra.min())).any())


def _level(samples: list[Estimate]) -> Estimate:
    """Return the median of the estimates, with a standard error from their observed scatter."""
    learnt = Cusum.learnt(samples)
    scatter = max(learnt.scatter, learnt.understatement * median(std for _, std in samples))
    return Estimate(learnt.value, scatter / math.sqrt(len(samples)))
