"""Recordings in, tables out: one module for each format."""

from poletrack.files._objects import is_time_series
from poletrack.files._read import read
from poletrack.files._recording import Recording, open_recording, open_recordings
from poletrack.files._samples import open_samples
from poletrack.files._table import TableWriter, open_table

__all__ = [
    "Recording",
    "TableWriter",
    "is_time_series",
    "open_recording",
    "open_recordings",
    "open_samples",
    "open_table",
    "read",
]
