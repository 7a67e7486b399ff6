"""Reading the rows and events in an archive, even while a service is writing to it."""

import math
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np

from poletrack.client.protocol import APPLICATION_ID, ARCHIVE_VERSION, ROWS_A_MESSAGE
from poletrack.core import InputError, SettingsError, unix_time
from poletrack.core.tables import EVENT, TRACK_ROW, Event, as_event, with_stream

Moment = float | str | datetime

_PAGE = 512
"""The number of messages read in one query. A long query would stop the service from emptying
SQLite's write-ahead log."""


class History(NamedTuple):
    """The rows and events read from an archive, with the same columns as in a `Result`."""

    rows: np.ndarray
    events: np.ndarray


def export(
    archive: str | os.PathLike[str],
    *,
    stream: str | None = None,
    span: tuple[Moment, Moment] | None = None,
    band: tuple[float, float] | None = None,
) -> History:
    """Read the rows and events that a service has archived.

    The service may be running or stopped.

    Parameters
    ----------
    archive
        The path of the service's SQLite file, written by this release or an earlier release. The
        file is not changed.
    stream
        The name of the only stream to read. The coincidences and ruptures that involve it are
        included. By default all streams are read.
    span
        The start and the exclusive end of the period to read, on the streams' own clocks. Each is a
        number of seconds, or a date such as ``"2026-03-01T12:00"``, which is in UTC unless it has a
        time zone. By default all times are read.
    band
        The lowest and highest frequency to read, in Hz. Events that have no frequency are always
        kept. By default all frequencies are read.

    Returns
    -------
    rows : numpy.ndarray
        A table like `Result.rows`, grouped by stream, and in order of publication within a stream.
    events : numpy.ndarray
        A table like `Result.events`, in order of publication.

    Examples
    --------
    >>> rows, events = poletrack.export("poletrack.sqlite", stream="pump")
    >>> print(np.median(rows["frequency"]).round())
    110.0
    """
    with open_archive(archive, stream, span, band) as reader:
        none = with_stream("", np.empty(0, TRACK_ROW))
        return History(np.concatenate([none, *reader.rows()]), reader.events())


@contextmanager
def open_archive(
    path: str | os.PathLike[str],
    stream: str | None = None,
    span: tuple[Moment, Moment] | None = None,
    band: tuple[float, float] | None = None,
) -> Iterator["ArchiveReader"]:
    """Open an archive for reading, and yield a reader with the same filters as `export` has."""
    if not Path(path).is_file():
        raise InputError(f"there is no archive {path}: name the service's `archive` file")
    try:
        with ExitStack() as resources:
            db = _connect(Path(path).resolve(), resources)
            yield ArchiveReader(db, stream, _limits("span", span), _limits("band", band))
    except sqlite3.DatabaseError as error:
        raise InputError(f"cannot read {path} as a poletrack archive: {error}") from None


def _connect(path: Path, resources: ExitStack) -> sqlite3.Connection:
    """Open an archive read-only, even if the user cannot write to its folder.

    SQLite needs to create a shared-memory file in that folder. If it cannot, no service has the
    archive open, so the file is opened as immutable. If a crash has left a write-ahead log to be
    applied, a temporary copy of the archive and its log is opened instead.
    """

    def opened(path: Path, how: str) -> sqlite3.Connection:
        db = sqlite3.connect(f"{path.as_uri()}?{how}", uri=True, timeout=30)
        resources.enter_context(closing(db)).execute("PRAGMA user_version")
        return db

    try:
        return opened(path, "mode=ro")
    except sqlite3.OperationalError as error:
        is_locked_out = error.sqlite_errorname.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN"))
        if not (is_locked_out and os.access(path, os.R_OK)):
            raise
    if not (log := Path(f"{path}-wal")).exists() or not log.stat().st_size:
        return opened(path, "immutable=1")
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
    for file in (path, log):
        shutil.copyfile(file, folder / file.name)
    return opened(folder / path.name, "mode=ro")


