"""The default method of estimation: add a window's modes peak by peak, while each is significant.

A mode is one damped oscillation. The search is the project's own design. It takes starting values
from the eigenvalues of J_n, the tridiagonal matrix of Perotti and Wojtylak (2018), refines them by
least squares, and chooses between models by penalised likelihood. The entry point is `examine`.

Begin with `tests/naive_search.py`, which states in plain numpy what the search computes. Then:

- `_window` and `_search` hold the steps for one window, and the rounds of its search.
- `_moves`, `_candidates`, `_selection` and `_penalties` decide which models are tried and kept.
- `_clusters`, `_refine`, `_equations` and `_waves` do the least-squares fitting.
- `_sweeps` and `_faint` find the faint peaks of the residual, for `lookahead`.
- `_records` holds the working memory, `_tuning` the shared constants, and `_policy` the differences
  between a single window and a window of a stream.
"""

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
