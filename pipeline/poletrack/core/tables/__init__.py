"""The column layouts of the result tables, and functions that build and convert such tables."""

from poletrack.core.tables._columns import (
    GAP,
    MODE,
    ROW,
    SHAPE,
    SUMMARY,
    TRACK_ROW,
    shape_table,
    stacked,
    with_stream,
)
from poletrack.core.tables._dates import TIME_COLUMNS, check_dated, dated_columns, with_dates
from poletrack.core.tables._events import EVENT, KINDS, Event, as_event, in_words, streams_of
