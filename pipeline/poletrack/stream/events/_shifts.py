"""Shifts: a mode leaves its baseline, a new one appears, or one grows.

A change usually shows in several modes. The first to be sure of it raises the event, and then all
of them learn their baseline again, so that one change is one event.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from poletrack._settings import ShiftSettings
from poletrack.stream._plan import Plan
from poletrack.stream.events._norms import ALARM, Norm
from poletrack.stream.events._readings import Reading, begins_anew, read
from poletrack.stream.events._records import Event, Row

_FORMAT = 1
_MOST_MODES = 128
_LEAST_READINGS, _MOST_READINGS = 4, 64
_NEW_READINGS, _NEW_SNR_DB = 3, 20.0


@dataclass(slots=True, eq=False)
class _Mode:
    frequency: float
    seen: float = 0.0
    is_known: bool = False
    peak: float = 0.0
    count: int = 0
    rows: list[Row] = field(default_factory=list)
    lessons: list[Reading] = field(default_factory=list)
    recent: list[Reading] = field(default_factory=list)
    norms: list[Norm] = field(default_factory=list)
    sums: list[float] = field(default_factory=lambda: [0.0] * 4)
    rising: list[Row] = field(default_factory=list)


class ShiftFinder:
    """Learn the modes of one stream for `baseline` seconds from `start`, and then watch them."""

    def __init__(self, plan: Plan, settings: ShiftSettings, baseline: float, start: float) -> None:
        self._name, rate = plan.stream.name, plan.stream.rate
        self._settings, self._baseline = settings, baseline
        self._window, self._hop = plan.window / rate, plan.hop / rate
        self._patience = max(self._window, self._hop) + self._hop / 2
        self._key = [_FORMAT, rate, plan.window, plan.hop, baseline, *(plan.analysis.band or ())]
        self._modes: list[_Mode] = []
        self._open: list[_Mode] = []
        self._quiet_until = self._learn_until = start + baseline

    def state(self) -> dict[str, Any]:
        modes = [[getattr(mode, name) for name in _Mode.__slots__] for mode in self._modes]
        return {"key": self._key, "until": [self._quiet_until, self._learn_until], "modes": modes}

    def restore(self, state: dict[str, Any], skipped: float) -> None:
        if list(state["key"]) != self._key:
            return
        self._quiet_until, self._learn_until = (time + skipped for time in state["until"])
        self._modes = [_Mode(*values) for values in state["modes"]]
        for mode in self._modes:
            mode.rows, mode.rising = ([Row(*r) for r in rs] for rs in (mode.rows, mode.rising))
            mode.lessons = [Reading(*r) for r in mode.lessons]
            mode.recent = [Reading(*r) for r in mode.recent]
            mode.norms, mode.sums = [Norm(*n) for n in mode.norms], list(mode.sums)
        self._open = sorted((m for m in self._modes if m.rows), key=lambda m: m.seen)

    def push(self, windows: list[list[Row]], until: float) -> list[Event]:
        events = []
        for rows in windows:
            events += self._advance(rows[0].time)
            for row in sorted(rows, key=lambda row: -row.snr_db):
                events += self._take(row)
        return events + self._advance(until) if self._open else events

    def interrupt(self, skipped: float) -> list[Event]:
        events = self._advance(math.inf)
        self._quiet_until += skipped
        self._learn_until += skipped
        return events

    def _advance(self, now: float) -> list[Event]:
        events = []
        while self._open and self._open[0].seen < now - self._patience:
            events += self._conclude(self._open.pop(0))
        return events

    def _take(self, row: Row) -> list[Event]:
        mode = min(self._modes, key=lambda m: abs(m.frequency - row.frequency), default=None)
        if mode is None or abs(mode.frequency - row.frequency) > 1 / self._window:
            if len(self._modes) >= _MOST_MODES:
                return []
            mode = _Mode(row.frequency)
            self._modes.append(mode)
        events = []
        if mode.rows:
            if mode.seen == row.time:
                return []
            self._open.remove(mode)
            if begins_anew(mode.rows, row, self._window):
                events += self._conclude(mode)
        mode.rows.append(row)
        mode.seen = row.time
        self._open.append(mode)
        return events

    def _conclude(self, mode: _Mode) -> list[Event]:
        reading, mode.rows = read(mode.rows, self._window), []
        if not reading.is_confirmed:
            return []
        mode.recent = [*mode.recent[-2:], reading]
        if reading.time <= self._quiet_until or len(mode.lessons) < _LEAST_READINGS:
            mode.lessons = [*mode.lessons[-_MOST_READINGS:], reading]
            mode.frequency = reading.frequency
            return []
        if not mode.norms:
            columns = list(zip(*mode.lessons, strict=True))
            mode.norms = [Norm.learnt(*columns[2:4]), Norm.learnt(*columns[4:6])]
        f, d = mode.norms
        steps = (
            *f.evidence(*reading[2:4], self._settings.frequency * abs(f.value)),
            *d.evidence(*reading[4:6], self._settings.damping * abs(d.value)),
        )
        mode.sums = [max(total + step, 0) for total, step in zip(mode.sums, steps, strict=True)]
        if max(mode.sums) < ALARM:
            return []
        change = "damping" if max(mode.sums[2:]) >= ALARM else "frequency"
        self._quiet_until = reading.time + self._baseline
        for other in self._modes:
            other.lessons, other.norms, other.sums = [], [], [0.0] * 4
        duration = reading.time - mode.recent[0].start
        event = Event(
            "shift", self._name, reading.time, duration, reading.frequency, reading.snr_db
        )
        return [
            event._replace(
                change=change,
                damping=reading.damping,
                baseline_frequency=f.value,
                baseline_damping=d.value,
            )
        ]
