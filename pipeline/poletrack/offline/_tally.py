"""Counts of what an analysis of recordings found, and the notes for users that follow from them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from poletrack.core import MIN_WINDOW, InputError
from poletrack.core.settings import Plan
from poletrack.core.tables import stacked
from poletrack.offline._steps import Detected, PlannedStep
from poletrack.offline._stirred import stirred_frequency
from poletrack.stream import UNSEARCHED, End, Found, Gap, Holes

_MOST_NOTES = 8
_FEWEST_WINDOWS = 5
"""If a recording fills fewer default windows than this, a note suggests a shorter window."""
_KEPT_ROWS = 200_000
"""The maximum number of rows, over all streams, that are kept to test for randomly driven modes."""


@dataclass
class _Counts:
    """The counts for one stream."""

    samples: int = 0
    """The number of input samples that the analysis has passed, including missing samples."""
    windows: int = 0
    incomplete: int = 0
    """The number of windows whose residual holds more than noise."""
    rows: int = 0
    gaps: int = 0
    missing: int = 0
    filled: int = 0
    """The number of missing samples in short holes that were filled in. Gaps are not included."""
    left_out: int = 0
    """The number of windows that were skipped because more than `max_missing` was missing."""
    unsearched: int = 0
    """The number of samples in runs between gaps that were too short to search for bursts."""
    events: int = 0
    warning: str = ""
    absent: Counter[int] = field(default_factory=Counter)
    """For a joint stream, the number of samples that each channel lacked while others had data."""
    first_rows: list[np.ndarray] = field(default_factory=list)


class Tally:
    """Count the samples, windows, rows, gaps and events of an analysis, and derive notes."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.events: Counter[str] = Counter()
        self.samples = 0
        """The number of samples that have been analysed, summed over all streams."""
        self._streams = {plan: _Counts() for plan in plans}
        self._rows_to_keep = min(_KEPT_ROWS // len(plans), _KEPT_ROWS // 16)

    def add(self, step: PlannedStep) -> None:
        plan, item = step
        counts = self._streams[plan]
        reached = counts.samples
        match item:
            case Found(windows, rows):
                if counts.rows < self._rows_to_keep and not plan.analysis.ambient:
                    counts.first_rows.append(rows[: self._rows_to_keep - counts.rows])
                counts.windows += len(windows)
                counts.incomplete += item.incomplete
                counts.rows += len(rows)
                reached = (windows.stop - 1) * plan.hop
            case Gap(start, reached, reason) if reason == UNSEARCHED:
                counts.unsearched += reached - start
            case Gap(start, reached):
                counts.gaps += 1
                counts.missing += reached - start
            case Holes(channel=int(channel)):
                counts.absent[channel] += item.samples
            case Holes():
                counts.filled += item.samples
                counts.left_out += item.windows
            case Detected(table):
                counts.warning = item.warning or counts.warning
                self.events.update(table["kind"].tolist())
                counts.events += int((table["stream"] == plan.stream.name).sum())
            case End(length):
                reached = length
        self.samples += reached - counts.samples
        counts.samples = reached

    def lengths(self) -> dict[Plan, int]:
        return {plan: counts.samples for plan, counts in self._streams.items()}

    def conclude(self) -> list[str]:
        """Return the notes for the user at the end of an analysis.

        Raise `InputError` if every stream was shorter than a window. For piped input, that cannot
        be known any earlier.
        """
        refuse_if_all_short([(plan, counts.samples) for plan, counts in self._streams.items()])
        notes = [note for each in self._streams.items() for note in _notes(*each)]
        notes = [*self._stirred(), *notes, *self.incomplete_fits()]
        if (more := len(notes) - _MOST_NOTES) > 0:
            notes[_MOST_NOTES:] = [f"{more} more notes like these are left out"]
        return notes

    def incomplete_fits(self, share: float = 0.0) -> Iterator[str]:
        """Yield a note for each stream whose fraction of incomplete fits exceeds `share`.

        A window's fit is incomplete if its residual holds more than noise.
        """
        for plan, counts in self._streams.items():
            if counts.incomplete > share * counts.windows:
                yield plan.incomplete_note(counts.incomplete, counts.windows)

    def _stirred(self) -> Iterator[str]:
        for plan, counts in self._streams.items():
            if counts.first_rows and (
                frequency := stirred_frequency(plan, stacked(counts.first_rows))
            ):
                yield (
                    f"the track at {frequency:.3g} Hz in {plan.stream.name} swells and fades as if "
                    "stirred by random forces, so its rows do not give the mode's damping; "
                    "use `ambient=True` to estimate it"
                )
                return


def refuse_if_all_short(sized: Sequence[tuple[Plan, int | None]]) -> None:
    """Raise `InputError` if every stream is known to be shorter than its window.

    `sized` pairs each stream's plan with its length in samples, or with None if that is unknown.
    """
    if all(length is not None and length < plan.window for plan, length in sized):
        plan, length = sized[0]
        raise InputError(_too_short(plan, length or 0))


def _too_short(plan: Plan, length: int) -> str:
    cure = "give a shorter `window`, or fit it whole with `find_modes`"
    if length < MIN_WINDOW:
        cure = f"at least {MIN_WINDOW} samples are needed"
    name = plan.stream.name
    return f"{name} has {length} samples, so it is shorter than a window of {plan.window}; {cure}"


def _notes(plan: Plan, counts: _Counts) -> Iterator[str]:
    name, is_default = plan.stream.name, plan.analysis.window is None
    if counts.warning:
        yield f"{name} has {counts.warning}"
    if counts.gaps:
        gaps = "a gap" if counts.gaps == 1 else f"{counts.gaps} gaps"
        yield f"{name} lacks {counts.missing:,} of its {counts.samples:,} samples, in {gaps}"
    if plan.ranking and (skipped := counts.missing + counts.unsearched):
        seconds = [count / plan.stream.rate for count in (skipped, counts.samples)]
        yield f"{seconds[0]:.4g} of the {seconds[1]:.4g} s of {name} were not searched for bursts"
    if counts.filled:
        yield f"{name} lacks {counts.filled:,} samples in short holes, which were filled in"
    if counts.left_out:
        yield (
            f"{counts.left_out:,} windows of {name} are left out, because they lack more samples "
            "than `max_missing` allows"
        )
    for channel, count in counts.absent.items():
        yield (
            f"{plan.stream.channel(channel)} lacks {count:,} samples; only the other channels "
            "were used there"
        )
    if counts.missing == counts.samples:
        return
    if counts.samples < plan.window:
        yield _too_short(plan, counts.samples)
    elif not counts.windows:
        needed = plan.window + 2 * plan.lead
        takers = "a window and its filters need" if plan.lead else "a window needs"
        yield f"{name} lacks the {needed} unbroken samples that {takers}; give a shorter `window`"
    elif plan.analysis.watches_fronts and not plan.analysis.baseline:
        return  # The stream is only watched for ruptures, so a lack of modes is no problem.
    elif plan.analysis.ambient:
        if not counts.rows:
            yield f"{name} has no ambient modes: lengthen `window`, or drop `ambient`"
    elif counts.rows <= _by_chance(plan, counts) and not (counts.events or plan.ranking):
        found = "no more modes than noise would give" if counts.rows else "no modes"
        yield (
            f"{name} has {found} in {counts.windows:,} windows of {plan.window} samples; try a "
            f"longer `window` (such as {4 * plan.window}) for weak or slow oscillations, a shorter "
            "one for brief ones, a `band` round the frequency you expect, or a larger "
            "`false_alarm`"
        )
    elif is_default and plan.window < counts.samples and counts.windows < _FEWEST_WINDOWS:
        yield (
            f"{name} fills only {counts.windows} of the default windows of {plan.window} samples; "
            f"to follow an oscillation that changes, try `window={plan.window // 4}`"
        )


def _by_chance(plan: Plan, counts: _Counts) -> float:
    """Return the most rows that noise is likely to give: the mean plus two standard deviations.

    If less than one row is expected, return 0, so that a single row is not dismissed as noise.
    """
    expected = plan.analysis.false_alarm * counts.windows
    return expected + 2 * math.sqrt(expected) if expected >= 1 else 0
