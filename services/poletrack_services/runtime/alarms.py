"""The active alarms, which are the recent events of each stream, other than bursts.

Only the latest event is kept for each combination of the columns ``stream``, ``kind`` and
``change``.
"""

import logging
from collections.abc import Iterable
from typing import Any

from poletrack.client.protocol import wire
from poletrack.core.tables import KINDS, Event, in_words, streams_of
from poletrack_services.runtime.metrics import Metrics
from poletrack_services.runtime.process import ALWAYS

log = logging.getLogger(__name__)

STANDS = 7 * 86_400.0
"""The seconds for which an alarm stays active (seven days), unless it is acknowledged earlier.

A ``silent`` alarm is exempt, and stays active until its stream resumes.
"""

AlarmKey = tuple[str, str, str]
"""The identity of an alarm: the ``stream``, ``kind`` and ``change`` columns of its event."""


class Alarms:
    """The active alarms, held in memory and mirrored in the metric ``poletrack_alarm``.

    To store them elsewhere, a subclass overrides `latest_first`, `_store` and `_delete`.
    """

    def __init__(self, metrics: Metrics, standing: Iterable[dict[str, Any]] = ()) -> None:
        self._gauge = metrics.alarm
        self._standing = {_key(alarm): alarm for alarm in standing}
        for alarm in self.latest_first():
            self._gauge.labels(*_key(alarm)).set(1)

    def add(self, event: Event, fields: dict[str, Any], now: float) -> None:
        """Log an event and make it an active alarm, raised at the Unix time `now`.

        `fields` are the fields of the event's message. A burst is ignored, and a ``resumed`` event
        clears the matching ``silent`` alarm.
        """
        if event.kind == "burst":
            return
        level = logging.INFO if event.kind == "resumed" else logging.WARNING
        log.log(level, "%s in %r: %s", event.kind, event.stream, in_words(event), extra=ALWAYS)
        if event.kind == "resumed":
            self.remove((event.stream, "silent", event.change))
            return
        self._store(_key(fields), fields | {"stored": now})
        self._gauge.labels(*_key(fields)).set(1)

    def clear_leak(self, stream: str) -> None:
        """Clear a stream's leak alarms, because the located leak is no longer detected."""
        log.info("the leak that was located in %r is no longer detected", stream, extra=ALWAYS)
        for change in ("", "ambiguous"):
            self.remove((stream, "leak", change))

    def acknowledge(self, stream: str, kind: str | None) -> int:
        """Clear the stream's alarms, or only those of one `kind`, and return their number."""
        chosen = [one for one in self.by_stream().get(stream, ()) if kind in (None, one["kind"])]
        for alarm in chosen:
            log.info("acknowledged: %s in %r", alarm["kind"], alarm["stream"], extra=ALWAYS)
            self.remove(_key(alarm))
        return len(chosen)

    def by_stream(self) -> dict[str, list[dict[str, Any]]]:
        """Return each stream's alarms, latest first. A coincidence is listed under each stream."""
        found: dict[str, list[dict[str, Any]]] = {}
        for alarm in self.latest_first():
            for name in streams_of(alarm):
                found.setdefault(name, []).append(alarm)
        return found

    def expire(self, now: float) -> None:
        """Clear alarms older than seven days at the Unix time `now`, except ``silent`` alarms."""
        for alarm in self.latest_first():
            if alarm["stored"] < now - STANDS and alarm["kind"] != "silent":
                self.remove(_key(alarm))

    def clear(self) -> None:
        """Drop all alarms from this process, because another process has taken their streams."""
        for alarm in self.latest_first():
            self.remove(_key(alarm))

    def remove(self, key: AlarmKey) -> None:
        if self._delete(key):
            self._gauge.remove(*key)

    def latest_first(self) -> list[dict[str, Any]]:
        return sorted(self._standing.values(), key=lambda alarm: -alarm["stored"])

    def _store(self, key: AlarmKey, alarm: dict[str, Any]) -> None:
        self._standing[key] = alarm

    def _delete(self, key: AlarmKey) -> bool:
        return self._standing.pop(key, None) is not None


def checked_kind(message: wire.Message) -> str | None:
    """Return the kind of alarm that an ``acknowledge`` message names, or None for all kinds.

    Raise a `Refusal` if there is no such kind.
    """
    kind = None if message.header.get("kind") is None else message.text("kind")
    if kind not in (None, *KINDS):
        kinds = ", ".join(KINDS)
        raise wire.Refusal("settings", f"{kind!r:.40} is not a kind of event: use {kinds}")
    return kind


def _key(alarm: dict[str, Any]) -> AlarmKey:
    return alarm["stream"], alarm["kind"], alarm["change"]
