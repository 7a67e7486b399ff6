"""Event detection in the publish stage, with the events and the detectors' state archived."""

import logging
import sqlite3
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from poletrack import InputError
from poletrack.core import load_state, save_state
from poletrack.core.settings import Config, Plan
from poletrack.core.tables import EVENT, TRACK_ROW, Event
from poletrack.estimate.bursts import Trigger
from poletrack.events import EventDetector, Waiting, Watch, upgrade_burst_finder
from poletrack.stream import Gap
from poletrack.stream.conditioning import Front, Silence
from poletrack_services.publish.alarms import ArchivedAlarms
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.notifiers import Notifiers
from poletrack_services.publish.saved import SavedWatch
from poletrack_services.runtime import messages
from poletrack_services.runtime.metrics import Metrics

log = logging.getLogger(__name__)

_SAVE_EVERY = 0.1
"""The minimum number of seconds between periodic saves of the detectors' state."""
_SHARE_FOR_SAVING = 0.05
"""The maximum fraction of the stage's time that periodic saves may take."""


class LiveDetector:
    """An `EventDetector` whose events are published and whose state survives a restart.

    A stream's state is saved with every event, gap and silence, and otherwise periodically. After a
    crash, the saved state therefore lacks only rows that raised no event, and `catch_up` reads
    those from the archive.
    """

    def __init__(self, archive: Archive, config: Config, metrics: Metrics) -> None:
        self.alarms = ArchivedAlarms(archive, metrics)
        self.notifiers = Notifiers(archive, config.notify, metrics)
        self._archive = archive
        self._metrics = metrics
        self._detector = EventDetector(config, self._keep)
        try:
            self._detector.recall(
                archive.bursts() if {"coincidence", "pipe"} & config.in_use else ()
            )
        except InputError as error:
            log.warning(
                "cannot load the saved bursts, so they will form no coincidences: %s", error
            )
        self._unsaved: dict[str, None] = {}  # An ordered set: the longest unsaved comes first.
        self._next_save = 0.0

    @property
    def watches(self) -> dict[str, Watch]:
        return self._detector.streams

    def open(self, plan: Plan, *, reset: bool = False) -> SavedWatch:
        """Begin or resume event detection for a stream, and return the stream's saved state."""
        name = plan.stream.name
        try:
            saved = self._archive.baseline(name)
            if saved.watch and (bursts := self._archive.snapshots.load(name, "publish")):
                saved.watch["bursts"] = load_state(bursts, upgrade_burst_finder)
            self._detector.open(plan, saved.watch, reset=reset)
        except InputError as error:
            log.warning("%r learns its baseline again: %s", name, error)
            self._detector.open(plan)
            return SavedWatch()
        return saved

    def catch_up(self, plan: Plan, saved: SavedWatch, until: float) -> None:
        """Feed the detectors the rows that were archived after the state `saved` was written.

        The detectors are then advanced to the window whose time is `until`.
        """
        name, after = plan.stream.name, self._archive.head if saved.number is None else saved.number
        for header, data in self._archive.tracks_after(after, name):
            rows = np.frombuffer(data, TRACK_ROW)
            shapes = np.frombuffer(header.get("shapes", b""), "<c16").reshape(len(rows), -1)
            shapes = shapes if shapes.size else shapes[:0]
            self._detect(plan, self._detector.push, rows, float(rows["time"][-1]), shapes)
        if until > self.watches[name].until:
            self._detect(plan, self._detector.push, np.empty(0, TRACK_ROW), until)

    def push(self, plan: Plan, rows: np.ndarray, shapes: np.ndarray, last_window: int) -> None:
        name, watch = plan.stream.name, self.watches[plan.stream.name]
        was_leaking, warned = watch.is_leaking, watch.warning
        self._detect(plan, self._detector.push, rows, plan.time(last_window), shapes)
        if was_leaking and not watch.is_leaking:
            self.alarms.clear_leak(name)
        if watch.warning and not warned:
            log.warning("%r has %s", name, watch.warning)

    def take(self, plan: Plan, step: Trigger | Front | Silence | Gap) -> None:
        self._detect(plan, self._detector.take, step, must_save=not isinstance(step, Trigger))

    def close(self, plan: Plan) -> None:
        self.save_now(plan.stream.name)
        self._publish(self._guarded(plan, self._detector.close))
        self._archive.snapshots.discard(plan.stream.name)

    def save(self, *, only_if_due: bool) -> None:
        """Save the detector state of each stream that has changed.

        With `only_if_due`, limit how often this happens and how much is written in one commit.
        """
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
        watch = self.watches[name]
        state = watch.state()
        self._archive.snapshots.save(name, "publish", save_state(state.pop("bursts")))
        self._archive.save_baseline(name, SavedWatch(state, watch.summary(), self._archive.head))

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
        except Exception:  # After a crash, ingest would resend these rows and cause another.
            log.exception("cannot look for events in %r", plan.stream.name)
            self.open(plan)
            return np.empty(0, EVENT)

    def _publish(self, events: np.ndarray) -> None:
        for event in map(Event._make, events.tolist()):
            fields = messages.event(event, streams := self._detector.streams_of(event))
            topic = "" if len(streams) > 1 else event.stream
            self._archive.append(topic, {"type": "event", **fields})
            self._metrics.events.labels(event.kind).inc()
            self.alarms.add(event, fields, self._archive.now())
            self.notifiers.add(event, streams, self._archive.head)

    def _keep(self, waiting: Waiting) -> None:
        self._archive.save_burst(waiting, self._detector.remembered)