class ArchiveReader:
    """Read an archive's rows and events, filtered by stream, time span and frequency band.

    The SQL tables ``rows`` and ``events`` serve only to find the relevant messages. The values are
    decoded from the messages themselves.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        stream: str | None,
        span: tuple[float, float],
        band: tuple[float, float],
    ) -> None:
        self._db, self._stream, self._span, self._band = db, stream, span, band
        (version,) = self._column("PRAGMA user_version")
        if self._column("PRAGMA application_id") != [APPLICATION_ID]:
            raise sqlite3.DatabaseError("it is another program's database")
        if version > ARCHIVE_VERSION:
            raise sqlite3.DatabaseError(
                f"its format (version {version}) is too new: upgrade poletrack"
            )
        self._has_tables = version > 1
        self._untabled = self._column("SELECT untabled FROM archive")[0] if version > 1 else 2**62
        self._names = self._column("SELECT name FROM streams ORDER BY name")
        if stream is not None and stream not in self._names:
            known = ", ".join(map(repr, self._names[:5])) or "none"
            more = ", among others" if len(self._names) > 5 else ""
            raise InputError(f"the archive has no stream {stream!r}; it has {known}{more}")

    def open_streams(self) -> list[tuple[str, float, bool]]:
        """Return (name, sample rate, is complex) for each archived stream that has not ended."""
        query = "SELECT name, rate, is_complex FROM streams WHERE status = 'open'"
        return self._db.execute(query).fetchall()

    def rows(self) -> Iterator[np.ndarray]:
        """Yield the selected rows as a series of tables, one stream after another."""
        old = "SELECT number FROM messages WHERE stream = ? AND number <= ? AND type = 'tracks'"
        new = (
            f"SELECT DISTINCT id / {ROWS_A_MESSAGE} FROM rows"
            " WHERE stream = ? AND time >= ? AND time < ?"
        )
        for name in self._names if self._stream is None else [self._stream]:
            numbers = self._column(old, name, self._untabled)
            numbers += self._column(new, name, *self._span) if self._has_tables else []
            for page in self._pages("data", numbers):
                rows = np.frombuffer(b"".join(page), TRACK_ROW)
                yield with_stream(name, rows[self._is_wanted(rows)])

    def events(self) -> np.ndarray:
        old = "SELECT number FROM messages WHERE number <= ? AND type = 'event'"
        new = (
            "SELECT number FROM events WHERE time >= ? AND time < ?"
            " AND (stream = coalesce(?, stream) OR kind IN ('coincidence', 'leak'))"
        )
        numbers = self._column(old, self._untabled)
        numbers += self._column(new, *self._span, self._stream) if self._has_tables else []
        every = (
            as_event(msgpack.unpackb(x)) for page in self._pages("header", numbers) for x in page
        )
        events = np.array([event for event in every if self._is_of(event)], EVENT)
        return events[self._is_wanted(events)]

    def _is_of(self, event: Event) -> bool:
        is_shared = event.kind == "coincidence" or event.change == "rupture"
        is_part = is_shared and f"+{self._stream}+" in f"+{event.stream}+"
        return self._stream in (None, event.stream) or is_part

    def _is_wanted(self, table: np.ndarray) -> np.ndarray:
        is_outside = (table["frequency"] < self._band[0]) | (table["frequency"] > self._band[1])
        return (self._span[0] <= table["time"]) & (table["time"] < self._span[1]) & ~is_outside

    def _pages(self, column: str, numbers: list[int]) -> Iterator[list[bytes]]:
        numbers.sort()
        for page in (numbers[k : k + _PAGE] for k in range(0, len(numbers), _PAGE)):
            places = ", ".join("?" * len(page))
            query = f"SELECT {column} FROM messages WHERE number IN ({places}) ORDER BY number"
            yield self._column(query, *page)

    def _column(self, query: str, *parameters: object) -> list:
        return [value for (value,) in self._db.execute(query, parameters)]


def _limits(name: str, pair: tuple[Moment, Moment] | None) -> tuple[float, float]:
    if pair is None:
        return -math.inf, math.inf
    with suppress(TypeError, ValueError, OverflowError):
        low, high = map(_number, pair)
        if low < high:
            return low, high
    what = (
        "times in seconds, or dates such as 2026-03-01T12:00" if name == "span" else "frequencies"
    )
    raise SettingsError(f"`{name}` is not valid: give two {what}, the lower first")


def _number(value: Moment) -> float:
    if isinstance(value, str | np.datetime64):
        with suppress(ValueError):
            return float(str(value))
        return unix_time(str(value))
    return unix_time(value) if isinstance(value, datetime) else float(value)
