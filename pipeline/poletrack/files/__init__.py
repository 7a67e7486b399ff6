"""Recordings in, tables out: one module for each format."""

from poletrack.files._recording import Recording, distinguish, open_recording
from poletrack.files._samples import open_samples
from poletrack.files._table import TableWriter, open_table

__all__ = [
    "Recording",
    "TableWriter",
    "distinguish",
    "open_recording",
    "open_samples",
    "open_table",
]
