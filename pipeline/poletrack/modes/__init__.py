"""One window: tell signal poles from noise, and fit them. Internal; `poletrack` has the API."""

from poletrack.modes._describe import SAMPLE_MODE, put_physical
from poletrack.modes._find import classify_poles, find_modes, fitted
from poletrack.modes._noise import Noise
from poletrack.modes._onset import steady_part
from poletrack.modes._window import examine

__all__ = [
    "SAMPLE_MODE",
    "Noise",
    "classify_poles",
    "examine",
    "find_modes",
    "fitted",
    "put_physical",
    "steady_part",
]
