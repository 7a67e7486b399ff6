"""The archive: a SQLite file of all published messages and the state needed to resume streams."""

import fcntl
import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from poletrack import InputError, ServiceError
from poletrack.client.protocol import APPLICATION_ID, ARCHIVE_VERSION
from poletrack.core import load_state, save_state
from poletrack.core.settings import Stream
from poletrack.events import Waiting, upgrade_burst
from poletrack_services.publish import schema
from poletrack_services.publish.saved import SavedStream, SavedWatch
from poletrack_services.publish.snapshots import Snapshots
from poletrack_services.publish.space import Space
from poletrack_services.runtime.clock import SteadyClock

log = logging.getLogger(__name__)

_PAGE_MESSAGES = 1000
"""The maximum number of messages in one page, the reply to a subscriber's ``fetch``."""
_PAGE_BYTES = 1 << 20
"""The size, in bytes, at which a page is closed, so that one subscriber cannot delay the stage."""
_FLUSH_SECONDS = 0.5
"""The seconds between syncs of the write-ahead log: about the most that a power cut can lose."""
_LOCK_SECONDS = 45.0
"""The maximum seconds to wait while another program holds the write lock.

Senders wait meanwhile. The limit is below the 60 s after which a stage is killed as hung.
"""
_RECENT_SECONDS = 3 * 86_400.0
"""The maximum age, in seconds, of an abandoned stream that can still raise a ``silent`` alarm."""
_MIGRATED_SHARE = 0.8
"""The fraction of the tables' size limit up to which a migration may fill the archive.

The margin keeps a migration from making retention delete messages.
"""
_BYTES_A_BYTE, _BYTES_A_WRITE = 3, 8192
"""Estimates of the write-ahead log's growth: bytes per byte of a message, and bytes per write."""


@dataclass
class StreamRecord:
    """One stream's record in the archive's SQL table ``streams``: its clock, status and state."""

    name: str
    token: str
    session: str
    status: str
    rate: float
    start: float
    is_complex: bool
    done: int = 0
    next_track: int = 0
    tracks: bytes | None = None
    updated: float = 0.0

    @property
    def stream(self) -> Stream:
        return Stream(self.name, self.rate, self.start, bool(self.is_complex))

    def saved(self) -> SavedStream:
        """Decode the saved state in `tracks`.

        If it is unreadable, warn and return an empty state.
        """
        try:
            return load_state(self.tracks, SavedStream.upgraded) if self.tracks else SavedStream()
        except InputError as error:
            log.warning("the open tracks of %r are lost: %s", self.name, error)
            return SavedStream()


_COLUMNS = [column.name for column in fields(StreamRecord)]
_SAVE_STREAM = (
    f"INSERT INTO streams VALUES ({', '.join('?' * len(_COLUMNS))}) ON CONFLICT (name) DO UPDATE"
    f" SET {', '.join(f'{name} = excluded.{name}' for name in _COLUMNS[1:])}"
)
_VALUES_OF = attrgetter(*_COLUMNS)


class MessagePage(NamedTuple):
    """A run of consecutive archived messages, for one reply to a subscriber."""

    frames: list[bytes]
    """A header and a data frame for each message."""
    last: int
    """The message number up to which the archive was read."""


