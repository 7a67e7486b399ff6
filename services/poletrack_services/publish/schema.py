"""The archive's tables, and the migration from each earlier version."""

import logging
import math
import sqlite3
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from poletrack.client.protocol import APPLICATION_ID, ARCHIVE_VERSION, ROWS_A_MESSAGE
from poletrack.core.tables import EVENT, TRACK_ROW, as_event

log = logging.getLogger(__name__)

VERSION_1 = f"""
BEGIN;
CREATE TABLE archive (
    id TEXT NOT NULL,           -- tells this archive's numbers from another's
    expired INTEGER NOT NULL    -- the last number that retention has removed
);
INSERT INTO archive VALUES (lower(hex(randomblob(8))), 0);
CREATE TABLE messages (
    number INTEGER PRIMARY KEY,
    stored REAL NOT NULL,       -- Unix time, never decreasing
    stream TEXT NOT NULL,       -- empty if the message concerns several streams
    type TEXT NOT NULL,
    header BLOB NOT NULL,       -- the two frames of the wire format
    data BLOB NOT NULL
);
CREATE INDEX messages_by_stream ON messages (stream);
CREATE TABLE streams (
    name TEXT PRIMARY KEY,
    token TEXT NOT NULL,        -- identifies the sender
    session TEXT NOT NULL,      -- identifies the ingest process that serves it
    status TEXT NOT NULL,       -- open, ended or abandoned
    rate REAL NOT NULL,
    start REAL NOT NULL,
    is_complex INTEGER NOT NULL,
    done INTEGER NOT NULL,      -- windows that start before this sample are accounted for
    next_track INTEGER NOT NULL,
    tracks BLOB,                -- the open tracks, for the release that wrote them
    updated REAL NOT NULL
);
CREATE TABLE baselines (name TEXT PRIMARY KEY, state BLOB NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""


def _columns(dtype: np.dtype) -> str:
    kinds = {"f": "REAL", "O": "TEXT"}
    return ", ".join(
        f"{name} {kinds.get(dtype[name].kind, 'INTEGER')}" for name in dtype.names or ()
    )


_SINCE_VERSION_1 = (
    # Messages up to the number `untabled` have not been copied to the tables rows and events.
    "ALTER TABLE archive ADD COLUMN untabled INTEGER NOT NULL DEFAULT 0",
    f"CREATE TABLE rows (id INTEGER PRIMARY KEY, stream TEXT, {_columns(TRACK_ROW)})",
    "CREATE INDEX rows_by_time ON rows (stream, time)",
    f"CREATE TABLE events (number INTEGER PRIMARY KEY, {_columns(EVENT)})",
    "CREATE INDEX events_by_time ON events (time)",
    "CREATE TABLE bursts (number INTEGER PRIMARY KEY, state BLOB NOT NULL)",
    "CREATE TABLE alarms (stream TEXT, kind TEXT, change TEXT, stored REAL NOT NULL,"
    " event BLOB NOT NULL, PRIMARY KEY (stream, kind, change))",
    "CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, target TEXT NOT NULL,"
    " kind TEXT NOT NULL, body BLOB NOT NULL)",
    "CREATE INDEX outbox_by_target ON outbox (target)",
)

REFUSED = (
    "CREATE TABLE IF NOT EXISTS refused (id INTEGER PRIMARY KEY, target TEXT NOT NULL,"
    " kind TEXT NOT NULL, body BLOB NOT NULL, stored REAL NOT NULL, reason TEXT NOT NULL)"
)
"""The SQL that creates the table of notifications that a target has permanently refused."""

_ADD_ROW = f"INSERT INTO rows VALUES (?, ?{', ?' * len(TRACK_ROW.names or ())})"
_ADD_EVENT = f"INSERT INTO events VALUES (?{', ?' * len(EVENT.names or ())})"


def tabulate(db: sqlite3.Connection, header: dict[str, Any], data: bytes) -> None:
    """Copy a message's rows or event into the table ``rows`` or ``events``, for SQL queries."""
    if header["type"] == "tracks" and data:
        first, stream = header["number"] * ROWS_A_MESSAGE, header["stream"]
        rows = enumerate(np.frombuffer(data, TRACK_ROW).tolist(), first)
        db.executemany(_ADD_ROW, ((number, stream, *row) for number, row in rows))
    elif header["type"] == "event":
        db.execute(_ADD_EVENT, (header["number"], *as_event(header)))


def migrate(db: sqlite3.Connection, version: int, has_room: Callable[[], bool]) -> None:
    """Upgrade an archive of an earlier `version` to the current one, in a single transaction."""
    db.execute("BEGIN")
    if version == 1:
        _add_tables(db, has_room)
    else:  # Events gain columns only at their end.
        present = len(db.execute("PRAGMA table_info(events)").fetchall()) - 1
        for name in (EVENT.names or ())[present:]:
            db.execute(f"ALTER TABLE events ADD COLUMN {_columns(EVENT[[name]])}")
    db.execute(f"PRAGMA user_version = {ARCHIVE_VERSION}")
    db.commit()


def _add_tables(db: sqlite3.Connection, has_room: Callable[[], bool]) -> None:
    """Add the tables that version 1 lacks, and fill them from the archived messages.

    The newest messages are copied first, and copying stops when `has_room` returns False.
    """
    for statement in _SINCE_VERSION_1:
        db.execute(statement)
    last, newest = (
        math.inf,
        "SELECT header, data FROM messages WHERE number <= ? ORDER BY number DESC",
    )
    while messages := db.execute(f"{newest} LIMIT 64", [last]).fetchall():
        if not has_room():
            log.warning(
                "the disk or retain_size has no room for older rows in the SQL tables: "
                "`poletrack export` can still read them"
            )
            db.execute("UPDATE archive SET untabled = ?", [last if last < math.inf else _head(db)])
            break
        for packed, data in messages:
            tabulate(db, header := msgpack.unpackb(packed), data)
        last = header["number"] - 1


def _head(db: sqlite3.Connection) -> int:
    return db.execute("SELECT max(number) FROM messages").fetchone()[0]
