"""Recordings in, tables out: one module for each format."""

from poletrack.files._output import replacing
from poletrack.files._recording import Recording, open_recording
from poletrack.files._table import TableWriter, open_table

__all__ = ["Recording", "TableWriter", "open_recording", "open_table", "replacing"]
