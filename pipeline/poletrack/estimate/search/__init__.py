"""The default method: add a window's modes peak by peak, while each is significant."""

from poletrack.estimate.search._colour import levinson
from poletrack.estimate.search._describe import (
    DRIFT,
    GLITCH,
    MERGED,
    OSCILLATION,
    REJECTED,
    SAMPLE_MODE,
    keep_strongest,
    put_physical,
)
from poletrack.estimate.search._faint import FAINT_PEAK, describe_faint, faint_errors
from poletrack.estimate.search._linalg import backward, cholesky, forward
from poletrack.estimate.search._outcome import OUTCOME
from poletrack.estimate.search._policy import EARLY_ONSETS, LONE, OVERLAPPING_STREAM, STREAM, Policy
from poletrack.estimate.search._threshold import mode_threshold
from poletrack.estimate.search._tuning import (
    CLOSE,
    FILTER_RESOLUTION,
    GATE,
    LOCAL_BINS,
    MAX_DAMPING,
    MAX_MODES,
    MAX_ORDER,
    RESOLUTION,
    WEAK_MODE_ERROR,
)
from poletrack.estimate.search._waves import geometric_moments
from poletrack.estimate.search._window import WHITE, Examined, Noise, examine
