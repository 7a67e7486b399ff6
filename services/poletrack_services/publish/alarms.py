"""The active alarms, stored in the archive so that they survive a restart."""

from typing import Any

import msgpack

from poletrack_services.publish.archive import Archive
from poletrack_services.runtime.alarms import STANDS, AlarmKey, Alarms
from poletrack_services.runtime.metrics import Metrics


class ArchivedAlarms(Alarms):
    def __init__(self, archive: Archive, metrics: Metrics) -> None:
        self._db = archive.db
        super().__init__(metrics)

    def expire(self, now: float) -> None:
        """Clear the alarms that were stored more than `STANDS` seconds before the Unix time `now`.

        An old ``silent`` alarm is cleared only if its stream is no longer in the archive.
        """
        old = (
            "SELECT stream, kind, change FROM alarms WHERE stored < ?"
            " AND (kind != 'silent' OR stream NOT IN (SELECT name FROM streams))"
        )
        for key in self._db.execute(old, [now - STANDS]).fetchall():
            self.remove(key)

    def latest_first(self) -> list[dict[str, Any]]:
        rows = self._db.execute("SELECT event FROM alarms ORDER BY stored DESC")
        return [msgpack.unpackb(packed) for (packed,) in rows]

    def _store(self, key: AlarmKey, alarm: dict[str, Any]) -> None:
        row = *key, alarm["stored"], msgpack.packb(alarm)
        self._db.execute("REPLACE INTO alarms VALUES (?, ?, ?, ?, ?)", row)

    def _delete(self, key: AlarmKey) -> bool:
        query = "DELETE FROM alarms WHERE (stream, kind, change) = (?, ?, ?)"
        return bool(self._db.execute(query, key).rowcount)
