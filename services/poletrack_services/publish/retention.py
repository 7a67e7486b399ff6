"""Retention: deleting the archive's oldest messages to enforce `retain_age` and `retain_size`."""

import math
import time
from collections.abc import Callable

from poletrack.client.protocol import ROWS_A_MESSAGE
from poletrack_services.publish.archive import Archive

_TRIM_STEP = 256
"""The maximum number of messages that one commit deletes, which keeps the write-ahead log small."""
_NAMES_STEP = 32
"""The maximum number of unused stream names that one commit deletes."""
_TRIM_SECONDS = 0.02
"""The time budget of one call of `trim`, in seconds. Publication waits meanwhile."""


class Retention:
    """Deletes messages that are older than `age` seconds, or that exceed the archive's size limit.

    It works in small commits, so that the write-ahead log stays small and latency stays low.
    """

    def __init__(self, archive: Archive, age: float | None) -> None:
        self._archive, self._db, self._age = archive, archive.db, age
        self._most = archive.space.for_tables

    def make_room(self, on_progress: Callable[[], None]) -> None:
        """At start-up, delete old messages while the disk is nearly full.

        Then create the reserve file, which sets disk space aside for deleting messages later.
        """
        while self._archive.space.is_tight and self.trim():
            on_progress()
        self._archive.space.take_reserve()

    @property
    def is_overfull(self) -> bool:
        archive = self._archive
        return (
            self._most < math.inf and archive.expired < archive.head and archive.size > self._most
        )

    def trim(self) -> bool:
        """Delete some messages and release their disk space.

        Say whether there may be more to do.
        """
        archive, deadline = self._archive, time.monotonic() + _TRIM_SECONDS
        too_old = (
            0 if self._age is None else archive.last_before(archive.clock.certain() - self._age)
        )
        while self._remove_some(too_old) or self._shrink():
            if time.monotonic() >= deadline:
                return True
        return False

    def _remove_some(self, too_old: int) -> bool:
        archive, db = self._archive, self._db
        step = min(_TRIM_STEP, (archive.head - archive.expired) // 32 + 1)
        if archive.expired < too_old:
            archive.expired = min(archive.expired + step, too_old)
        elif not self.is_overfull:
            return False
        elif not (self._forget_bursts(self._most / 4) or self._forget_names()):
            archive.expired += step
        db.execute("DELETE FROM messages WHERE number <= ?", [archive.expired])
        db.execute("DELETE FROM events WHERE number <= ?", [archive.expired])
        db.execute("DELETE FROM rows WHERE id < ?", [(archive.expired + 1) * ROWS_A_MESSAGE])
        db.execute("UPDATE archive SET expired = ?", [archive.expired])
        db.commit()
        return True

    def _shrink(self) -> bool:
        """Shrink the SQLite file if it has more free pages than the next commits need.

        Return whether it shrank.
        """
        archive = self._archive
        pages = archive.space.unit // 2 // archive.value("PRAGMA page_size")
        if (free := archive.value("PRAGMA freelist_count")) <= pages:
            return False
        self._db.executescript(f"PRAGMA incremental_vacuum({pages})")
        return archive.value("PRAGMA freelist_count") < free

    def _forget_bursts(self, size: float) -> bool:
        """Delete the older half of the saved bursts if together they exceed `size` bytes.

        Return whether they exceeded it.
        """
        if self._archive.value("SELECT total(length(state)) FROM bursts") <= size:
            return False
        self._db.execute("DELETE FROM bursts WHERE number <= (SELECT avg(number) FROM bursts)")
        return True

    def _forget_names(self) -> bool:
        """Delete the records of the oldest closed streams that have no messages left.

        Return whether any were deleted. This happens only when the archive holds more stream names
        than messages. The baselines of open streams are never deleted.
        """
        if (
            self._archive.value("SELECT count(*) FROM streams")
            <= self._archive.head - self._archive.expired
        ):
            return False
        names = self._db.execute(
            "SELECT name FROM streams WHERE status != 'open'"
            " AND NOT EXISTS (SELECT 1 FROM messages WHERE stream = name) ORDER BY rowid LIMIT ?",
            [_NAMES_STEP],
        ).fetchall()
        self._db.executemany("DELETE FROM streams WHERE name = ?", names)
        self._db.executemany("DELETE FROM baselines WHERE name = ?", names)
        return bool(names)
