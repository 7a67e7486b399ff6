"""The work limits and assumptions of a search, which differ for single windows and for streams."""

from typing import NamedTuple

from poletrack._numba import lean_kernel
from poletrack.estimate.search._records import Budget, Out

WHOLE_WINDOW, EARLY_ONSETS, ALL_ONSETS = range(3)
"""The ways to treat an onset, which is a sudden change of power within a window. `WHOLE_WINDOW`
always fits all samples. `EARLY_ONSETS` may fit only the samples after an onset that precedes the
window's centre. `ALL_ONSETS` may also fit only the samples before a later onset, which is safe when
windows overlap enough for the next window to cover the rest."""


class Policy(NamedTuple):
    """The options that adapt the search to a single window or to the windows of a stream."""

    keeps_up: bool
    """Whether the search has a tight work budget, so that it keeps up with a live stream."""
    prefers_lines: bool
    """Whether one line of changing frequency or amplitude is preferred to several close modes."""
    adapts_noise: bool
    """Whether weak modes may be explained instead by a change in the noise's spectrum or level."""
    onsets: int
    """How onsets are treated: `WHOLE_WINDOW`, `EARLY_ONSETS` or `ALL_ONSETS`."""
    seeks_faint: bool = False
    """Whether the search also lists the residual's peaks that are too faint to count as modes."""


LONE = Policy(keeps_up=False, prefers_lines=False, adapts_noise=False, onsets=WHOLE_WINDOW)
STREAM = Policy(keeps_up=True, prefers_lines=True, adapts_noise=True, onsets=EARLY_ONSETS)
OVERLAPPING_STREAM = STREAM._replace(onsets=ALL_ONSETS)


@lean_kernel
def spend(budget: Out[Budget], passes: float) -> None:
    """Charge the given number of passes over the samples to the search's work budget."""
    budget.effort -= passes * budget.pass_cost


@lean_kernel
def is_overdrawn(budget: Budget) -> bool:
    """Say whether the search has overspent its work budget by more than half of the allowed excess.

    The allowed excess is ``budget.reserve``. Past that point, no further candidate model is tried,
    and each refinement takes only one step.
    """
    return budget.effort < -budget.reserve / 2
