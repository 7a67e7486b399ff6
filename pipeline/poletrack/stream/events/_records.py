"""What the detectors read and write, one record at a time."""

import math
from typing import NamedTuple, get_type_hints

import numpy as np


class Row(NamedTuple):
    """The columns of a track's row that events depend on."""

    track: int
    time: float
    frequency: float
    frequency_std: float
    damping: float
    damping_std: float
    amplitude: float
    chirp_rate: float
    snr_db: float


class Event(NamedTuple):
    """A row of the events table. A column that does not apply to its kind is NaN or empty."""

    kind: str
    stream: str
    time: float
    duration: float
    frequency: float
    snr_db: float
    frequency_low: float = math.nan
    frequency_high: float = math.nan
    delay: float = math.nan
    false_alarm_rate: float = math.nan
    is_upper_limit: bool = False
    change: str = ""
    damping: float = math.nan
    baseline_frequency: float = math.nan
    baseline_damping: float = math.nan


EVENT = np.dtype([(n, object if t is str else t) for n, t in get_type_hints(Event).items()])
"""The events table. Its text columns hold Python strings."""
