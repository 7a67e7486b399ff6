"""The column layouts of the result tables. Each table is a numpy structured array."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

MODE_COLUMNS = (
    "time",
    "frequency",
    "frequency_std",
    "damping",
    "damping_std",
    "damping_ratio",
    "amplitude",
    "phase",
    "chirp_rate",
    "snr_db",
    "doublet_distance",
    "instability",
)

MODE = np.dtype([(name, "<f8") for name in MODE_COLUMNS])
"""The dtype of a table of one window's modes."""

TRACK_ROW = np.dtype([("track", "<i8"), *MODE.descr])
"""The dtype of one stream's rows as they are linked, sent and archived: a track number and the
columns of a mode, without the stream's name."""

SUMMARY = np.dtype(
    [("track", "<i8"), ("start", "<f8"), ("stop", "<f8"), ("rows", "<i8")]
    + [(name, "<f8") for name in ("frequency", "damping", "damping_ratio", "amplitude", "snr_db")]
    + [(name, "<f8") for name in ("frequency_std", "damping_std")]
)
"""The dtype of a table that summarises each track of a stream in one line."""

GAP = np.dtype([("start", "<f8"), ("stop", "<f8"), ("missing", "<i8"), ("is_filled", "?")])
"""The dtype of a table of the intervals in which a stream's samples are missing."""

SHAPE = np.dtype(
    [
        ("stream", "O"),
        ("track", "<i8"),
        ("time", "<f8"),
        ("channel", "O"),
        ("amplitude", "<f8"),
        ("phase", "<f8"),
    ]
)
"""The dtype of mode shapes in output files, which have one line for each channel of each row."""


def with_stream(name: str, rows: np.ndarray) -> np.ndarray:
    """Return `rows` with a first column ``stream`` that holds `name`."""
    named, in_two = _with_stream_types(max(len(name), 1), rows.dtype)
    table = np.empty(len(rows), in_two)
    table["stream"], table["rest"] = name, rows.view(in_two["rest"])
    return table.view(named)


@lru_cache(maxsize=256)
def _with_stream_types(length: int, columns: np.dtype) -> tuple[np.dtype, np.dtype]:
    """Return the dtype of `columns` preceded by a stream name of `length` characters, in two forms.

    The second form has the same layout, but treats `columns` as one opaque field, which is faster
    to copy into.
    """
    stream = "stream", f"U{length}"
    return np.dtype([stream, *columns.descr]), np.dtype([stream, ("rest", f"V{columns.itemsize}")])


def stacked(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate tables, avoiding numpy's slow field-by-field handling if their dtypes match."""
    columns = tables[0].dtype
    if len(tables) == 1:
        return tables[0]
    if columns.hasobject or any(
        one.dtype is not columns and one.dtype != columns for one in tables
    ):
        return np.concatenate(tables)
    return np.concatenate([one.view((np.void, columns.itemsize)) for one in tables]).view(columns)


ROW = with_stream("", np.empty(0, TRACK_ROW)).dtype
"""The dtype of the rows that users receive: `TRACK_ROW` preceded by the stream's name."""


def shape_table(rows: np.ndarray, shapes: np.ndarray, channels: Sequence[str]) -> np.ndarray:
    """Return a `SHAPE` table with a line for each channel of each row.

    `rows` must have a ``stream`` column, and `shapes` has the shape (rows, channels).
    """
    table = np.empty((len(rows), len(channels)), SHAPE)
    table["stream"], table["time"] = rows["stream"][:, None], rows["time"][:, None]
    has_tracks = "track" in (rows.dtype.names or ())
    table["track"] = (rows["track"] if has_tracks else np.arange(len(rows)))[:, None]
    table["channel"], table["amplitude"], table["phase"] = channels, abs(shapes), np.angle(shapes)
    return table.ravel()
