"""The columns of the tables that users get, and how their cells are shown to people."""

from poletrack.tables._cells import clock_origin, printable, rounded, with_error
from poletrack.tables._columns import (
    GAP,
    MODE,
    ROW,
    SHAPE,
    SUMMARY,
    TRACK,
    shape_table,
    with_stream,
)
from poletrack.tables._events import (
    EVENT,
    KINDS,
    Event,
    as_event,
    clock_text,
    in_words,
    looks_dated,
    unix_time,
)

__all__ = [
    "EVENT",
    "GAP",
    "KINDS",
    "MODE",
    "ROW",
    "SHAPE",
    "SUMMARY",
    "TRACK",
    "Event",
    "as_event",
    "clock_origin",
    "clock_text",
    "in_words",
    "looks_dated",
    "printable",
    "rounded",
    "shape_table",
    "unix_time",
    "with_error",
    "with_stream",
]
