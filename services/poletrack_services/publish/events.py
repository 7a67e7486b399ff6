"""The event detector inside publish: its events become messages, and its memory lasts."""

import logging
import sqlite3
import time
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from poletrack.bursts import Trigger
from poletrack.config import Config
from poletrack.events import EventDetector, Watch
from poletrack.stream import Gap, Plan, Silence
from poletrack.tables import EVENT, TRACK, Event
from poletrack_services.publish.alarms import Alarms
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.notifiers import Notifiers
from poletrack_services.runtime.metrics import Metrics

log = logging.getLogger(__name__)

_SAVE_EVERY = 0.1
_SHARE_FOR_SAVING = 0.05


class Events:
    """A stream's state is saved with every event, gap and silence, and otherwise now and then.

    After a crash it thus lacks only rows that raised nothing, and reads them from the archive.
    """

    def __init__(self, archive: Archive, config: Config, metrics: Metrics) -> None:
        self.alarms = Alarms(archive, metrics)
        self.notifiers = Notifiers(archive, config.notify, metrics)
        self._archive = archive
        self._metrics = metrics
        self._detector = EventDetector(config, self._keep)
        try:
            self._detector.recall(archive.bursts() if config.has("coincidence") else ())
        except (LookupError, TypeError, ValueError):
            log.warning("earlier bursts cannot coincide any more: another release wrote them")
        self._unsaved: dict[str, None] = {}  # the longest so first
        self._next_save = 0.0

    @property
    def watches(self) -> dict[str, Watch]:
        return self._detector.streams

    def open(self, plan: Plan, *, reset: bool = False) -> dict[str, Any]:
        """Return the state that the stream had, if any."""
        name = plan.stream.name
        state = self._archive.baseline(name)
        if state and (bursts := self._archive.snapshots.load(name, "publish")):
            state["bursts"] = msgpack.unpackb(bursts)
        try:
            self._detector.open(plan, state, reset=reset)
        except (LookupError, TypeError, ValueError):
            log.warning("%r learns its baseline again: another release wrote it", name)
            self._detector.open(plan)
        return state or {}

    def catch_up(self, plan: Plan, state: dict[str, Any], until: float) -> None:
        """Take the rows that were archived after `state`, of windows up to the time `until`."""
        name = plan.stream.name
        for data in self._archive.tracks_after(state.get("number", self._archive.head), name):
            rows = np.frombuffer(data, TRACK)
            self._detect(plan, self._detector.push, rows, float(rows["time"][-1]))
        if until > self.watches[name].until:
            self._detect(plan, self._detector.push, np.empty(0, TRACK), until)

    def push(self, plan: Plan, rows: np.ndarray, last_window: int) -> None:
        name, watch = plan.stream.name, self.watches[plan.stream.name]
        was_leaking, warned = watch.is_leaking, watch.warning
        self._detect(plan, self._detector.push, rows, plan.time(last_window))
        if was_leaking and not watch.is_leaking:
            self.alarms.clear_leak(name)
        if watch.warning and not warned:
            log.warning("%r has %s", name, watch.warning)

    def trigger(self, plan: Plan, trigger: Trigger) -> None:
        self._detect(plan, self._detector.trigger, trigger)

    def silence(self, plan: Plan, silence: Silence) -> None:
        self._detect(plan, self._detector.silence, silence, must_save=True)

    def gap(self, plan: Plan, gap: Gap) -> None:
        self._detect(plan, self._detector.gap, gap, must_save=True)

    def close(self, plan: Plan) -> None:
        self.save_now(plan.stream.name)
        self._publish(self._guarded(plan, self._detector.close))
        self._archive.snapshots.discard(plan.stream.name)

    def save(self, *, only_if_due: bool) -> None:
        """Write the baselines that have changed, without letting that take much of the time."""
        started = time.monotonic()
        if not only_if_due or started >= self._next_save:
            for name in list(self._unsaved):
                self.save_now(name)
                if only_if_due and self._archive.space.is_commit_due:
                    break
            spent = time.monotonic() - started
            self._next_save = started + max(_SAVE_EVERY, spent / _SHARE_FOR_SAVING)

    def save_now(self, name: str) -> None:
        self._unsaved.pop(name, None)
        state = self._detector.state(name) | {"number": self._archive.head}
        self._archive.snapshots.save(name, "publish", msgpack.packb(state.pop("bursts")))
        self._archive.save_baseline(name, state)

    def _detect(
        self, plan: Plan, step: Callable[..., np.ndarray], *arguments: Any, must_save: bool = False
    ) -> None:
        self._unsaved.setdefault(plan.stream.name)
        events = self._guarded(plan, step, *arguments)
        if len(events) or must_save:
            self._publish(events)
            self.save_now(plan.stream.name)

    def _guarded(self, plan: Plan, step: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        try:
            return step(plan.stream.name, *arguments)
        except sqlite3.Error:
            raise
        except Exception:  # Were publish to die of these rows, it would be sent them again.
            log.exception("cannot look for events in %r", plan.stream.name)
            self.open(plan)
            return np.empty(0, EVENT)

    def _publish(self, events: np.ndarray) -> None:
        for event in map(Event._make, events.tolist()):
            topic = "" if event.kind == "coincidence" else event.stream
            self._archive.append(topic, {"type": "event", **event._asdict()})
            self._metrics.events.labels(event.kind).inc()
            self.alarms.add(event)
            self.notifiers.add(event, self._archive.head)

    def _keep(self, burst: list[Any]) -> None:
        self._archive.save_burst(burst, self._detector.remembered)
