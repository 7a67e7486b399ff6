"""How hard a search tries, and what it assumes. A lone window and one of a stream differ."""

from typing import NamedTuple

from poletrack._numba import lean_kernel
from poletrack.estimate.search._records import Budget, Out

WHOLE_WINDOW, EARLY_ONSETS, ALL_ONSETS = range(3)
"""What to do about a sudden change: nothing; fit the side that holds the centre if that is the
later one; or fit that side in any case, since the next window will see what follows."""


class Policy(NamedTuple):
    keeps_up: bool
    """Whether its effort is bounded tightly, so that it keeps up with a live stream."""
    prefers_lines: bool
    """Whether one line that changes is thought likelier than several close, steady modes."""
    adapts_noise: bool
    """Whether noise of another colour or level competes with the modes."""
    onsets: int
    seeks_faint: bool = False
    """Whether the residual's faint peaks are wanted too."""


LONE = Policy(keeps_up=False, prefers_lines=False, adapts_noise=False, onsets=WHOLE_WINDOW)
STREAM = Policy(keeps_up=True, prefers_lines=True, adapts_noise=True, onsets=EARLY_ONSETS)
OVERLAPPING_STREAM = STREAM._replace(onsets=ALL_ONSETS)


@lean_kernel
def spend(budget: Out[Budget], passes: float) -> None:
    """Count so many passes over the samples against the effort that is left."""
    budget.effort -= passes * budget.pass_cost


@lean_kernel
def is_overdrawn(budget: Budget) -> bool:
    """Say whether so little is left that no further model is tried, and a fit takes one step."""
    return budget.effort < -budget.reserve / 2
