"""One detector for all streams, which `analyze` and the service drive in the same way."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from poletrack._settings import Analysis
from poletrack.bursts import Portrait, Trigger, refined
from poletrack.events._burst import Burst, template_event
from poletrack.events._coincidence import Coincidences
from poletrack.events._watch import Watch
from poletrack.stream import Gap, Plan, Silence, ranking_of
from poletrack.tables import EVENT, Event

_NO_EVENTS = np.empty(0, EVENT)


class EventDetector:
    """Turn rows into `EVENT` tables.

    Which events come does not depend on how a stream's rows are batched, nor on how the streams
    are interleaved. Only their order does. `on_burst` gets each burst that may yet coincide, as
    plain data for `recall`.
    """

    def __init__(
        self, settings: Analysis, on_burst: Callable[[list[Any]], None] | None = None
    ) -> None:
        self.streams: dict[str, Watch] = {}
        """Those that are open."""
        self.portraits: list[tuple[Event, Portrait]] = []
        """Those of the coincidences that the latest call found in the samples."""
        self._settings, self._on_burst = settings, on_burst
        self._groups: dict[object, Coincidences] = {}

    def open(self, plan: Plan, state: dict[str, Any] | None = None, *, reset: bool = False) -> None:
        """Begin a stream, or go on from its `state`. With `reset`, its clock may have gone back."""
        self.streams[plan.stream.name] = Watch(plan, state, reset=reset)

    def state(self, name: str) -> dict[str, Any]:
        """What an open stream must keep over a restart, as plain data: above all its baseline."""
        return self.streams[name].state()

    def push(self, name: str, rows: np.ndarray, until: float) -> np.ndarray:
        """Take the `TRACK` rows, if any, of the windows up to the one whose time is `until`."""
        return self._table(name, *self.streams[name].push(rows, until))

    def trigger(self, name: str, trigger: Trigger) -> np.ndarray:
        """Take what the search of the stream's whitened samples has found."""
        analysis = self.streams[name].plan.analysis
        if analysis.coincidence is None:
            return _NO_EVENTS
        burst = Burst.of(name, trigger)
        if burst.event.snr_db >= analysis.burst.snr_db:
            (peak,) = refined([trigger], trigger.peaks[:1])
            burst = replace(burst, event=template_event(name, trigger, peak))
        return self._table(name, [burst], [])

    def silence(self, name: str, silence: Silence) -> np.ndarray:
        """Take the beginning or the end of one, no later than the rows that follow it."""
        return self._table(name, [], self.streams[name].take_silence(silence))

    def gap(self, name: str, gap: Gap) -> np.ndarray:
        """Take a gap, in its place among the rows."""
        return self._table(name, *self.streams[name].interrupt(gap))

    def close(self, name: str) -> np.ndarray:
        """End a stream. Its bursts can still coincide with those of streams that come later."""
        events = self.gap(name, Gap(0, 0, "end"))
        del self.streams[name]
        return events

    def recall(self, bursts: Iterable[list[Any]]) -> None:
        """Take back the bursts from before a restart, oldest first."""
        for burst in map(Burst.restored, bursts):
            if (group := self._group(self._settings.for_stream(burst.event.stream))) is not None:
                group.remember(burst)

    @property
    def remembered(self) -> int:
        """How many of the latest bursts may yet coincide."""
        return sum(map(len, self._groups.values()))

    def _group(self, analysis: Analysis) -> Coincidences | None:
        """The streams that can coincide are those with the same settings for it."""
        if analysis.coincidence is None:
            return None
        if (key := (analysis.coincidence, ranking_of(analysis))) not in self._groups:
            self._groups[key] = Coincidences(analysis, lambda *pair: self.portraits.append(pair))
        return self._groups[key]

    def _table(self, name: str, bursts: list[Burst], others: list[Event]) -> np.ndarray:
        if not bursts and not others:
            return _NO_EVENTS
        events, self.portraits = [], []
        for burst in bursts:
            if not math.isnan(burst.event.frequency):  # Else it is too weak to stand alone.
                events.append(burst.event)
            if (group := self._group(self.streams[name].plan.analysis)) is not None:
                events += group.add(burst)
                if self._on_burst:
                    self._on_burst(burst.plain())
        return np.array(events + others, EVENT)
