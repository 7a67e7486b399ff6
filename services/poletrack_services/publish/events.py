"""The event detector inside publish: its events become messages, and its memory lasts."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from poletrack.bursts import Trigger
from poletrack.config import Analysis
from poletrack.events import EVENT, EventDetector
from poletrack.stream import Gap, Plan
from poletrack_services.publish.archive import Archive
from poletrack_services.runtime.metrics import Metrics

log = logging.getLogger(__name__)

_SAVE_EVERY = 0.1
_SHARE_FOR_SAVING = 0.05


class Events:
    """A baseline is saved now and then, and always with an event, so that none is raised twice."""

    def __init__(self, archive: Archive, analysis: Analysis, metrics: Metrics) -> None:
        self._archive = archive
        self._metrics = metrics
        self._detector = EventDetector(analysis, self._keep)
        try:
            self._detector.recall(archive.bursts() if analysis.coincidence else ())
        except (LookupError, TypeError, ValueError):
            log.warning("earlier bursts cannot coincide any more: another release wrote them")
        self._unsaved: set[str] = set()
        self._next_save = 0.0

    def open(self, plan: Plan) -> None:
        try:
            self._detector.open(plan, self._archive.baseline(plan.stream.name))
        except (LookupError, TypeError, ValueError):
            log.warning("%r learns its baseline again: another release wrote it", plan.stream.name)
            self._detector.open(plan)

    def push(self, plan: Plan, rows: np.ndarray, last_window: int) -> None:
        self._detect(plan, self._detector.push, rows, plan.time(last_window))

    def trigger(self, plan: Plan, trigger: Trigger) -> None:
        self._detect(plan, self._detector.trigger, trigger)

    def gap(self, plan: Plan, gap: Gap) -> None:
        self._detect(plan, self._detector.gap, gap)

    def close(self, plan: Plan) -> None:
        self._save(plan.stream.name)
        self._publish(self._guarded(plan, self._detector.close))

    def save(self, *, only_if_due: bool) -> None:
        """Write the baselines that have changed, without letting that take much of the time."""
        started = time.monotonic()
        if not only_if_due or started >= self._next_save:
            for name in list(self._unsaved):
                self._save(name)
            spent = time.monotonic() - started
            self._next_save = started + max(_SAVE_EVERY, spent / _SHARE_FOR_SAVING)

    def _detect(self, plan: Plan, step: Callable[..., np.ndarray], *arguments: Any) -> None:
        self._unsaved.add(plan.stream.name)
        if len(events := self._guarded(plan, step, *arguments)):
            self._publish(events)
            self._save(plan.stream.name)

    def _guarded(self, plan: Plan, step: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        try:
            return step(plan.stream.name, *arguments)
        except Exception:  # Were publish to die of these rows, it would be sent them again.
            log.exception("cannot look for events in %r", plan.stream.name)
            self.open(plan)
            return np.empty(0, EVENT)

    def _publish(self, events: np.ndarray) -> None:
        for row in events.tolist():
            event = dict(zip(EVENT.names or (), row, strict=True))
            topic = "" if event["kind"] == "coincidence" else event["stream"]
            self._archive.append(topic, {"type": "event", **event})
            self._metrics.events.labels(event["kind"]).inc()

    def _keep(self, burst: list[Any]) -> None:
        self._archive.save_burst(burst, self._detector.remembered)

    def _save(self, name: str) -> None:
        self._unsaved.discard(name)
        self._archive.save_baseline(name, self._detector.state(name))