class Archive:
    """The SQLite archive, opened for writing. Only one process can have it open in this way.

    Writes are atomic, and become permanent at `commit`. `most_bytes` limits the total size of the
    archive's files. An archive of an earlier version is migrated within that limit, and
    `on_progress` is called repeatedly during the migration.
    """

    def __init__(
        self,
        path: Path,
        most_bytes: int | None = None,
        on_progress: Callable[[], None] = lambda: None,
    ) -> None:
        self.path = path
        self._topics: set[str] = set()
        self._latest: float
        with ExitStack() as resources, self.clear_errors():
            if path.is_dir():
                raise InputError(f"the archive {path} is a folder: name a file")
            lock = resources.enter_context(Path(f"{path.resolve()}-lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ServiceError(
                    f"another service is writing to {path}: choose another --archive"
                ) from None
            self.space = Space(path.resolve(), most_bytes)
            self.space.release_reserve()
            self.db = sqlite3.connect(path.resolve(), timeout=_LOCK_SECONDS)
            resources.callback(self.db.close)

            def has_room() -> bool:
                on_progress()
                return self.size < _MIGRATED_SHARE * self.space.for_tables and self.space.fits_log

            self._prepare(has_room)
            self.snapshots = Snapshots(self.db, self.space)
            self.id, self.expired = self.db.execute("SELECT id, expired FROM archive").fetchone()
            newest = "SELECT number, stored FROM messages ORDER BY number DESC LIMIT 1"
            self.head, self._latest = self.db.execute(newest).fetchone() or (self.expired, 0.0)
            self._at_start, self.clock = (
                (self.head, self._latest),
                SteadyClock(self._latest, self._restamp),
            )
            resources.enter_context(_flushing(Path(f"{path.resolve()}-wal")))
            self.close = resources.pop_all().close

    @contextmanager
    def clear_errors(self) -> Iterator[None]:
        """Turn a failure of the disk or of SQLite into an error that says what to do."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            name = getattr(error, "sqlite_errorname", "")
            if name in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise self._foreign() from None
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                cure = "free some disk space" + self.space.advice()
            else:
                cure = "check its permissions and that no other program is writing to it"
            raise ServiceError(
                f"cannot write to the archive {self.path}: {error}. What was published is safe:"
                f" {cure}, then start again"
            ) from None
        except OSError as error:
            raise ServiceError(
                f"cannot use the archive {self.path}: {error.strerror}; choose another --archive"
            ) from None

    def now(self) -> float:
        """Return the Unix time with which to stamp archive entries.

        If the system clock takes a small step back, the result stays constant until the clock has
        caught up.
        """
        now = self.clock.now()
        self._latest = max(self._latest, now)
        return self._latest

    def _restamp(self, jump: float, was_wrong_at_start: bool) -> None:
        """Correct the archive's timestamps after the system clock has jumped by `jump` seconds.

        Times in the future are moved back to the present. If the clock `was_wrong_at_start` of this
        process, the times of messages and alarms stored since then are first shifted by the jump.
        """
        first, floor = self._at_start
        now = self._latest = self.clock.now()
        values = {"first": first, "floor": floor, "jump": jump * was_wrong_at_start, "now": now}
        if was_wrong_at_start:
            shifted = "max(stored + :jump, min(:floor, :now))"
            self.db.execute(f"UPDATE messages SET stored = {shifted} WHERE number > :first", values)
            self.db.execute(f"UPDATE alarms SET stored = {shifted} WHERE stored > :floor", values)
        future = "UPDATE messages SET stored = ? WHERE number > ?"
        self.db.execute(future, [now, self.last_before(now)])
        self.db.execute("UPDATE alarms SET stored = :now WHERE stored > :now", values)
        self.db.execute("UPDATE streams SET updated = :now WHERE updated > :now", values)

    def append(self, topic: str, header: dict[str, Any], data: bytes = b"") -> None:
        """Give a message the next number and add it to the archive.

        `topic` is the stream whose subscribers receive the message, or "" for all subscribers.
        """
        self.head += 1
        self._topics.add(topic)
        packed = msgpack.packb(header := header | {"number": self.head})
        self.space.uncommitted += _BYTES_A_BYTE * (len(packed) + len(data)) + _BYTES_A_WRITE
        schema.tabulate(self.db, header, data)
        self.db.execute(
            "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?)",
            (self.head, self.now(), topic, header["type"], packed, data),
        )

    def save_stream(self, *records: StreamRecord) -> None:
        now = self.now()
        for record in records:
            record.updated = now
            self.space.uncommitted += len(record.tracks or b"")
        self.db.executemany(_SAVE_STREAM, map(_VALUES_OF, records))

    def save_baseline(self, name: str, saved: SavedWatch) -> None:
        self.db.execute("REPLACE INTO baselines VALUES (?, ?)", (name, data := save_state(saved)))
        self.space.uncommitted += len(data) + _BYTES_A_WRITE

    def save_burst(self, burst: Waiting, most: int) -> None:
        """Store a burst or a pressure front, to be matched later with those of other streams.

        Only the latest `most` are kept.
        """
        added = self.db.execute("INSERT INTO bursts (state) VALUES (?)", [save_state(burst)])
        self.db.execute("DELETE FROM bursts WHERE number <= ? - ?", [added.lastrowid, most])

    def bursts(self) -> Iterator[Waiting]:
        rows = self.db.execute("SELECT state FROM bursts ORDER BY number").fetchall()
        return (load_state(state, upgrade_burst) for (state,) in rows)

    def commit(self) -> set[str]:
        """Commit all writes, and return the topics (stream names, or "") that have new messages."""
        self.db.commit()
        self.space.uncommitted = 0
        topics, self._topics = self._topics, set()
        return topics

    def stream(self, name: str) -> StreamRecord | None:
        row = self.db.execute("SELECT * FROM streams WHERE name = ?", (name,)).fetchone()
        return row and StreamRecord(*row)

    def open_streams(self) -> list[StreamRecord]:
        rows = self.db.execute("SELECT * FROM streams WHERE status = 'open'")
        return [StreamRecord(*row) for row in rows]

    def abandoned_streams(self) -> list[StreamRecord]:
        """Return the streams that recently lost their sender and have no ``no_samples`` alarm."""
        rows = self.db.execute(
            "SELECT * FROM streams WHERE status = 'abandoned' AND updated > ?"
            " AND name NOT IN (SELECT stream FROM alarms WHERE change = 'no_samples')",
            [self.now() - _RECENT_SECONDS],
        )
        return [StreamRecord(*row) for row in rows]

    def notable_streams(self, count: int) -> list[StreamRecord]:
        """Return all open streams and up to `count` others: those in alarm, then the latest."""
        query = (
            "SELECT * FROM streams WHERE status != 'open'"
            " ORDER BY name IN (SELECT stream FROM alarms) DESC, updated DESC LIMIT ?"
        )
        return self.open_streams() + [StreamRecord(*row) for row in self.db.execute(query, [count])]

    def baseline(self, name: str) -> SavedWatch:
        row = self.db.execute("SELECT state FROM baselines WHERE name = ?", (name,)).fetchone()
        return load_state(row[0], SavedWatch.upgraded) if row else SavedWatch()

    def read(self, after: int, stream: str | None) -> MessagePage:
        """Return one page of the messages numbered above `after`, for one `stream` or for all."""
        if after >= self.head:
            return MessagePage([], self.head)
        select = "SELECT number, header, data FROM messages WHERE number > :after"
        if stream is not None:
            select = f"{select} AND stream = :stream UNION ALL {select} AND stream = ''"
        rows = self.db.execute(f"{select} ORDER BY number", {"after": after, "stream": stream})
        frames: list[bytes] = []
        size = 0
        for number, header, data in rows:
            frames += header, data
            size += len(header) + len(data)
            if size >= _PAGE_BYTES or len(frames) >= 2 * _PAGE_MESSAGES:
                rows.close()
                return MessagePage(frames, number)
        return MessagePage(frames, self.head)

    def tracks_after(self, number: int, stream: str) -> list[tuple[dict[str, Any], bytes]]:
        """Return the header and data of each ``tracks`` message of `stream` after `number`."""
        query = (
            "SELECT header, data FROM messages"
            " WHERE stream = ? AND number > ? AND type = 'tracks' ORDER BY number"
        )
        found = self.db.execute(query, [stream, number])
        return [(msgpack.unpackb(header), data) for header, data in found]

    def before_latest(self, stream: str, count: int) -> int:
        """Return the message number after which the stream's latest `count` messages come."""
        query = "SELECT number FROM messages WHERE stream = ? ORDER BY number DESC LIMIT 1 OFFSET ?"
        return self.value(query, [stream, count]) or self.expired

    def last_before(self, moment: float) -> int:
        """Return the number of the last message that was stored before the Unix time `moment`."""
        low, high = self.expired, self.head
        while low < high:
            middle = (low + high + 1) // 2
            stored = self.value("SELECT stored FROM messages WHERE number = ?", [middle])
            low, high = (middle, high) if stored is None or stored < moment else (low, middle - 1)
        return low

    @property
    def size(self) -> int:
        """The bytes in use in the database, not counting its free pages."""
        pages = self.value("PRAGMA page_count") - self.value("PRAGMA freelist_count")
        return pages * self.value("PRAGMA page_size")

    def _prepare(self, has_room: Callable[[], bool]) -> None:
        if not self.value("SELECT count(*) FROM sqlite_master"):
            self.db.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self.db.executescript(schema.VERSION_1)
        if self.value("PRAGMA application_id") != APPLICATION_ID:
            raise self._foreign()
        if (version := self.value("PRAGMA user_version")) not in range(1, ARCHIVE_VERSION + 1):
            raise InputError(
                f"the archive {self.path} has version {version}, and this release reads up to"
                f" {ARCHIVE_VERSION}: upgrade poletrack, or choose another --archive"
            )
        if version > 1 and self.value("PRAGMA journal_mode") != "wal":
            # This is a restored backup, which will reuse message numbers. A new identifier makes
            # running subscribers read it from the beginning.
            self.db.executescript("UPDATE archive SET id = lower(hex(randomblob(8)))")
        # A commit survives the death of any process, and does not wait for the disk.
        self.db.execute("PRAGMA journal_mode = WAL")
        self.db.execute("PRAGMA synchronous = NORMAL")
        self.db.execute("PRAGMA secure_delete = OFF")  # ON would write deleted pages to the log.
        pages = self.space.unit // self.value("PRAGMA page_size")
        self.db.execute(f"PRAGMA wal_autocheckpoint = {pages}")
        self.db.execute(f"PRAGMA journal_size_limit = {2 * self.space.unit}")
        self.db.execute("PRAGMA wal_checkpoint(PASSIVE)")  # On a full disk the log cannot grow.
        if version < ARCHIVE_VERSION:
            schema.migrate(self.db, version, has_room)
        self.db.execute(schema.REFUSED)

    def value(self, query: str, parameters: Sequence[Any] = ()) -> Any:
        row = self.db.execute(query, parameters).fetchone()
        return row and row[0]

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.path} is not a poletrack archive, or is damaged: choose another --archive"
        )


@contextmanager
def _flushing(journal: Path) -> Iterator[None]:
    """Sync the write-ahead log to disk periodically in a thread, so that commits need not wait.

    This limits what a power cut can lose, and shortens SQLite's checkpoints.
    """
    is_over = threading.Event()

    def flush() -> None:
        while not is_over.wait(_FLUSH_SECONDS):
            # SQLite holds no locks on this file, and reports a failing disk by itself.
            with suppress(OSError), journal.open("rb") as file:
                os.fsync(file)

    thread = threading.Thread(target=flush, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
