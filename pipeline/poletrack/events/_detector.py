"""One detector for all streams, which `analyze` and the service drive in the same way."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from poletrack.core import State
from poletrack.core.settings import Analysis, PipeSettings, Plan, ranking_of
from poletrack.core.tables import EVENT, Event
from poletrack.estimate.bursts import Trigger, refined
from poletrack.events._burst import Burst, template_event
from poletrack.events._coincidence import Coincidence, Coincidences
from poletrack.events._leak_fit import Diagnosis
from poletrack.events._ruptures import Rupture, Ruptures
from poletrack.events._watch import Watch
from poletrack.stream import End, Found, Gap, Step
from poletrack.stream.conditioning import Front, Silence

_NO_EVENTS = np.empty(0, EVENT)

Waiting = Burst | tuple[str, Front]
"""What one stream has seen and another may yet see too: a burst, or a front after its stream."""

PipeEvidence = Rupture | Diagnosis


class EventDetector:
    """Turn rows into `EVENT` tables.

    Which events come does not depend on how a stream's rows are batched, nor on how the streams
    are interleaved. Only their order does. `keep` gets each burst or front that may yet find a
    partner, to be stored for `recall`. Without `pairs`, they are only given to `keep`, so that
    another detector can `meet` them.
    """

    def __init__(
        self,
        settings: Analysis,
        keep: Callable[[Waiting], None] | None = None,
        *,
        pairs: bool = True,
    ) -> None:
        self._pairs = pairs
        self.streams: dict[str, Watch] = {}
        """Those that are open."""
        self.coincidences: list[Coincidence] = []
        """Those of the latest table that had any events."""
        self.leaks: list[tuple[Event, PipeEvidence]] = []
        """Likewise, each leak with what it rests on."""
        self._settings, self._keep = settings, keep or (lambda _: None)
        self._pipes: dict[PipeSettings, Ruptures] = {}
        self._groups: dict[object, Coincidences] = {}

    def open(self, plan: Plan, saved: State | None = None, *, reset: bool = False) -> None:
        """Begin a stream, or go on from the `saved` state of its `Watch`."""
        self.streams[plan.stream.name] = Watch(plan, saved, reset=reset)

    def take(self, name: str, step: Step) -> np.ndarray:
        """Take a stream's next step, and return the events that it completes.

        A silence must come no later than the rows that follow it.
        """
        watch = self.streams[name]
        match step:
            case Found(rows=rows, shapes=shapes, settled=settled):
                return self.push(name, rows, watch.plan.time(settled), shapes)
            case Trigger() if watch.plan.analysis.coincidence:
                return self._table(name, [_burst_of(name, step, watch.plan.analysis)], [])
            case Front() if self._pairs:
                return self._meet_front(name, step, watch.plan.analysis)
            case Front():
                self._keep((name, step))
            case Silence():
                return self._table(name, [], watch.take_silence(step))
            case Gap():
                return self._table(name, *watch.interrupt(step))
            case End():
                return self.close(name)
        return _NO_EVENTS

    def push(
        self, name: str, rows: np.ndarray, until: float, shapes: np.ndarray | None = None
    ) -> np.ndarray:
        """Take the `TRACK_ROW` rows, if any, of the windows up to the one whose time is `until`."""
        watch = self.streams[name]
        table = self._table(name, *watch.push(rows, until, shapes))
        if watch.leaks and len(table):
            self.leaks = [*watch.leaks.diagnoses]
        return table

    def close(self, name: str) -> np.ndarray:
        """End a stream. Its bursts can still coincide with those of streams that come later."""
        events = self.take(name, Gap(0, 0, "end"))
        del self.streams[name]
        return events

    def meet(self, waiting: Waiting) -> np.ndarray:
        """Take a burst or a front from another detector, and return the events it completes."""
        if not isinstance(waiting, Burst):
            return self._meet_front(*waiting, self._settings.for_stream(waiting[0]))
        self.coincidences, self.leaks = [], []
        analysis = self._settings.for_stream(waiting.event.stream)
        return np.array(self._meet_burst(waiting, analysis), EVENT)

    def recall(self, waiting: Iterable[Waiting]) -> None:
        """Take back the bursts and fronts from before a restart, oldest first."""
        for one in waiting:
            if not isinstance(one, Burst):
                if (analysis := self._settings.for_stream(one[0])).is_sensor(one[1].sensor):
                    self._ruptures(analysis).remember(one[1])
            elif (group := self._group(self._settings.for_stream(one.event.stream))) is not None:
                group.remember(one)

    @property
    def remembered(self) -> int:
        """How many of the latest bursts and fronts may yet find a partner."""
        return sum(map(len, self._groups.values())) + sum(map(len, self._pipes.values()))

    def streams_of(self, event: Event) -> list[str]:
        """Return the streams that saw an event of the latest table."""
        for coincidence in self.coincidences:
            if event.kind == "coincidence" and coincidence.event.stream == event.stream:
                return coincidence.streams
        for _, evidence in self.leaks:
            if isinstance(evidence, Rupture) and evidence.event.stream == event.stream:
                return [front.sensor for front in evidence.fronts]
        return [event.stream]

    def _ruptures(self, analysis: Analysis) -> Ruptures:
        """The streams of one pipe are those with the same settings for it."""
        assert analysis.pipe
        if analysis.pipe not in self._pipes:
            self._pipes[analysis.pipe] = Ruptures(analysis.pipe)
        return self._pipes[analysis.pipe]

    def _meet_burst(self, burst: Burst, analysis: Analysis) -> list[Event]:
        if (group := self._group(analysis)) is None:
            return []
        self.coincidences += (found := group.add(burst) if self._pairs else [])
        self._keep(burst)
        return [one.event for one in found]

    def _meet_front(self, name: str, front: Front, analysis: Analysis) -> np.ndarray:
        if not (analysis.is_sensor(front.sensor) and self._ruptures(analysis).remember(front)):
            return _NO_EVENTS
        self._keep((name, front))
        found = self._ruptures(analysis).completed_by(front)
        events = [one.event._replace(stream=name) if analysis.joint else one.event for one in found]
        table = self._table(name, [], events)
        self.leaks = list(zip(events, found, strict=True))
        return table

    def _group(self, analysis: Analysis) -> Coincidences | None:
        """The streams that can coincide are those with the same settings for it."""
        if analysis.coincidence is None:
            return None
        if (key := (analysis.coincidence, ranking_of(analysis))) not in self._groups:
            self._groups[key] = Coincidences(analysis)
        return self._groups[key]

    def _table(self, name: str, bursts: list[Burst], others: list[Event]) -> np.ndarray:
        if not bursts and not others:
            return _NO_EVENTS
        events, self.coincidences, self.leaks = [], [], []
        for burst in bursts:
            if not math.isnan(burst.event.frequency):  # Else it is too weak to stand alone.
                events.append(burst.event)
            events += self._meet_burst(burst, self.streams[name].plan.analysis)
        return np.array(events + others, EVENT)


def meeting_place(waiting: Waiting, analysis: Analysis) -> str:
    """Return a text that is the same for all the bursts or fronts that may be partners."""
    if isinstance(waiting, Burst):
        return repr((analysis.coincidence, ranking_of(analysis)))
    return repr(analysis.pipe)


def _burst_of(name: str, trigger: Trigger, analysis: Analysis) -> Burst:
    """Return the burst of what the search of whitened samples found, described if it is loud."""
    burst = Burst.of(name, trigger)
    if burst.event.snr_db < analysis.burst.snr_db or len(trigger.cover):
        return burst
    (peak,) = refined([trigger], trigger.peaks[:1])
    return replace(burst, event=template_event(name, trigger, peak))
