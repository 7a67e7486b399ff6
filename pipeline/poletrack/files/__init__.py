"""Reading recordings and writing tables. Each input format has its own reader module."""

from poletrack.files._objects import is_time_series
from poletrack.files._read import read
from poletrack.files._recipe import Recipe
from poletrack.files._recording import Recording, open_recording, open_recordings
from poletrack.files._samples import open_samples
from poletrack.files._table import open_table
