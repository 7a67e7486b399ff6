"""Growth: a mode whose rows have negative damping, and a rising amplitude to show for it."""

from dataclasses import dataclass

from poletrack.core import portable
from poletrack.events._records import Row, Timing

_LEAST_WINDOWS = 2
"""An onset looks like growth for one window's length, so growth must last longer."""
_LEAST_FACTOR = 3.0
_STEEPEST = 5.0
"""A mode that grows by more nepers than this within a window is the edge of an onset."""


@portable
@dataclass(slots=True)
class Growth:
    """Growing rows at one frequency, in at least every other window."""

    first: Row
    last: Row
    count: int = 1

    def is_sustained(self, timing: Timing) -> bool:
        span = self.last.time - self.first.time
        is_long = span + timing.hop / 2 >= _LEAST_WINDOWS * max(timing.window, timing.hop)
        return is_long and self.last.amplitude >= _LEAST_FACTOR * self.first.amplitude


def extend(runs: list[Growth], row: Row, timing: Timing) -> Growth | None:
    """Add `row` to the run that it continues, and return that run. It may begin one instead."""
    if not -_STEEPEST / timing.window < row.damping < -2 * row.damping_std:
        return None
    runs[:] = [
        run
        for run in runs
        if row.time - run.last.time <= timing.patience
        and row.time - run.first.time <= (2 * run.count + 0.5) * timing.hop
    ]
    for run in runs:
        if abs(run.last.frequency - row.frequency) <= 1 / timing.window:
            if row.time == run.last.time or row.amplitude <= run.last.amplitude:
                return None
            run.last, run.count = row, run.count + 1
            return run
    runs.append(Growth(row, row))
    return None
