"""The latest snapshot of each open stream's cutter, for a new ingest process to go on from."""

import logging
import sqlite3

from poletrack_services.publish.space import Space

log = logging.getLogger(__name__)

_SHARE = 0.5
"""Of the tables' room. The rest is for messages."""
_LARGEST = 4
"""In units of the log, through which a snapshot has to pass."""


class Snapshots:
    def __init__(self, db: sqlite3.Connection, space: Space) -> None:
        self.uncommitted = 0
        """The bytes written. The owner resets this."""
        self._db, self._space = db, space
        db.execute("CREATE TABLE IF NOT EXISTS snapshots (name TEXT PRIMARY KEY, state BLOB)")
        self._sizes = dict(db.execute("SELECT name, length(state) FROM snapshots"))
        self._total = sum(self._sizes.values())
        self._left_out: set[str] = set()

    def load(self, name: str) -> bytes:
        row = self._db.execute("SELECT state FROM snapshots WHERE name = ?", [name]).fetchone()
        return row[0] if row else b""

    def save(self, name: str, state: bytes) -> None:
        """One that does not fit still ends its predecessor, whose samples the sender forgets."""
        was_left_out = name in self._left_out
        self.discard(name)
        room = min(_SHARE * self._space.for_tables - self._total, _LARGEST * self._space.unit)
        if 0 < len(state) <= room:
            self._db.execute("INSERT INTO snapshots VALUES (?, ?)", [name, state])
            self._sizes[name] = len(state)
            self._total += len(state)
            self.uncommitted += len(state)
            return
        self._left_out.add(name)
        if not was_left_out:
            log.warning("no room for a snapshot of %r: a restart would change its rows", name)

    def discard(self, name: str) -> None:
        self._left_out.discard(name)
        if name in self._sizes:
            self._total -= self._sizes.pop(name)
            self._db.execute("DELETE FROM snapshots WHERE name = ?", [name])
