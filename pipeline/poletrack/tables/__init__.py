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

__all__ = [
    "GAP",
    "MODE",
    "ROW",
    "SHAPE",
    "SUMMARY",
    "TRACK",
    "clock_origin",
    "printable",
    "rounded",
    "shape_table",
    "with_error",
    "with_stream",
]
