"""Summaries of tracks: robust weighted means of each track's rows, with standard deviations."""

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import SUMMARY, TRACK_ROW, stacked

_BLOCK = 16_384
"""The number of rows that are summarised at once, which bounds the memory used by a long stream."""

_MAD_TO_STD = 1.4826
_BIWEIGHT = 4.685
"""The residual, in standard deviations, at which Tukey's biweight falls to zero. This value gives
95% efficiency for Gaussian errors.
"""

_ROUNDS = 4
"""The number of iterations of reweighting in a robust mean."""


class Summary:
    """Summarise each track of one stream, independently of how its rows are batched."""

    def __init__(self, plan: Plan) -> None:
        self._overlap = overlap(plan)
        self._waiting, self._count = [np.empty(0, TRACK_ROW)], 0
        self._parts: list[np.ndarray] = []

    def add(self, rows: np.ndarray) -> None:
        self._waiting.append(rows)
        self._count += len(rows)
        while self._count >= _BLOCK:
            rows = stacked(self._waiting)
            self._parts.append(_summed_up(rows[:_BLOCK], self._overlap))
            self._waiting, self._count = [rows[_BLOCK:]], self._count - _BLOCK

    def table(self) -> np.ndarray:
        """Return a `SUMMARY` table of the rows added so far, with one line for each track."""
        last = _summed_up(stacked(self._waiting), self._overlap)
        table = _joined(np.concatenate([*self._parts, last])) if self._parts else last
        speed = np.hypot(table["damping"], 2 * np.pi * table["frequency"])
        table["damping_ratio"] = table["damping"] / np.where(speed > 0, speed, 1)
        return table


def overlap(plan: Plan) -> float:
    """Return the number of consecutive rows of a track that count as one independent estimate.

    Rows are treated as independent if they are half a window apart, or a whole window if ambient.
    """
    return max(plan.window / plan.hop / (1 if plan.analysis.ambient else 2), 1.0)


def robust_means(
    values: np.ndarray, stds: np.ndarray, starts: np.ndarray, overlap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the robust weighted mean of each group of values, and its standard deviation.

    The groups are consecutive, and begin at the indices `starts`. Every `overlap` values count as
    one independent value.

    A value's variance is the square of its entry in `stds`, plus any excess scatter of its group.
    The mean is found by iterative reweighting, starting from a weighted median. Each weight is the
    inverse variance times the biweight ``(1 - (r / 4.685)^2)^2`` of the standardised residual r,
    and is negligible beyond that range (Beaton and Tukey, 1974).
    """
    groups = _TrackGroups(starts, len(values))
    spread = groups.spread
    unit = spread(np.maximum(groups.quantile(stds, 0.25), 1e-150))
    stds = np.clip(stds / unit, 1e-6, 1e50)
    capped = np.maximum(stds, 1) ** -2  # so that no single precise value decides a median
    median = groups.quantile(values, 0.5, capped)
    offsets = np.clip((values - spread(median)) / unit, -1e50, 1e50)
    scatter = _MAD_TO_STD * groups.quantile(abs(offsets), 0.5, capped)
    variances = stds**2 + spread(
        np.maximum(scatter**2 - groups.quantile(stds, 0.5, capped) ** 2, 0)
    )
    mean, of_mean = np.zeros(len(starts)), 1 / groups.total(capped)
    for _ in range(_ROUNDS):
        squares = (offsets - spread(mean)) ** 2 / (variances + spread(of_mean))
        weights = np.maximum(1 - squares / _BIWEIGHT**2, 1e-9) ** 2 / variances
        mean = groups.total(weights * offsets) / groups.total(weights)
    # Allow for the effective number of values, and for scatter beyond their stated variances.
    count = groups.total(weights) ** 2 / groups.total(weights**2)
    excess = groups.total(capped * np.minimum(squares, 9)) / groups.total(capped)
    variance = np.minimum(overlap, count) * np.maximum(excess, 1) / groups.total(weights)
    return median + mean * unit[starts], np.sqrt(variance) * unit[starts]


class _TrackGroups:
    """A partition of an array into groups of consecutive entries, with operations on each group."""

    def __init__(self, starts: np.ndarray, count: int) -> None:
        self.starts, self.sizes = starts, np.diff(starts, append=count)
        self._numbers = self.spread(np.arange(len(starts), dtype=np.min_scalar_type(len(starts))))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each group's value in `values` once for every array element in that group."""
        return values.repeat(self.sizes)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts)

    def quantile(
        self, values: np.ndarray, share: float, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each group's weighted quantile, at the fraction `share` of its total weight."""
        order = np.argsort(values)
        order = order[np.argsort(self._numbers[order], kind="stable")]
        weights = np.ones(len(values)) if weights is None else weights[order]
        reached = np.cumsum(weights / self.spread(self.total(weights)))
        return values[order[reached.searchsorted(np.arange(len(self.starts)) + share - 1e-6)]]


def _by_track(table: np.ndarray) -> tuple[np.ndarray, _TrackGroups, np.ndarray]:
    """Return the table sorted by track, its grouping by track, and a blank summary table.

    The summary has one line for each track, with only the track's number filled in.
    """
    table = table.take(np.argsort(table["track"], kind="stable"))
    numbers, starts = np.unique(table["track"], return_index=True)
    lines = np.zeros(len(numbers), SUMMARY)
    lines["track"] = numbers
    return table, _TrackGroups(starts, len(table)), lines


def _summed_up(rows: np.ndarray, overlap: float) -> np.ndarray:
    rows, groups, lines = _by_track(rows)
    if len(rows):
        lines["rows"], lines["start"] = groups.sizes, rows["time"][groups.starts]
        lines["stop"] = rows["time"][groups.starts + groups.sizes - 1]
        for name in ("amplitude", "snr_db"):
            lines[name] = groups.quantile(rows[name], 0.5)
        for name in ("frequency", "damping"):
            means = robust_means(rows[name], rows[f"{name}_std"], groups.starts, overlap)
            lines[name], lines[f"{name}_std"] = means
    return lines


def _joined(parts: np.ndarray) -> np.ndarray:
    """Merge the summary tables of successive batches of rows, to give one entry for each track."""
    parts, groups, lines = _by_track(parts)
    lines["rows"], lines["start"] = groups.total(parts["rows"]), parts["start"][groups.starts]
    lines["stop"] = parts["stop"][groups.starts + groups.sizes - 1]
    for name in ("amplitude", "snr_db"):
        lines[name] = groups.total(parts[name] * parts["rows"]) / lines["rows"]
    for name in ("frequency", "damping"):
        least = np.minimum.reduceat(parts[f"{name}_std"], groups.starts)
        weights = (groups.spread(least) / parts[f"{name}_std"]) ** 2
        lines[name] = groups.total(weights * parts[name]) / groups.total(weights)
        lines[f"{name}_std"] = least / np.sqrt(groups.total(weights))
    return lines
