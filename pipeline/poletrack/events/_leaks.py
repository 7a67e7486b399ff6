"""Leaks: the damping of a pipe's harmonics in each ring-down, against that when it was sound."""

from dataclasses import dataclass, field

import numpy as np

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._cusum import Cusum
from poletrack.events._leak_fit import fit_leak
from poletrack.events._readings import Estimate, Reading, begins_anew, read
from poletrack.events._records import Row, Timing

_RECENT = 6
"""The ring-downs that measure a change."""
_LEAST_LEARNT, _MOST_LEARNT = 4, 64
_SURE = 5.0
"""Standard deviations of a change."""
_REACH = 0.12
"""The share of its frequency by which a harmonic may be off that of the pipe's settings."""


@portable
@dataclass(slots=True)
class _Harmonic:
    rows: list[Row] = field(default_factory=list)
    """Those of the ring-down in progress."""
    recent: list[Reading] = field(default_factory=list)
    sound: list[Estimate] = field(default_factory=list)
    """The dampings without a leak."""
    reported: list[Estimate] = field(default_factory=list)
    """Those of the leak that was last reported, if it is still there."""


@portable
@dataclass(slots=True)
class LeakMemory:
    learn_until: float
    harmonics: list[_Harmonic]


class LeakFinder(Resumable):
    """Learn a sound pipe for `baseline` seconds from `start`, and then watch it.

    A change that is no placed leak becomes the sound state. A leak does not, so one that grows is
    reported again, with its whole area.
    """

    _STATE = ("_frequencies", "_memory")

    def __init__(self, plan: Plan, start: float) -> None:
        pipe, baseline = plan.analysis.pipe, plan.analysis.baseline
        assert pipe and baseline  # noqa: PT018
        self._name, self._timing, self._pipe = plan.stream.name, Timing.of(plan), pipe
        self._tolerance, self._frequencies = plan.analysis.shift.damping, pipe.harmonics
        self._memory = LeakMemory(start + baseline, [_Harmonic() for _ in pipe.harmonics])

    def resume(self, saved: State, skipped: float) -> bool:
        """Go on `skipped` seconds after a state, unless that is of a pipe with other harmonics."""
        if not np.allclose(saved["_frequencies"], self._frequencies, rtol=_REACH, atol=0):
            return False
        self._memory = saved["_memory"]
        if skipped:
            self.interrupt(skipped)
        return True

    def adopt(self, modes: list[tuple[float, list[Estimate]]], now: float) -> None:
        """Take the sound state from the frequencies and dampings of a baseline, if it has them."""
        for frequency, harmonic in zip(self._frequencies, self._memory.harmonics, strict=True):
            near = (dampings for at, dampings in modes if abs(at / frequency - 1) < _REACH)
            harmonic.sound = harmonic.sound or max(near, key=len, default=[])
        if not self._unheard():
            self._memory.learn_until = now

    @property
    def is_leaking(self) -> bool:
        return bool(self._memory.harmonics[0].reported)

    def warning(self, now: float) -> str:
        if now <= self._memory.learn_until or not (unheard := self._unheard()):
            return ""
        places = " or ".join(f"{frequency:.3g}" for frequency in unheard)
        return f"too few ring-downs at {places} Hz to look for leaks: check the pulses and [pipe]"

    def _unheard(self) -> list[float]:
        pairs = zip(self._frequencies, self._memory.harmonics, strict=True)
        return [frequency for frequency, one in pairs if len(one.sound) < _LEAST_LEARNT]

    def interrupt(self, skipped: float) -> None:
        self._memory.learn_until += skipped
        for harmonic in self._memory.harmonics:
            harmonic.rows = []
            if skipped < 0:  # The clock has been set back.
                harmonic.recent = []

    def push(self, windows: list[list[Row]]) -> list[Event]:
        events = []
        for rows in windows:
            has_news = False
            for frequency, harmonic in zip(self._frequencies, self._memory.harmonics, strict=True):
                near = (row for row in rows if abs(row.frequency / frequency - 1) < _REACH)
                row = max(near, key=lambda row: row.snr_db, default=None)
                if harmonic.rows and self._is_over(harmonic.rows, row, rows[0].time):
                    has_news |= self._conclude(harmonic)
                harmonic.rows += [row] if row else []
            events += self._judge(rows[0].time) if has_news else []
        return events

    def _is_over(self, rows: list[Row], row: Row | None, now: float) -> bool:
        is_late = now - rows[-1].time > self._timing.patience
        return is_late or bool(row and begins_anew(rows, row, self._timing))

    def _conclude(self, harmonic: _Harmonic) -> bool:
        """Take the reading of its ring-down, and say whether that is one to judge."""
        reading, harmonic.rows = read(harmonic.rows, self._timing), []
        if not reading or reading.damping.value < _SURE * reading.damping.std:
            return False
        if reading.start <= self._memory.learn_until or len(harmonic.sound) < _LEAST_LEARNT:
            harmonic.sound = [*harmonic.sound[1 - _MOST_LEARNT :], reading.damping]
            return False
        harmonic.recent = [*harmonic.recent[1 - _RECENT :], reading]
        return True

    def _judge(self, now: float) -> list[Event]:
        every = self._memory.harmonics
        if min(len(one.recent) for one in every) < _RECENT:
            return []
        if not any(self._has_left(one, one.reported or one.sound) for one in every):
            return []
        dampings = [[reading.damping for reading in one.recent] for one in every]
        (new, new_stds), (old, old_stds) = map(_levels, (dampings, [one.sound for one in every]))
        is_leaking = any(self._has_left(one, one.sound) for one in every)
        leak = is_leaking and fit_leak(self._pipe, new - old, np.hypot(new_stds, old_stds))
        most = int((new - old).argmax())
        first, last = every[most].recent[0], every[most].recent[-1]
        for one, latest in zip(every, dampings, strict=True):
            one.recent = []
            if leak and leak.change != "or_friction":
                one.reported = latest
            else:
                one.sound, one.reported = latest, []
        if not leak:
            return []
        event = Event("leak", self._name, now, now - first.start, last.frequency.value, last.snr_db)
        return [event._replace(damping=new[most], baseline_damping=old[most], **leak._asdict())]

    def _has_left(self, harmonic: _Harmonic, before: list[Estimate]) -> bool:
        """Whether its damping has changed surely and by enough, in all its recent ring-downs."""
        dampings = [reading.damping for reading in harmonic.recent]
        (new, old), stds = _levels([dampings, before])
        is_large = abs(new - old) > max(self._tolerance * old, _SURE * np.hypot(*stds))
        return bool(is_large) and all((value - old) / (new - old) > 0.5 for value, _ in dampings)


def _levels(samples: list[list[Estimate]]) -> tuple[np.ndarray, np.ndarray]:
    """The robust mean of each list, and its standard deviation."""
    learnt = [Cusum.learnt(each) for each in samples]
    own = [np.median([std for _, std in each]) for each in samples]
    scatters = np.maximum([one.scatter for one in learnt], own)
    return np.array([one.value for one in learnt]), scatters / np.sqrt([len(x) for x in samples])
