"""Delivery of alarms to notification targets: in order, at least once, and without blocking.

An alarm enters the archive's table ``outbox`` in the commit that publishes it, and is deleted from
there once delivered. An alarm that a target permanently refuses is moved to the table ``refused``,
so that it does not block later alarms.
"""

import json
import logging
import queue
import threading
from collections.abc import Sequence
from typing import Any

from poletrack.core.settings import Notify
from poletrack.core.tables import Event, streams_of
from poletrack_services.publish.archive import Archive
from poletrack_services.runtime.alarms import STANDS
from poletrack_services.runtime.messages import notification
from poletrack_services.runtime.metrics import Metrics
from poletrack_services.runtime.targets import deliver_patiently, distinct_targets, open_target

log = logging.getLogger(__name__)

_IN_HAND = 100
"""The number of notifications that are read from the outbox at a time for a delivery thread."""
_MOST_WAITING, _MOST_SHOWN = 100_000, 1000
"""The maximum notifications queued for one target, and the maximum refusals that ``status`` lists.

The first keeps a dead target from filling the archive. Further events are archived but not sent.
"""


class Notifiers:
    """The queue of unsent alarm notifications, with a delivery thread for each destination."""

    def __init__(self, archive: Archive, targets: Sequence[Notify], metrics: Metrics) -> None:
        self._archive, self._db, self._metrics = archive, archive.db, metrics
        self._couriers = {
            key: _Courier(archive, key, target) for key, target in distinct_targets(targets).items()
        }
        self._readdress()
        self._count_refused()

    def add(self, event: Event, streams: list[str], number: int) -> None:
        self._post(event.kind, notification(event, streams, number, self._archive.id))

    def turn(self) -> None:
        """Delete delivered notifications from the archive, and pass new ones on for delivery.

        Call this after a commit, so that only committed events are sent.
        """
        if sum(courier.turn() for courier in self._couriers.values()):
            self._count_refused()
        self._db.commit()
        self._metrics.unsent.set(sum(courier.waiting for courier in self._couriers.values()))

    def refusals(self) -> dict[str, list[dict[str, Any]]]:
        """Return, by stream, the events whose notification was refused, with each ``reason``."""
        found: dict[str, list[dict[str, Any]]] = {}
        query = "SELECT id, body, reason FROM refused ORDER BY id DESC LIMIT ?"
        for number, body, reason in self._db.execute(query, [_MOST_SHOWN]):
            event = json.loads(body)
            shown = {key: event[key] for key in ("kind", "time", "text")}
            for name in streams_of(event):
                found.setdefault(name, []).append(shown | {"id": number, "reason": reason})
        return found

    def acknowledge(self, stream: str, kind: str | None) -> None:
        """Delete the refused notifications of a stream, or only those of one `kind` of event."""
        own = (one for one in self.refusals().get(stream, ()) if kind in (None, one["kind"]))
        self._db.executemany("DELETE FROM refused WHERE id = ?", [[one["id"]] for one in own])
        self._count_refused()

    def expire(self) -> None:
        oldest = self._archive.clock.certain() - STANDS
        self._db.execute("DELETE FROM refused WHERE stored < ?", [oldest])
        self._count_refused()

    def _count_refused(self) -> None:
        self._metrics.set_aside.set(self._archive.value("SELECT count(*) FROM refused"))

    def _post(self, kind: str, body: bytes) -> None:
        for courier in self._couriers.values():
            if kind in courier.kinds:
                courier.post(kind, body)

    def _readdress(self) -> None:
        """Redirect notifications whose destination is no longer in the config to those that are.

        This covers both unsent and refused notifications.
        """
        for table in ("refused", "outbox"):
            keys = [key for (key,) in self._db.execute(f"SELECT DISTINCT target FROM {table}")]
            for key in (key for key in keys if self._couriers and key not in self._couriers):
                query = f"SELECT kind, body FROM {table} WHERE target = ? ORDER BY id"
                for kind, body in self._db.execute(query, [key]).fetchall():
                    self._post(kind, body)
                self._db.execute(f"DELETE FROM {table} WHERE target = ?", [key])


class _Courier:
    """The unsent alarm notifications for one destination, and the thread that delivers them."""

    def __init__(self, archive: Archive, key: str, settings: Notify) -> None:
        self.kinds = settings.kinds
        self.waiting = archive.value("SELECT count(*) FROM outbox WHERE target = ?", [key])
        self._archive, self._db, self._key = archive, archive.db, key
        self._target = open_target(settings)
        self._in_hand = self._last = 0
        self._due: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._settled: queue.SimpleQueue[tuple[int, str]] = (
            queue.SimpleQueue()
        )  # (id, refusal or "")
        threading.Thread(target=self._run, daemon=True).start()

    def post(self, kind: str, body: bytes) -> None:
        if self.waiting >= _MOST_WAITING:
            log.error(
                "too many notifications wait for %s: a new event is archived but not sent there",
                self._target.name,
            )
            return
        self._db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", [self._key, kind, body])
        self.waiting += 1

    def turn(self) -> int:
        """Record the notifications that the delivery thread has finished, and give it more.

        Return how many of them the destination refused.
        """
        refused = 0
        while not self._settled.empty():
            number, refusal = self._settled.get()
            if refusal:
                move = "INSERT INTO refused SELECT *, ?, ? FROM outbox WHERE id = ?"
                self._db.execute(move, [self._archive.now(), refusal, number])
                refused += 1
            self._db.execute("DELETE FROM outbox WHERE id = ?", [number])
            self.waiting, self._in_hand = self.waiting - 1, self._in_hand - 1
        if self._in_hand < min(self.waiting, _IN_HAND):
            query = "SELECT id, body FROM outbox WHERE target = ? AND id > ? ORDER BY id LIMIT ?"
            for letter in self._db.execute(query, [self._key, self._last, _IN_HAND]).fetchall():
                self._last, self._in_hand = letter[0], self._in_hand + 1
                self._due.put(letter)
        return refused

    def _run(self) -> None:
        while True:
            number, body = self._due.get()
            self._settled.put((number, deliver_patiently(self._target, body) or ""))
