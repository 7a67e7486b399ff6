"""One window: tell signal poles from noise, and fit them. Internal; `poletrack` has the API."""

from poletrack.modes._colour import levinson
from poletrack.modes._describe import MERGED, OSCILLATION, SAMPLE_MODE, put_physical
from poletrack.modes._find import classify_poles, find_modes, fitted, strongest
from poletrack.modes._tuning import MAX_ORDER
from poletrack.modes._window import ALL_ONSETS, EARLY_ONSETS, WHITE, Noise, examine

__all__ = [
    "ALL_ONSETS",
    "EARLY_ONSETS",
    "MAX_ORDER",
    "MERGED",
    "OSCILLATION",
    "SAMPLE_MODE",
    "WHITE",
    "Noise",
    "classify_poles",
    "examine",
    "find_modes",
    "fitted",
    "levinson",
    "put_physical",
    "strongest",
]
