"""One detector for all streams, which `analyze` and the service drive in the same way."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from poletrack._settings import Analysis
from poletrack.bursts import Portrait, Trigger, refined
from poletrack.events._bursts import Burst, BurstFinder, template_event
from poletrack.events._coincidence import Coincidences
from poletrack.events._low_damping import LowDampingFinder
from poletrack.events._records import EVENT, Event, Row
from poletrack.events._shifts import ShiftFinder
from poletrack.stream import Gap, Plan
from poletrack.tables import TRACK

_NO_EVENTS = np.empty(0, EVENT)
_ROW_COLUMNS = itemgetter(*map((TRACK.names or ()).index, Row._fields))


@dataclass(slots=True)
class _Watched:
    plan: Plan
    until: float
    bursts: BurstFinder | None
    shifts: ShiftFinder | None
    low_damping: LowDampingFinder | None


class EventDetector:
    """Turn rows into `EVENT` tables.

    Which events come does not depend on how a stream's rows are batched, nor on how the streams
    are interleaved. Only their order does. `on_burst` gets each burst that may yet coincide, as
    plain data for `recall`.
    """

    def __init__(
        self, analysis: Analysis, on_burst: Callable[[list[Any]], None] | None = None
    ) -> None:
        self._analysis = analysis
        self._streams: dict[str, _Watched] = {}
        self._coincidences = Coincidences(analysis) if analysis.coincidence else None
        self._on_burst = on_burst

    def open(self, plan: Plan, state: dict[str, Any] | None = None) -> None:
        """Begin a stream, or go on from its `state`, which is ignored if the settings differ."""
        analysis = self._analysis
        until = max(plan.stream.start, state["until"]) if state else plan.stream.start
        has_bursts = analysis.burst.enabled and not (analysis.ambient or plan.ranking)
        bursts = BurstFinder(plan, analysis.burst, until) if has_bursts else None
        shifts = None
        if analysis.baseline is not None:
            shifts = ShiftFinder(plan, analysis.shift, analysis.baseline, until)
            if state and state["shifts"]:
                shifts.restore(state["shifts"], skipped=until - state["until"])
        low_damping = None
        if limit := analysis.shift.least_damping_ratio:
            low_damping = LowDampingFinder(plan, limit, state.get("low_damping") if state else None)
        self._streams[plan.stream.name] = _Watched(plan, until, bursts, shifts, low_damping)

    def state(self, name: str) -> dict[str, Any]:
        """What an open stream must keep over a restart, as plain data: above all its baseline."""
        stream = self._streams[name]
        return {
            "until": stream.until,
            "shifts": stream.shifts and stream.shifts.state(),
            "low_damping": stream.low_damping and stream.low_damping.state(),
        }

    def push(self, name: str, rows: np.ndarray, until: float) -> np.ndarray:
        """Take the `TRACK` rows, if any, of the windows up to the one whose time is `until`."""
        stream = self._streams[name]
        stream.until = until
        windows = _by_window(rows) if len(rows) else []
        bursts = stream.bursts.push(windows, until) if stream.bursts else []
        shifts = stream.shifts.push(windows, until) if stream.shifts else []
        shifts += stream.low_damping.push(windows) if stream.low_damping else []
        return self._table(bursts, shifts)

    def trigger(self, name: str, trigger: Trigger) -> np.ndarray:
        """Take what the search of the stream's whitened samples has found."""
        if self._coincidences is None or self._coincidences.is_known(name, trigger):
            return _NO_EVENTS
        burst = Burst.of(name, trigger)
        if burst.event.snr_db >= self._analysis.burst.snr_db:
            (peak,) = refined([trigger], trigger.peaks[:1])
            burst = replace(burst, event=template_event(name, trigger, peak))
        return self._table([burst], [])

    def recall(self, bursts: Iterable[list[Any]]) -> None:
        """Take back the bursts from before a restart, oldest first."""
        if self._coincidences is not None:
            for plain in bursts:
                self._coincidences.remember(Burst.restored(plain))

    @property
    def remembered(self) -> int:
        """How many of the latest bursts may yet coincide."""
        return 0 if self._coincidences is None else len(self._coincidences)

    def take_portraits(self) -> list[tuple[Event, Portrait]]:
        """Those of the latest coincidences that were found in the samples."""
        if self._coincidences is None:
            return []
        portraits = self._coincidences.portraits
        return [portraits.popleft() for _ in range(len(portraits))]

    def gap(self, name: str, gap: Gap) -> np.ndarray:
        """Take a gap, in its place among the rows."""
        stream = self._streams[name]
        last, resumed = stream.until, max(stream.plan.seconds(gap.stop), stream.until)
        stream.until = resumed
        bursts = stream.bursts.interrupt(last, resumed) if stream.bursts else []
        shifts = stream.shifts.interrupt(resumed - last) if stream.shifts else []
        return self._table(bursts, shifts)

    def close(self, name: str) -> np.ndarray:
        """End a stream. Its bursts can still coincide with those of streams that come later."""
        events = self.gap(name, Gap(0, 0, "end"))
        del self._streams[name]
        return events

    def _table(self, bursts: list[Burst], shifts: list[Event]) -> np.ndarray:
        if not bursts and not shifts:
            return _NO_EVENTS
        events = []
        for burst in bursts:
            if not math.isnan(burst.event.frequency):  # Else it is too weak to stand alone.
                events.append(burst.event)
            if self._coincidences is not None:
                events += self._coincidences.add(burst)
                if self._on_burst:
                    self._on_burst(burst.plain())
        return np.array(events + shifts, EVENT)


def _by_window(rows: np.ndarray) -> list[list[Row]]:
    records = map(Row._make, map(_ROW_COLUMNS, rows.tolist()))
    return [list(window) for _, window in groupby(records, attrgetter("time"))]
