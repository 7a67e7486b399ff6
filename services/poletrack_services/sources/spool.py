"""A source's samples on disk, from their receipt until the archive can do without them."""

import hashlib
import logging
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from poletrack.core import load_state, portable, save_state
from poletrack.core.settings import MqttSource

log = logging.getLogger(__name__)

_REMEMBERED = 1024
_IDENTITY = {"stream", "broker", "topic", "payload", "dtype", "rate", "dates"}

_TABLES = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 250;
CREATE TABLE IF NOT EXISTS source (session TEXT NOT NULL, place BLOB);
CREATE TABLE IF NOT EXISTS chunks (stop INTEGER PRIMARY KEY, start INTEGER, dtype TEXT, data BLOB);
CREATE TABLE IF NOT EXISTS marks (number INTEGER PRIMARY KEY, mark INTEGER);
CREATE INDEX IF NOT EXISTS marks_by_value ON marks (mark);
"""


@portable
@dataclass
class Place:
    """Where a source's stream stands."""

    opening: dict[str, Any]
    """The arguments of its sender."""
    origin: int
    """The source's own index of sample 0."""
    position: int = 0
    """The stream's next sample."""
    began: float = 0.0
    """The Unix time at which it would have begun, by the last message that came at once."""
    has_loss: bool = False
    """Whether samples are known to be lost at `position`."""
    is_ending: bool = False


class Spool:
    """Whatever is saved survives the death of the process."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(exist_ok=True)
            self._open(path)
        except (OSError, sqlite3.Error) as error:
            log.warning("cannot use %s (%s): a restart will lose MQTT messages", path, error)
            self._open(":memory:")

    @staticmethod
    def path_of(source: MqttSource, folder: Path) -> Path:
        """A source whose messages mean something else is another one."""
        digest = hashlib.sha256(source.model_dump_json(include=_IDENTITY).encode()).hexdigest()
        return folder / f"{digest[:16]}.sqlite"

    def place(self) -> Place | None:
        (saved,) = self._db.execute("SELECT place FROM source").fetchone()
        return saved and load_state(saved, upgrade=lambda fields: Place(**fields))

    def chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        rows = self._db.execute("SELECT start, dtype, data FROM chunks ORDER BY stop").fetchall()
        return ((start, np.frombuffer(data, dtype)) for start, dtype, data in rows)

    def age(self, mark: int) -> int | None:
        """How many messages have come since the one with that mark, if it is among the latest."""
        query = "SELECT (SELECT max(number) FROM marks) - max(number) FROM marks WHERE mark = ?"
        return self._db.execute(query, [mark]).fetchone()[0]

    def add(self, place: Place, samples: np.ndarray, mark: int | None) -> None:
        """Save the samples that end at `place`."""
        db, stop = self._db, place.position
        row = stop, stop - len(samples), samples.dtype.str, samples.tobytes()
        db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?)", row)
        number = db.execute("INSERT INTO marks (mark) VALUES (?)", [mark]).lastrowid
        db.execute("DELETE FROM marks WHERE number <= ? - ?", [number, _REMEMBERED])
        self.save(place)

    def forget(self, samples: range) -> None:
        """Remove the chunks within those, with the next `save`."""
        query = "DELETE FROM chunks WHERE stop BETWEEN ?1 AND ?2 AND start >= ?1"
        self._db.execute(query, [samples.start, samples.stop])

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
        new = f"poletrack{os.urandom(7).hex()}"  # Every broker takes 23 letters and digits.
        db.execute(
            "INSERT INTO source SELECT ?, NULL WHERE NOT EXISTS (SELECT 1 FROM source)", [new]
        )
        db.commit()
        self.session: str = db.execute("SELECT session FROM source").fetchone()[0]
        """The id under which the broker keeps the source's messages."""
