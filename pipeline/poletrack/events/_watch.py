"""The set of event detectors for one stream, and the state that they keep across a restart."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import repeat
from operator import add
from typing import Any, ClassVar

import numpy as np

from poletrack.core import Resumable, State
from poletrack.core.settings import Plan
from poletrack.core.tables import TRACK_ROW, Event
from poletrack.events._burst import Burst
from poletrack.events._clusters import BurstFinder
from poletrack.events._leaks import LeakFinder
from poletrack.events._low_damping import LowDampingFinder
from poletrack.events._oscillation import OscillationFinder
from poletrack.events._records import Row, Timing
from poletrack.events._shifts import ShiftFinder
from poletrack.events._silence import Presence, Silences
from poletrack.stream import Gap
from poletrack.stream.conditioning import Silence

_ROW_COLUMNS = TRACK_ROW[list(Row._fields[:-1])]
_AS_ROW: Callable[[Any], Row] = partial(tuple.__new__, Row)  # `Row._make` takes twice as long.


class Watch(Resumable):
    """Run all the event detectors of one stream.

    The detectors continue from those parts of a `saved` state that are still valid under `plan`.
    `reset` says that the stream's clock may have gone back since the state was saved.
    """

    _STATE: ClassVar[tuple[str, ...]] = (
        "until",
        "silences",
        "bursts",
        "baseline",
        "presence",
        "leaks",
        "low_damping",
    )
    _STATE += ("oscillations",)

    def __init__(self, plan: Plan, saved: State | None = None, *, reset: bool = False) -> None:
        analysis, start, saved = plan.analysis, plan.stream.start, saved or State()
        self.plan, self.until = plan, start if reset else max(start, saved.get("until", start))
        self.kept_baseline, self._has_windows = False, self.until > start
        self.silences = Silences(plan.stream.name)
        self.presence = Presence(self.silences, Timing.of(plan), is_ambient=analysis.ambient)
        has_bursts = analysis.burst.enabled and not (analysis.ambient or plan.ranking)
        # At a pipe's rupture sensors, every pressure wave and echo would be reported as a burst.
        has_bursts &= bool(analysis.coincidence) or not analysis.watches_fronts
        self.bursts = BurstFinder(plan, self.until) if has_bursts else None
        self._shifts = ShiftFinder(plan, self.until, self.presence) if analysis.baseline else None
        # A saved baseline is kept even through a run that has no `baseline` setting.
        self.baseline = self._shifts or saved.get("baseline")
        self.leaks = LeakFinder(plan, self.until) if analysis.watches_damping else None
        limit = analysis.shift.least_damping_ratio
        self.low_damping = LowDampingFinder(plan, limit) if limit else None
        self.oscillations = OscillationFinder(plan, self.until) if limit or self._shifts else None
        self._resume(saved, reset=reset)

    def _resume(self, saved: State, *, reset: bool) -> None:
        skipped = self.until - saved.get("until", self.until)
        if silences := saved.get("silences"):
            self.silences.restore(silences)
        if self.bursts and saved.get("bursts"):
            self.bursts.resume(saved["bursts"])
        if self._shifts and saved.get("presence"):
            self.presence.restore(saved["presence"])
        if self._shifts and saved.get("baseline"):
            self.kept_baseline = self._shifts.resume(saved["baseline"], self.until, skipped)
        if self.leaks:
            # A rejected baseline means that `ambient` has changed, which voids the leak state too.
            is_alike = self.kept_baseline or not saved.get("baseline")
            is_resumed = (
                is_alike and saved.get("leaks") and self.leaks.resume(saved["leaks"], skipped)
            )
            if self._shifts and self.kept_baseline and not is_resumed:
                self.leaks.adopt(self._shifts.dampings(), self.until)
        if self.low_damping and saved.get("low_damping"):
            self.low_damping.resume(saved["low_damping"])
        if self.oscillations and saved.get("oscillations"):
            self.oscillations.resume(saved["oscillations"], skipped)
        if reset:
            self.silences.move(skipped)
            if self.low_damping:
                self.low_damping.forget_rows()

    @cached_property
    def _settings(self) -> dict[str, Any]:
        geometry = {"window": self.plan.window, "hop": self.plan.hop}
        return self.plan.analysis.model_dump(mode="json", exclude_defaults=True) | geometry

    def summary(self) -> dict[str, Any]:
        """Return the stream's status: its settings, last sample's time, baseline and warning."""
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
        """The reason why a detector that the settings ask for cannot work, or an empty string."""
        return self.leaks.warning(self.until) if self.leaks else ""

    @property
    def is_leaking(self) -> bool:
        return bool(self.leaks and self.leaks.is_leaking)

    def push(
        self, rows: np.ndarray, until: float, shapes: np.ndarray | None
    ) -> tuple[list[Burst], list[Event]]:
        if until < self.until and not len(rows):  # Under `lookahead`, the first rows still wait.
            return [], []
        self.until, self._has_windows = until, True
        windows = _by_window(rows, shapes if self.oscillations else None) if len(rows) else []
        events = []
        if self.oscillations:
            for window in windows:
                events += self._shifts_in(window, self.oscillations)
        events += self._shifts.wait(until) if self._shifts else []
        events += self.leaks.push(windows) if self.leaks else []
        return self._warm(self.bursts.push(windows, until)) if self.bursts else [], events

    def _warm(self, bursts: list[Burst]) -> list[Burst]:
        """Return the bursts, without those in the first `warm_up` seconds of the stream."""
        if not bursts or not (warm_up := self.plan.analysis.burst.warm_up):
            return bursts
        return [one for one in bursts if one.event.time > self.plan.stream.start + warm_up]

    def _shifts_in(self, rows: list[Row], oscillations: OscillationFinder) -> list[Event]:
        """Pass one window's rows to the detectors of shifts, oscillations and low damping.

        Return their events. The detectors are coordinated so that one change raises only one event.
        """
        shifts, low_damping = self._shifts, self.low_damping
        events = shifts.push(rows) if shifts else []
        for line in oscillations.push(rows, shifts.is_growing if shifts else lambda _: False):
            if low_damping and low_damping.explains(line, rows):
                events += low_damping.report(line)
            else:
                events.append(oscillations.event(line))
        if shifts:
            shifts.accept({row.track for row in rows if oscillations.covers(row)})
        if low_damping:
            others = [row for row in rows if not oscillations.covers(row)]
            events += low_damping.push(others, rows[0].time)
        return events

    def interrupt(self, gap: Gap) -> tuple[list[Burst], list[Event]]:
        last, self.until = self.until, max(self.plan.seconds(gap.stop), self.until)
        if self.leaks:
            self.leaks.interrupt(self.until - last)
        if self.oscillations:
            self.oscillations.interrupt(self.until - last)
        bursts = self._warm(self.bursts.interrupt(last, self.until)) if self.bursts else []
        return bursts, self._shifts.interrupt(self.until - last) if self._shifts else []

    def take_silence(self, silence: Silence) -> list[Event]:
        start, time = self.plan.seconds(silence.start), self.plan.seconds(silence.at)
        if silence.is_over:
            return self.silences.end(silence.change, time)
        return self.silences.begin(silence.change, start, time)


def _by_window(rows: np.ndarray, shapes: np.ndarray | None) -> list[list[Row]]:
    windows: list[list[Row]] = []
    each = shapes if shapes is not None and len(shapes) else repeat(None)
    for row in map(_AS_ROW, map(add, rows.view(_ROW_COLUMNS).tolist(), zip(each))):
        if windows and windows[-1][0].time == row.time:
            windows[-1].append(row)
        else:
            windows.append([row])
    return windows
