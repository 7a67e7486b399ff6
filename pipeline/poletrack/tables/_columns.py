"""The columns of the tables that users get. A table is a numpy structured array."""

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
"""The modes of one window."""

TRACK = np.dtype([("track", "<i8"), *MODE.descr])
"""The rows of one stream, as they are linked, sent and archived: without the stream's name."""

SUMMARY = np.dtype(
    [("track", "<i8"), ("start", "<f8"), ("stop", "<f8"), ("rows", "<i8")]
    + [(name, "<f8") for name in ("frequency", "damping", "damping_ratio", "amplitude", "snr_db")]
    + [(name, "<f8") for name in ("frequency_std", "damping_std")]
)
"""One line for each track of a stream."""

GAP = np.dtype([("start", "<f8"), ("stop", "<f8"), ("missing", "<i8"), ("is_filled", "?")])
"""The stretches of a stream in which samples are missing."""


def with_stream(name: str, rows: np.ndarray) -> np.ndarray:
    """Return `rows` with a first column ``stream`` that holds `name`."""
    table = np.empty(len(rows), [("stream", f"U{max(len(name), 1)}"), *rows.dtype.descr])
    table["stream"] = name
    table[list(rows.dtype.names or ())] = rows
    return table


ROW = with_stream("", np.empty(0, TRACK)).dtype
"""The columns of the rows that users get."""
