"""Keep an MQTT source's samples on disk for as long as ingest may need them sent again."""

import hashlib
import json
import logging
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from poletrack.core import load_state, save_state
from poletrack.core.settings import MqttSource
from poletrack_services.sources.placement import Place

log = logging.getLogger(__name__)

_REMEMBERED = 1024
"""The number of latest messages whose fingerprints (marks) are kept, to recognise duplicates."""
_IDENTITY = {"stream", "broker", "topic", "payload", "dtype", "rate", "dates"}
"""The settings that identify a source. If any of them changes, the source gets a new spool."""

_TABLES = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 250;
CREATE TABLE IF NOT EXISTS source (session TEXT NOT NULL, place BLOB);
CREATE TABLE IF NOT EXISTS chunks (stop INTEGER PRIMARY KEY, start INTEGER, dtype TEXT, data BLOB);
CREATE TABLE IF NOT EXISTS marks (number INTEGER PRIMARY KEY, mark INTEGER);
CREATE INDEX IF NOT EXISTS marks_by_value ON marks (mark);
"""


class Spool:
    """An SQLite file with one stream's position and the samples that may have to be resent.

    Everything that is saved survives a crash of the process. If the file cannot be opened, the
    spool is kept in memory instead, with a warning.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._open(path)
        except (OSError, sqlite3.Error) as error:
            log.warning(
                "cannot use the file %s (%s), so a restart will lose MQTT messages: check that "
                "the file and its folder are writable, and that the disk has free space",
                path,
                error,
            )
            self._open(":memory:")

    @staticmethod
    def path_of(source: MqttSource, folder: Path, stream: str = "") -> Path:
        """Return the path of a stream's spool, the file that keeps its samples for resending.

        A source with MQTT wildcards has a folder of spools. The path depends on the settings that
        give the messages their meaning, so a source whose topic or format changes does not reuse
        the old spool.
        """
        own = folder / _digest(source.model_dump_json(include=_IDENTITY))
        return (own / _digest(stream) if source.is_fleet else own).with_suffix(".sqlite")

    @classmethod
    def streams_of(cls, source: MqttSource, folder: Path) -> Iterator[str]:
        """Yield the names of the source's streams that are known before any message arrives.

        For a source with MQTT wildcards, these are the streams that have a file in `folder` from an
        earlier run.
        """
        if not source.is_fleet:
            yield source.stream
            return
        for path in sorted(cls.path_of(source, folder).parent.glob("*.sqlite")):
            with closing(cls(path)) as spool:
                place = spool.place()
            if place:
                yield place.opening["stream"]

    @classmethod
    def paths_of_others(cls, sources: Iterable[MqttSource], folder: Path) -> list[Path]:
        """Return the files of saved samples in `folder` that belong to none of the `sources`."""
        paths = ((source, cls.path_of(source, folder)) for source in sources)
        own = {path.parent if source.is_fleet else path for source, path in paths}
        return [path for path in folder.rglob("*.sqlite") if not own & {path, path.parent}]

    @classmethod
    def own_session(cls, source: MqttSource, folder: Path) -> str:
        """Return the name of the source's own MQTT session from release 0.1, or "" if it has none.

        The source keeps using such a session, because the broker may still hold messages in it.
        """
        if source.is_fleet or not (path := cls.path_of(source, folder)).exists():
            return ""
        with closing(cls(path)) as spool:
            return spool._db.execute("SELECT session FROM source").fetchone()[0]

    def place(self) -> Place | None:
        (saved,) = self._db.execute("SELECT place FROM source").fetchone()
        return saved and load_state(saved, upgrade=lambda fields: Place(**fields))

    def chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        rows = self._db.execute("SELECT start, dtype, data FROM chunks ORDER BY stop").fetchall()
        return ((start, np.frombuffer(data, dtype)) for start, dtype, data in rows)

    def age(self, mark: int) -> int | None:
        """Return the number of messages since the message with the fingerprint `mark`.

        Return None if no recent message has that fingerprint.
        """
        query = "SELECT (SELECT max(number) FROM marks) - max(number) FROM marks WHERE mark = ?"
        return self._db.execute(query, [mark]).fetchone()[0]

    def add(self, place: Place, samples: np.ndarray, mark: int | None) -> None:
        """Save the `samples` of one MQTT message, which end at the index `place.position`.

        Also save `place`, the stream's position and clock, and `mark`, the fingerprint by which a
        duplicate of the message is recognised.
        """
        db, stop = self._db, place.position
        row = stop, stop - len(samples), samples.dtype.str, samples.tobytes()
        db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?)", row)
        number = db.execute("INSERT INTO marks (mark) VALUES (?)", [mark]).lastrowid
        db.execute("DELETE FROM marks WHERE number <= ? - ?", [number, _REMEMBERED])
        self.save(place)

    def forget(self, samples: range) -> None:
        """Delete the chunks within the index range `samples`. The next `save` commits this."""
        query = "DELETE FROM chunks WHERE stop BETWEEN :start AND :stop AND start >= :start"
        self._db.execute(query, {"start": samples.start, "stop": samples.stop})

    def keep_latest(self, count: int) -> None:
        """Delete all but the latest `count` chunks. The next `save` commits this."""
        query = "SELECT stop FROM chunks ORDER BY stop DESC LIMIT 1 OFFSET ?"
        self._db.execute(f"DELETE FROM chunks WHERE stop <= ({query})", [count])

    def save(self, place: Place) -> None:
        self._db.execute("UPDATE source SET place = ?", [save_state(place)])
        self._db.commit()

    def clear(self) -> None:
        self._db.execute("DELETE FROM chunks")
        self._db.execute("DELETE FROM marks")
        self._db.execute("UPDATE source SET place = NULL")
        self._db.commit()

    def close(self) -> None:
        self._db.close()

    def remove(self) -> None:
        self.close()
        self._path.unlink(missing_ok=True)

    def _open(self, path: Path | str) -> None:
        self._db = db = sqlite3.connect(path, check_same_thread=False)
        db.executescript(_TABLES)
        db.execute("INSERT INTO source SELECT '', NULL WHERE NOT EXISTS (SELECT 1 FROM source)")
        db.commit()


class Session:
    """The name and the subscribed topics of a persistent MQTT session, saved in a file.

    If `name` is empty, a random name is generated for the broker and user of `source`, and reused
    in later runs. `rank` distinguishes connections that have the same broker and user but differ in
    other login settings.
    """

    def __init__(self, folder: Path, source: MqttSource, name: str, rank: int) -> None:
        self._path = (
            folder / f"{_digest(json.dumps([source.broker, source.username, name, rank]))}.session"
        )
        # MQTT requires every broker to accept a client id of up to 23 letters and digits.
        self.name, self._topics = name or f"poletrack{os.urandom(7).hex()}", list[str]()
        with suppress(OSError, ValueError):
            self.name, *self._topics = json.loads(self._path.read_text())

    def topics(self) -> list[str]:
        return self._topics

    def save_topics(self, topics: Iterable[str]) -> None:
        self._topics, draft = sorted(topics), self._path.with_suffix(".draft")
        try:
            self._path.parent.mkdir(exist_ok=True)
            draft.write_text(json.dumps([self.name, *self._topics]))
            draft.replace(self._path)
        except OSError as error:
            log.warning(
                "cannot use the file %s (%s), so a restart will lose MQTT messages: check that "
                "the file and its folder are writable, and that the disk has free space",
                self._path,
                error,
            )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
