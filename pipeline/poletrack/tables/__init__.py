"""The columns of the tables that users get, and how their cells are shown to people."""

from poletrack.tables._cells import clock_origin, printable, rounded, with_error
from poletrack.tables._columns import GAP, MODE, ROW, SUMMARY, TRACK, with_stream

__all__ = [
    "GAP",
    "MODE",
    "ROW",
    "SUMMARY",
    "TRACK",
    "clock_origin",
    "printable",
    "rounded",
    "with_error",
    "with_stream",
]
