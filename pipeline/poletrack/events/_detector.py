"""The event detector for all streams, which the library and the service use in the same way."""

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
"""A detection in one stream that may still be matched with a detection in another.

It is either a burst, or a stream's name with a front (a sudden fall of pressure at one sensor).
"""

PipeEvidence = Rupture | Diagnosis
"""The measurements behind a leak event: two pressure fronts, or a fit to changes of damping."""


class EventDetector:
    """Detect events in the rows of any number of streams, and return them as `EVENT` tables.

    The events do not depend on how a stream's rows are batched, or on how the streams are
    interleaved. Only their order does.

    The callback `keep` receives each burst or pressure front that may later be matched with another
    stream's, so that it can be stored and passed to `recall` after a restart. If `pairs` is false,
    this detector does no matching between streams. The caller can then pass what `keep` receives to
    the `meet` method of another detector.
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
        """The detectors of each open stream, by the stream's name."""
        self.coincidences: list[Coincidence] = []
        """The details of the coincidences in the latest table of events."""
        self.leaks: list[tuple[Event, PipeEvidence]] = []
        """The leak events in the latest table of events, each with the evidence for it."""
        self._settings, self._keep = settings, keep or (lambda _: None)
        self._pipes: dict[PipeSettings, Ruptures] = {}
        self._groups: dict[object, Coincidences] = {}

    def open(self, plan: Plan, saved: State | None = None, *, reset: bool = False) -> None:
        """Start detecting events in a stream, from its detectors' `saved` state if that is given.

        `reset` says that the stream's clock may have gone back since the state was saved.
        """
        self.streams[plan.stream.name] = Watch(plan, saved, reset=reset)

    def take(self, name: str, step: Step) -> np.ndarray:
        """Process one output of the stream `name`'s analysis, and return the resulting events.

        `step` is a batch of rows, a trigger, a pressure front, a silence, a gap or the stream's
        end. A `Silence` must be passed no later than the rows that follow it in time.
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
        """Process a stream's next `TRACK_ROW` rows, and return the events that they complete.

        `until` is the time of the last window that has been analysed, whether or not it gave rows.
        """
        watch = self.streams[name]
        table = self._table(name, *watch.push(rows, until, shapes))
        if watch.leaks and len(table):
            self.leaks = [*watch.leaks.diagnoses]
        return table

    def close(self, name: str) -> np.ndarray:
        """End a stream, and return its final events.

        The stream's bursts are kept, so they can still coincide with those of streams that come
        later.
        """
        events = self.take(name, Gap(0, 0, "end"))
        del self.streams[name]
        return events

    def meet(self, waiting: Waiting) -> np.ndarray:
        """Match a burst or pressure front with those of other streams, and return any new events.

        `waiting` was found by another `EventDetector`. The events are coincidences or ruptures.
        """
        if not isinstance(waiting, Burst):
            return self._meet_front(*waiting, self._settings.for_stream(waiting[0]))
        self.coincidences, self.leaks = [], []
        analysis = self._settings.for_stream(waiting.event.stream)
        return np.array(self._meet_burst(waiting, analysis), EVENT)

    def recall(self, waiting: Iterable[Waiting]) -> None:
        """Restore the bursts and sudden falls of pressure that were stored before a restart.

        They can then be paired with new ones, to form a coincidence or to locate a rupture.
        `waiting` lists them, oldest first.
        """
        for one in waiting:
            if not isinstance(one, Burst):
                if (analysis := self._settings.for_stream(one[0])).is_sensor(one[1].sensor):
                    self._ruptures(analysis).remember(one[1])
            elif (group := self._group(self._settings.for_stream(one.event.stream))) is not None:
                group.remember(one)

    @property
    def remembered(self) -> int:
        """The number of bursts and pressure fronts that are kept for matching between streams."""
        return sum(map(len, self._groups.values())) + sum(map(len, self._pipes.values()))

    def streams_of(self, event: Event) -> list[str]:
        """Return the names of the streams involved in `event`, one of the events last returned."""
        for coincidence in self.coincidences:
            if event.kind == "coincidence" and coincidence.event.stream == event.stream:
                return coincidence.streams
        for _, evidence in self.leaks:
            if isinstance(evidence, Rupture) and evidence.event.stream == event.stream:
                return [front.sensor for front in evidence.fronts]
        return [event.stream]

    def _ruptures(self, analysis: Analysis) -> Ruptures:
        """Return the rupture locator that all streams with these pipe settings share."""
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
        """Return the coincidence matcher that all streams with these coincidence settings share.

        The result is None if the settings do not ask for coincidences.
        """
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
            # A burst without a frequency is reported only as part of a coincidence.
            if not math.isnan(burst.event.frequency):
                events.append(burst.event)
            events += self._meet_burst(burst, self.streams[name].plan.analysis)
        return np.array(events + others, EVENT)


def meeting_place(waiting: Waiting, analysis: Analysis) -> str:
    """Return a key that groups the bursts or pressure fronts to be compared between streams.

    Two bursts can form a coincidence, or two fronts locate a rupture, only if their keys are equal.
    """
    if isinstance(waiting, Burst):
        return repr((analysis.coincidence, ranking_of(analysis)))
    return repr(analysis.pipe)


def _burst_of(name: str, trigger: Trigger, analysis: Analysis) -> Burst:
    """Return the burst for a matched-filter trigger.

    Its duration and frequencies are measured only if it is strong enough to be reported by itself,
    and was found without first removing a glitch (a loud noise transient). Otherwise they are NaN.
    """
    burst = Burst.of(name, trigger)
    if burst.event.snr_db < analysis.burst.snr_db or len(trigger.cover):
        return burst
    (peak,) = refined([trigger], trigger.peaks[:1])
    return replace(burst, event=template_event(name, trigger, peak))
