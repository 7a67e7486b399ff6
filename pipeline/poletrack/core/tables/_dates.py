"""Conversion of a table's time columns from Unix seconds to dates."""

import numpy as np

from poletrack.core import InputError, may_be_unix_time

TIME_COLUMNS = ("time", "start", "stop")

_DATE = np.dtype("datetime64[us]")
"""The dtype of dates. Microseconds suffice, because a float64 resolves a current Unix time only to
a quarter of a microsecond."""


def dated_columns(columns: np.dtype) -> np.dtype:
    """Return the dtype that `with_dates` gives to a table of the dtype `columns`."""
    names = columns.names or ()
    return np.dtype([(name, _DATE if name in TIME_COLUMNS else columns[name]) for name in names])


def with_dates(table: np.ndarray) -> np.ndarray:
    """Return a copy of a table with its time columns converted from Unix time to dates in UTC."""
    dated = np.empty(len(table), dated_columns(table.dtype))
    for name in table.dtype.names or ():
        if name in TIME_COLUMNS:
            whole = np.floor(table[name])
            microseconds = np.rint(1e6 * (table[name] - whole)).astype("timedelta64[us]")
            dated[name] = whole.astype("datetime64[s]") + microseconds
        else:
            dated[name] = table[name]
    return dated


def check_dated(table: np.ndarray) -> np.ndarray:
    """Return `table` unchanged, or raise `InputError` if a time in it is no plausible Unix time."""
    for row in table[[table["time"].argmin(), table["time"].argmax()]] if len(table) else ():
        if not may_be_unix_time(row["time"]):
            raise InputError(
                f"the stream {str(row['stream'])!r} has the time {row['time']:.6g} s, which is no "
                "date: choose a dated stream with `stream`, or leave out `dates`"
            )
    return table
