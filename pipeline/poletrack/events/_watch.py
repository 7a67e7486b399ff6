"""All that watches one stream's rows, and what it keeps over a restart."""

from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from poletrack.events._burst import Burst
from poletrack.events._clusters import BurstFinder
from poletrack.events._leaks import LeakFinder
from poletrack.events._low_damping import LowDampingFinder
from poletrack.events._records import Row, Timing
from poletrack.events._shifts import ShiftFinder
from poletrack.events._silence import Presence, Silences
from poletrack.stream import Gap, Plan, Silence
from poletrack.tables import TRACK, Event

_ROW_COLUMNS = itemgetter(*map((TRACK.names or ()).index, Row._fields))


class Watch:
    """Of a saved `state` it keeps whatever still holds under the plan's settings."""

    def __init__(self, plan: Plan, state: dict[str, Any] | None, *, reset: bool) -> None:
        analysis, start, state = plan.analysis, plan.stream.start, state or {}
        self.plan, self.until = plan, start if reset else max(start, state.get("until", start))
        skipped = self.until - state.get("until", self.until)
        self.silences = Silences(plan.stream.name, state.get("silences"))
        if reset:
            self.silences.move(skipped)
        has_bursts = analysis.burst.enabled and not (analysis.ambient or plan.ranking)
        self._bursts = BurstFinder(plan, analysis.burst, self.until) if has_bursts else None
        self._shifts = self._leaks = self._low_damping = None
        self.kept_baseline, self._has_windows = False, self.until > start
        geometry = {"window": plan.window, "hop": plan.hop}
        self._settings = analysis.model_dump(mode="json", exclude_defaults=True) | geometry
        self._burst_key = repr((geometry, analysis.band, analysis.burst))
        key, snapshot = state.get("bursts") or (None, b"")
        if self._bursts and key == self._burst_key:
            try:
                self._bursts.restore(snapshot)
            except ValueError:
                self._bursts = BurstFinder(plan, analysis.burst, self.until)
        if analysis.baseline is not None:
            self._presence = Presence(self.silences, Timing.of(plan), state.get("presence"))
            self._shifts = ShiftFinder(plan, self.until, self._presence)
            if state.get("shifts"):
                self.kept_baseline = self._shifts.restore(state["shifts"], self.until, skipped)
        if analysis.pipe:
            self._leaks = LeakFinder(plan, self.until)
            is_restored = state.get("leaks") and self._leaks.restore(state["leaks"], skipped)
            if self._shifts and self.kept_baseline and not is_restored:
                self._leaks.adopt(self._shifts.dampings(), self.until)
        if limit := analysis.shift.least_damping_ratio:
            self._low_damping = LowDampingFinder(plan, limit, state.get("low_damping"))
            if reset:
                self._low_damping.forget_rows()
        self._saved_shifts = None if self._shifts else state.get("shifts")

    def state(self) -> dict[str, Any]:
        return {
            "until": self.until,
            "bursts": self._bursts and [self._burst_key, self._bursts.snapshot()],
            # A baseline outlasts a run that has none.
            "shifts": self._shifts.state() if self._shifts else self._saved_shifts,
            "presence": self._shifts and self._presence.state(),
            "leaks": self._leaks and self._leaks.state(),
            "low_damping": self._low_damping and self._low_damping.state(),
            "silences": self.silences.state(),
            "summary": self.summary(),
        }

    def summary(self) -> dict[str, Any]:
        """The settings, the last sample's time, and the baseline with its modes."""
        plan, shifts = self.plan, self._shifts
        is_learning = shifts and shifts.is_learning(self.until)
        return {
            "settings": self._settings,
            "last_sample": self.until + plan.window / plan.stream.rate / 2 * self._has_windows,
            "baseline": "learning" if is_learning else "learnt" if shifts else "none",
            "modes": shifts.modes() if shifts else [],
            "warning": self.warning,
            "former_modes": shifts.former_modes if shifts else [],
        }

    @property
    def warning(self) -> str:
        """Why the stream is not being watched as its settings ask, if it is not."""
        return self._leaks.warning(self.until) if self._leaks else ""

    @property
    def is_leaking(self) -> bool:
        return bool(self._leaks and self._leaks.is_leaking)

    def push(self, rows: np.ndarray, until: float) -> tuple[list[Burst], list[Event]]:
        self.until, self._has_windows = until, True
        windows = _by_window(rows) if len(rows) else []
        events = self._shifts.push(windows, until) if self._shifts else []
        events += self._leaks.push(windows) if self._leaks else []
        events += self._low_damping.push(windows) if self._low_damping else []
        return self._bursts.push(windows, until) if self._bursts else [], events

    def interrupt(self, gap: Gap) -> tuple[list[Burst], list[Event]]:
        last, self.until = self.until, max(self.plan.seconds(gap.stop), self.until)
        if self._leaks:
            self._leaks.interrupt(self.until - last)
        bursts = self._bursts.interrupt(last, self.until) if self._bursts else []
        return bursts, self._shifts.interrupt(self.until - last) if self._shifts else []

    def take_silence(self, silence: Silence) -> list[Event]:
        start, time = self.plan.seconds(silence.start), self.plan.seconds(silence.at)
        if silence.is_over:
            return self.silences.end(silence.change, time)
        return self.silences.begin(silence.change, start, time)


def _by_window(rows: np.ndarray) -> list[list[Row]]:
    records = map(Row._make, map(_ROW_COLUMNS, rows.tolist()))
    return [list(window) for _, window in groupby(records, attrgetter("time"))]
