"""One window: tell signal poles from noise, and fit them. Internal; `poletrack` has the API."""

from poletrack.modes._colour import levinson
from poletrack.modes._describe import (
    MERGED,
    OSCILLATION,
    SAMPLE_MODE,
    keep_strongest,
    put_physical,
)
from poletrack.modes._fit import Fit
from poletrack.modes._linalg import backward, cholesky, forward
from poletrack.modes._tuning import MAX_ORDER
from poletrack.modes._window import ALL_ONSETS, EARLY_ONSETS, WHITE, WHOLE_WINDOW, Noise, examine

__all__ = [
    "ALL_ONSETS",
    "EARLY_ONSETS",
    "MAX_ORDER",
    "MERGED",
    "OSCILLATION",
    "SAMPLE_MODE",
    "WHITE",
    "WHOLE_WINDOW",
    "Fit",
    "Noise",
    "backward",
    "cholesky",
    "examine",
    "forward",
    "keep_strongest",
    "levinson",
    "put_physical",
]
