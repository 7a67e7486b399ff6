"""The latest snapshots of each open stream's state, from which a restarted stage resumes."""

import logging
import sqlite3
from typing import Literal, get_args

from poletrack_services.publish.space import Space

log = logging.getLogger(__name__)

Stage = Literal["ingest", "publish"]

_SHARE = 0.5
"""The fraction of the tables' size limit that snapshots may take. The rest is kept for messages."""
_LARGEST = 3
"""The maximum size of one snapshot, in multiples of `Space.unit`.

A snapshot is written in one commit, so it has to fit in the write-ahead log.
"""


class Snapshots:
    """The archive's table of saved states, from which open streams resume after a restart.

    A stream has up to two. The "ingest" snapshot is the state of the stream's `Cutter`: its
    filters, noise background and search for bursts. The "publish" snapshot holds the bursts that
    are still in progress.
    """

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
        """Replace a stream's snapshot for one stage.

        If the new snapshot does not fit, the old one is still deleted, because it is out of date.
        """
        self._remove(name, stage)
        room = min(_SHARE * self._space.for_tables - self._total, _LARGEST * self._space.unit)
        if 0 < len(state) <= room:
            self._db.execute("INSERT INTO snapshots VALUES (?, ?, ?)", [name, stage, state])
            self._sizes[name, stage] = len(state)
            self._total += len(state)
            self._space.uncommitted += len(state)
        elif name not in self._left_out:
            self._left_out.add(name)
            log.warning(
                "the archive has no room for a snapshot of %r: a restart would change its results",
                name,
            )

    def discard(self, name: str) -> None:
        self._left_out.discard(name)
        for stage in get_args(Stage):
            self._remove(name, stage)

    def _remove(self, name: str, stage: Stage) -> None:
        if (name, stage) in self._sizes:
            self._total -= self._sizes.pop((name, stage))
            self._db.execute("DELETE FROM snapshots WHERE name = ? AND stage = ?", [name, stage])
