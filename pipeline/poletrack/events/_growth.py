"""Detection of a growing mode, whose rows have both negative damping and a rising amplitude."""

from dataclasses import dataclass

from poletrack.core import portable
from poletrack.events._records import Row, Timing

_LEAST_WINDOWS = 2
"""The minimum duration of a growth, in window lengths. A sudden onset looks like growth for one
window length, so genuine growth must last longer.
"""
_LEAST_FACTOR = 3.0
"""The minimum factor by which the amplitude must rise, to confirm the fitted negative damping."""
_STEEPEST = 5.0
"""The maximum growth within one window, in nepers. A steeper fit is an artefact of an onset."""


@portable
@dataclass(slots=True)
class Growth:
    """A run of rows of rising amplitude at one frequency, in at least every second window."""

    first: Row
    last: Row
    count: int = 1

    def is_sustained(self, timing: Timing) -> bool:
        span = self.last.time - self.first.time
        is_long = span + timing.hop / 2 >= _LEAST_WINDOWS * max(timing.window, timing.hop)
        return is_long and self.last.amplitude >= _LEAST_FACTOR * self.first.amplitude


def extend(runs: list[Growth], row: Row, timing: Timing) -> Growth | None:
    """Add `row` to the growing oscillation in `runs` that it continues, and return that entry.

    Each entry of `runs` is a sequence of rows of rising amplitude at one frequency. Return None if
    the row does not grow, or if it starts a new entry. `runs` is changed in place: a new entry is
    appended, and entries that have stopped growing are removed.
    """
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
