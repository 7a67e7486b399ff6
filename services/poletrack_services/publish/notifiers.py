"""Sending alarms on, at least once and in order, without ever making the pipeline wait.

An alarm enters the archive's outbox in the commit that publishes it, and leaves on its arrival.
"""

import hashlib
import json
import logging
import math
import queue
import sqlite3
import threading
import time
from collections.abc import Sequence

from poletrack import PoletrackError
from poletrack.core.settings import Notify
from poletrack.core.tables import Event, in_words
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.targets import open_target
from poletrack_services.runtime.metrics import Metrics

log = logging.getLogger(__name__)

_IN_HAND = 100
_MOST_WAITING = 100_000
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 15.0


class Notifiers:
    def __init__(self, archive: Archive, targets: Sequence[Notify], metrics: Metrics) -> None:
        self._archive, self._db, self._metrics = archive, archive.db, metrics
        self._couriers: dict[str, _Courier] = {}
        for target in targets:
            key = hashlib.sha256(
                repr((target.url, target.broker, target.topic)).encode()
            ).hexdigest()
            if key not in self._couriers:
                self._couriers[key] = _Courier(self._db, key, target)
            self._couriers[key].kinds |= set(target.kinds)
        self._readdress()

    def add(self, event: Event, number: int) -> None:
        columns = event._asdict().items()
        body = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in columns}
        body |= {"number": number, "archive": self._archive.id}
        body["text"] = f"{event.stream}: {in_words(event)}"
        self._post(event.kind, json.dumps(body).encode())

    def turn(self) -> None:
        """Call after a commit: strike off what has arrived, and hand out what has not."""
        for courier in self._couriers.values():
            courier.turn()
        self._db.commit()
        self._metrics.unsent.set(sum(courier.waiting for courier in self._couriers.values()))

    def _post(self, kind: str, body: bytes) -> None:
        for courier in self._couriers.values():
            if kind in courier.kinds:
                courier.post(kind, body)

    def _readdress(self) -> None:
        """What waits for a target that the config no longer has goes to those that it has."""
        keys = [key for (key,) in self._db.execute("SELECT DISTINCT target FROM outbox")]
        for key in (key for key in keys if self._couriers and key not in self._couriers):
            query = "SELECT kind, body FROM outbox WHERE target = ? ORDER BY id"
            for kind, body in self._db.execute(query, [key]).fetchall():
                self._post(kind, body)
            self._db.execute("DELETE FROM outbox WHERE target = ?", [key])


class _Courier:
    """One target's part of the outbox, and the thread that delivers it."""

    def __init__(self, db: sqlite3.Connection, key: str, settings: Notify) -> None:
        self.kinds: set[str] = set()
        self.waiting = db.execute("SELECT count(*) FROM outbox WHERE target = ?", [key]).fetchone()[
            0
        ]
        self._db, self._key, self._target = db, key, open_target(settings)
        self._in_hand = self._last = 0
        self._due: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._arrived: queue.SimpleQueue[int] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()

    def post(self, kind: str, body: bytes) -> None:
        if self.waiting >= _MOST_WAITING:
            log.error("too many events wait for %s: this one is only archived", self._target.name)
            return
        self._db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", [self._key, kind, body])
        self.waiting += 1

    def turn(self) -> None:
        while not self._arrived.empty():
            self._db.execute("DELETE FROM outbox WHERE id = ?", [self._arrived.get()])
            self.waiting, self._in_hand = self.waiting - 1, self._in_hand - 1
        if self._in_hand < min(self.waiting, _IN_HAND):
            query = "SELECT id, body FROM outbox WHERE target = ? AND id > ? ORDER BY id LIMIT ?"
            for letter in self._db.execute(query, [self._key, self._last, _IN_HAND]).fetchall():
                self._last, self._in_hand = letter[0], self._in_hand + 1
                self._due.put(letter)

    def _run(self) -> None:
        while True:
            (number, body), pause = self._due.get(), _FIRST_PAUSE
            while not self._try(body):
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            self._arrived.put(number)

    def _try(self, body: bytes) -> bool:
        try:
            self._target.deliver(body)
        except (OSError, PoletrackError) as error:
            log.warning("cannot notify %s, and will try again: %s", self._target.name, error)
            return False
        return True
