"""The alarms that stand: each stream's latest event of each kind and change, but for bursts."""

import logging
from typing import Any

import msgpack

from poletrack.core.tables import Event, in_words, streams_of
from poletrack_services.publish.archive import Archive
from poletrack_services.runtime.metrics import Metrics
from poletrack_services.runtime.process import ALWAYS

log = logging.getLogger(__name__)

STANDS = 7 * 86_400.0
"""Seconds. A silence stands until its stream resumes."""


class Alarms:
    def __init__(self, archive: Archive, metrics: Metrics) -> None:
        self._archive, self._db, self._gauge = archive, archive.db, metrics.alarm
        for key in self._db.execute("SELECT stream, kind, change FROM alarms"):
            self._gauge.labels(*key).set(1)

    def add(self, event: Event, fields: dict[str, Any]) -> None:
        """Take an event, with the `fields` of its message."""
        if event.kind == "burst":
            return
        level = logging.INFO if event.kind == "resumed" else logging.WARNING
        log.log(level, "%s in %r: %s", event.kind, event.stream, in_words(event), extra=ALWAYS)
        if event.kind == "resumed":
            self._remove(event.stream, "silent", event.change)
            return
        key, now = (event.stream, event.kind, event.change), self._archive.now()
        packed = msgpack.packb(fields | {"stored": now})
        self._db.execute("REPLACE INTO alarms VALUES (?, ?, ?, ?, ?)", (*key, now, packed))
        self._gauge.labels(*key).set(1)

    def clear_leak(self, stream: str) -> None:
        log.info("the leak that was placed in %r no longer shows", stream, extra=ALWAYS)
        for change in ("", "ambiguous"):
            self._remove(stream, "leak", change)

    def acknowledge(self, stream: str, kind: str | None) -> int:
        """Take down the stream's alarms, or those of one kind, and return how many there were."""
        chosen = [one for one in self.by_stream().get(stream, ()) if kind in (None, one["kind"])]
        for alarm in chosen:
            log.info("acknowledged: %s in %r", alarm["kind"], alarm["stream"], extra=ALWAYS)
            self._remove(alarm["stream"], alarm["kind"], alarm["change"])
        return len(chosen)

    def by_stream(self) -> dict[str, list[dict[str, Any]]]:
        """The latest first. A coincidence is with each of its streams."""
        found: dict[str, list[dict[str, Any]]] = {}
        for (packed,) in self._db.execute("SELECT event FROM alarms ORDER BY stored DESC"):
            event = msgpack.unpackb(packed)
            for name in streams_of(event):
                found.setdefault(name, []).append(event)
        return found

    def expire(self) -> None:
        old = (
            "SELECT stream, kind, change FROM alarms WHERE stored < ?"
            " AND (kind != 'silent' OR stream NOT IN (SELECT name FROM streams))"
        )
        for key in self._db.execute(old, [self._archive.clock.certain() - STANDS]).fetchall():
            self._remove(*key)

    def _remove(self, *key: str) -> None:
        query = "DELETE FROM alarms WHERE (stream, kind, change) = (?, ?, ?)"
        if self._db.execute(query, key).rowcount:
            self._gauge.remove(*key)
