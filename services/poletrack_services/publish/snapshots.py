"""The latest snapshots of each open stream, for a new process to go on from."""

import logging
import sqlite3
from typing import Literal, get_args

from poletrack_services.publish.space import Space

log = logging.getLogger(__name__)

Stage = Literal["ingest", "publish"]

_SHARE = 0.5
"""Of the tables' room. The rest is for messages."""
_LARGEST = 3
"""In units of the log, through which a snapshot has to pass."""


class Snapshots:
    """A stream has one for each stage: that of its cutter, and that of its bursts in progress."""

    def __init__(self, db: sqlite3.Connection, space: Space) -> None:
        self._db, self._space = db, space
        db.execute(
            "CREATE TABLE IF NOT EXISTS snapshots"
            " (name TEXT, stage TEXT, state BLOB, PRIMARY KEY (name, stage))"
        )
        rows = db.execute("SELECT name, stage, length(state) FROM snapshots")
        self._sizes = {(name, stage): size for name, stage, size in rows}
        self._total = sum(self._sizes.values())
        self._left_out: set[str] = set()

    def load(self, name: str, stage: Stage) -> bytes:
        query = "SELECT state FROM snapshots WHERE name = ? AND stage = ?"
        return row[0] if (row := self._db.execute(query, [name, stage]).fetchone()) else b""

    def save(self, name: str, stage: Stage, state: bytes) -> None:
        """One that does not fit still ends its predecessor, which is then out of date."""
        self._remove(name, stage)
        room = min(_SHARE * self._space.for_tables - self._total, _LARGEST * self._space.unit)
        if 0 < len(state) <= room:
            self._db.execute("INSERT INTO snapshots VALUES (?, ?, ?)", [name, stage, state])
            self._sizes[name, stage] = len(state)
            self._total += len(state)
            self._space.uncommitted += len(state)
        elif name not in self._left_out:
            self._left_out.add(name)
            log.warning("no room for a snapshot of %r: a restart would change its results", name)

    def discard(self, name: str) -> None:
        self._left_out.discard(name)
        for stage in get_args(Stage):
            self._remove(name, stage)

    def _remove(self, name: str, stage: Stage) -> None:
        if (name, stage) in self._sizes:
            self._total -= self._sizes.pop((name, stage))
            self._db.execute("DELETE FROM snapshots WHERE name = ? AND stage = ?", [name, stage])
