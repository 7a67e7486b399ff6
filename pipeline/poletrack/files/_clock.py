"""Fits a sample clock (a start, a constant step and gaps) to a column of time stamps.

Stamps may be rounded, repeated, jittered or missing, so intervals are never compared for equality.
A jump is an interval so long that samples must have been lost. The rows are split into runs at the
jumps, and the model t = t_run + step * row is fitted by least squares, with one offset for each run
and a common step. The rules for jumps and rounding are this project's own.

A clock is called coarse if several rows share each stamp, and a tick is a row at which the stamp
advances. Every pass reads in blocks, so memory grows only with the number of jumps.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poletrack.core import InputError

Stamps = Callable[[], Iterator[np.ndarray]]
_Ticks = Iterator[tuple[np.ndarray, np.ndarray]]

_JUMP = 1.5
"""An interval longer than this many steps is a jump.

The value lies midway between a normal interval (1 step) and an interval with one lost sample (2
steps).
"""
_EVEN = 0.05
"""Stamps count as evenly spaced if their residuals span at most this fraction of a step.

Stamps that scatter more, and by more than their rounding explains, cause resampling.
"""
_TAIL = 64
"""The number of stamps examined at the start, at the end and near zero, to find their rounding."""
_COARSE = 0.05
"""The clock is coarse if more than this fraction of the stamps repeat the previous stamp.

Rarer repeats are treated as duplicate rows, which are dropped.
"""


class ClockError(InputError):
    """The time stamps run backwards."""


class ClockRestartError(ClockError):
    """The time stamps restart near their first value, so the rows may hold several channels."""


def looks_like_clock(values: np.ndarray, *, strictly: bool = False) -> bool:
    """Say whether `values` could be time stamps: they increase, and at most 2% of steps go back.

    With `strictly`, over 80% of the steps must also be within 60% of the median step.
    """
    if np.iscomplexobj(values) and values.imag[np.isfinite(values)].any():
        return False
    steps = np.diff(values.real[np.isfinite(values)].astype(float))
    if len(steps) < 2 or np.mean(steps < 0) > 0.02 or not (steps > 0).any():
        return False
    typical = np.median(steps)
    return not strictly or bool(np.mean(abs(steps - typical) < 0.6 * typical) > 0.8)


@dataclass(frozen=True)
class Clock:
    """A sample clock fitted to time stamps. All times are in the stamps' own unit."""

    step: float
    origin: float
    last: float
    run_rows: np.ndarray  # The first row of each run between jumps.
    run_times: np.ndarray  # The stamp of each run's first row.
    rows: int  # The number of rows that are kept.
    jump: float  # An interval longer than this is a gap.
    scatter: float  # The peak-to-peak residual of the stamps about the fitted line.
    tolerance: float  # The relative uncertainty of `step`.
    even: bool  # Whether the rows are evenly spaced, and so need no resampling.
    coarse: bool  # Whether several rows share each stamp.
    repeats: int

    @property
    def gaps(self) -> np.ndarray:
        """The number of samples missing in each gap between the time stamps, in order."""
        lost = np.rint((self.run_times - self.origin) / self.step) - self.run_rows
        return np.maximum(np.diff(lost), 1)

    @property
    def length(self) -> int:
        if self.even:
            return self.rows + int(self.gaps.sum())
        return int((self.last - self.origin) / self.step + 1e-6) + 1

    def notices(self, rate: float | None) -> Iterator[str]:
        pace = f" at {rate:.9g} Hz" if rate else ""
        if not self.even:
            spread = self.scatter / self.step
            yield f"the time stamps wander by {spread:.2g} samples, so the data are resampled{pace}"
        elif self.coarse or self.scatter > 0.01 * self.step:
            yield f"the time stamps look rounded, so even spacing is assumed{pace}"
        if jumps := len(self.run_rows) - 1:
            yield f"its clock jumps {'once' if jumps == 1 else f'{jumps} times'}, leaving a gap"
        if self.repeats and not self.coarse:
            yield f"rows that repeat a time stamp are left out ({self.repeats})"


def fit_clock(stamps: Stamps, origin: float = 0.0) -> Clock:
    """Fit a `Clock` to the stamps, or raise `InputError` if they are too irregular.

    `origin` is the time from which the stamps are counted. It is used only in error messages.
    """
    rows, repeats, unstamped, widest, head, least, tail = _count(stamps, origin)
    if len(head) < 2:
        raise InputError("its time stamps hardly advance; correct them")
    # Stamps written with a fixed number of significant digits lose one decimal place at each power
    # of ten. `has_digits` says whether these stamps are of that kind.
    largest = max(head, tail, key=lambda times: abs(times).max())
    rounding = max(_resolution(head), _resolution(tail))
    has_digits = bool(repeats) and _resolution(least) < _resolution(largest) / 5
    coarse = has_digits or repeats > _COARSE * (rows - unstamped)
    head_rows, head_times = next(_ticks(stamps, coarse), (np.empty(0), np.empty(0)))
    if len(head_rows) < 2:
        raise InputError("its time stamps hardly advance; correct them")
    hop = float(np.median(np.diff(head_times) / np.diff(head_rows))) * has_digits

    def ticks() -> _Ticks:
        if not has_digits:
            return _ticks(stamps, coarse)
        scale = rounding / _decade(abs(largest).max())
        return ((row, _unrounded(time, scale, hop)) for row, time in _ticks(stamps, coarse))

    head_rows, head_times = next(ticks())
    jump = _jump_threshold(head_rows, head_times)

    # Find the first tick of each run, and the mean step between ticks within the runs.
    firsts = [np.array([[head_rows[0]], [head_times[0]]])]
    elapsed = counted = 0.0
    if is_one_run := not repeats and widest <= jump:
        elapsed, counted = tail[-1] - head_times[0], rows - unstamped - 1
    for row, time in () if is_one_run else ticks():
        times, counts = np.diff(time), np.diff(row)
        jumps = np.flatnonzero(times > jump * counts + hop)
        firsts.append(np.array([row[jumps + 1], time[jumps + 1]]))
        times[jumps] = counts[jumps] = 0
        elapsed, counted = elapsed + times.sum(), counted + counts.sum()
    run_rows, run_times = np.concatenate(firsts, axis=1)
    if len(run_rows) > 0.2 * rows + 1 or not 0 < elapsed < math.inf:
        raise InputError("its time stamps are too uneven to give a rate; correct them")

    step = elapsed / counted
    slope, scatter = _residuals(ticks(), run_rows, run_times, step)
    step += slope
    if abs(slope) * rows > 1e-3 * scatter + 1e-6 * step:
        scatter = _residuals(ticks(), run_rows, run_times, step)[1]
    even = scatter <= max(_EVEN * step, 1.1 * min(rounding, step))
    if coarse and not even and scatter > 2 * max(rounding, step):
        raise InputError("its time stamps repeat and advance unevenly; correct them")
    longest = np.diff(run_rows, append=rows).max() * step
    tolerance = max(2 * min(scatter, step) / longest, 1e-12)
    if scatter > 1.1 * rounding and _is_single(tail) and _is_summed(ticks(), step, rounding):
        even, tolerance = True, rounding / step / 2
    first = float(run_times[0] - run_rows[0] * step)
    return Clock(
        step=step,
        origin=float(head[0]) if has_digits and abs(first - head[0]) <= step else first,
        last=tail[-1],
        run_rows=run_rows,
        run_times=run_times,
        rows=rows if coarse else rows - repeats - unstamped,
        jump=jump,
        scatter=scatter,
        tolerance=tolerance,
        even=even or coarse,
        coarse=coarse,
        repeats=repeats,
    )


def with_changes(stamps: Stamps) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each block of stamps, and each stamp's difference from the largest earlier stamp."""
    latest = -math.inf
    for block in stamps():
        times = np.asarray(block.real, float)
        change = np.empty_like(times)
        np.subtract(times[1:], times[:-1], change[1:])
        change[:1] = times[:1] - latest
        if not (change.min(initial=0) >= 0 and np.isfinite(times[-1:]).all()):
            times = np.where(np.isfinite(times), times, np.nan)
            before = np.fmax.accumulate(np.concatenate([[latest], times]))
            latest, change = before[-1], times - before[:-1]
        elif len(times):
            latest = times[-1]
        yield times, change


class _Census(NamedTuple):
    """A summary of a column of time stamps: counts, and the first, last and smallest stamps."""

    rows: int
    repeats: int
    unstamped: int
    widest: float
    """The longest interval between consecutive stamps."""
    head: np.ndarray
    """The first `_TAIL` distinct stamps."""
    least: np.ndarray
    """The `_TAIL` distinct stamps that are nearest to zero."""
    tail: np.ndarray
    """The last `_TAIL` distinct stamps."""


def _count(stamps: Stamps, origin: float) -> _Census:
    """Summarise the time stamps in one pass: count them, and keep the first, last and smallest.

    Raise `ClockError` if time runs backwards.
    """
    rows = repeats = unstamped = 0
    first, widest = math.nan, 0.0
    head = least = tail = np.empty(0)
    for times, change in with_changes(stamps):
        first = next(filter(math.isfinite, times), math.nan) if math.isnan(first) else first
        if (change < 0).any():
            at = int(np.argmax(change < 0))
            old, new = times[at] - change[at], times[at]
            raise (ClockRestartError if new - first < (old - first) / 100 else ClockError)(
                f"time runs backwards in data row {rows + at + 1}, "
                f"from {origin + old:.15g} to {origin + new:.15g}; sort or split the file"
            )
        widest = np.fmax.reduce(change[0 if rows else 1 :], initial=widest)
        rows += len(times)
        repeats += int(np.count_nonzero(change == 0))
        unstamped += int(np.count_nonzero(np.isnan(times)))
        is_new = change > 0
        new = times if is_new.all() else times[is_new]
        head, tail = np.append(head, new[:_TAIL])[:_TAIL], np.append(tail, new[-_TAIL:])[-_TAIL:]
        zero = int(np.searchsorted(new, 0))
        least = np.append(least, new[max(zero - _TAIL, 0) : zero + _TAIL])
        least = least[np.argsort(abs(least))[:_TAIL]]
    return _Census(rows, repeats, unstamped, widest, head, least, tail)


def _decade(sizes: np.ndarray) -> np.ndarray:
    return 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))


def _unrounded(times: np.ndarray, scale: float, step: float) -> np.ndarray:
    """Estimate the true time of the first row that carries each of these rounded stamps.

    The stamps have a fixed number of significant digits. If the last digit is worth `unit`, a stamp
    covers true times from ``unit / 2`` before its value, and the first row comes on average half a
    sample `step` after that. The estimate is ``stamp - max(unit - step, 0) / 2``. `scale` is the
    value of `unit` for stamps from 1 to 10.
    """
    last_digit = scale * _decade(abs(times - 1e-9 * abs(times)))
    return times - np.maximum(last_digit - step, 0) / 2


def _ticks(stamps: Stamps, coarse: bool) -> _Ticks:
    """Yield blocks of row numbers and times, for the rows whose time stamp exceeds all before.

    Each block begins with the last item of the previous block. `coarse` says that several rows
    share each stamp. Otherwise, rows with a repeated or missing stamp are not counted.
    """
    offset = 0
    row, time = np.empty(0), np.empty(0)
    for times, change in with_changes(stamps):
        is_new = change > 0
        if coarse:  # Skip the first stamp: recording began at an unknown time within that tick.
            new = np.flatnonzero(is_new & np.isfinite(change))
            rows, offset, times = offset + new, offset + len(times), times[new]
        else:
            times = times if is_new.all() else times[is_new]
            rows, offset = np.arange(offset, offset + len(times)), offset + len(times)
        row, time = np.append(row[-1:], rows), np.append(time[-1:], times)
        if len(row) > 1:
            yield row, time


def _jump_threshold(row: np.ndarray, time: np.ndarray) -> float:
    """Return the longest interval per row that does not imply a lost sample.

    The threshold is the larger of `_JUMP` median steps and the median step plus 5 standard
    deviations of the jitter, so that heavy jitter is not mistaken for loss. The standard deviation
    is estimated as 1.48 times the median absolute deviation. The threshold is at most 4 steps, so
    that real gaps are still found.
    """
    steps = np.diff(time) / np.diff(row)
    typical = float(np.median(steps))
    jitter = 1.48 * float(np.median(abs(steps - typical)))
    threshold = min(max(1.001 * _JUMP * typical, typical + 5 * jitter), 4 * typical)

    # Rounding also causes long intervals: millisecond stamps at 800 Hz step by 1, 1, 1, 2. If the
    # stamps stay within their rounding of a straight line, no sample was lost, so raise the
    # threshold.
    edges = np.flatnonzero(np.concatenate([[True], steps > 2.5 * typical, [True]]))
    first, stop = max(itertools.pairwise(edges), key=lambda run: run[1] - run[0])
    if stop - first > 16 and np.mean(steps[first : stop - 1] > threshold) > 0.02:
        rows, times = row[first:stop] - row[first], time[first:stop] - time[first]
        line = np.polyval(np.polyfit(rows, times, 1), rows)
        if np.ptp(times - line) <= 1.1 * _resolution(time[first:stop]):
            return 2.5 * typical
    return threshold


def _residuals(
    ticks: _Ticks, run_rows: np.ndarray, run_times: np.ndarray, step: float
) -> tuple[float, float]:
    """Return the least-squares correction to `step`, and the time stamps' scatter about a line.

    A run is a stretch of rows without a gap. Its residuals are its stamps minus a line of slope
    `step` through its first stamp. The correction is the residuals' common slope, with a separate
    intercept for each run. The scatter is the largest peak-to-peak residual of any run.
    """
    sums = np.zeros((5, len(run_rows)))
    low, high = np.zeros((2, len(run_rows)))
    for row, time in ticks:
        first, stop = np.searchsorted(run_rows, row[[0, -1]], side="right")
        runs = slice(first - 1, stop)
        starts = np.append(0, np.searchsorted(row, run_rows[first:stop]))
        counts = np.diff(starts, append=len(row))
        x, y = (
            own - (firsts[runs] if first == stop else np.repeat(firsts[runs], counts))
            for own, firsts in ((row, run_rows), (time, run_times))
        )
        y -= x * step
        sums[:, runs] += [counts, *(np.add.reduceat(term, starts) for term in (x, y, x * x, x * y))]
        low[runs] = np.minimum(low[runs], np.minimum.reduceat(y, starts))
        high[runs] = np.maximum(high[runs], np.maximum.reduceat(y, starts))
    n, sum_x, sum_y, sum_xx, sum_xy = sums
    slope = (sum_xy - sum_x * sum_y / n).sum() / (sum_xx - sum_x**2 / n).sum()
    return float(slope), float((high - low).max())


def _is_summed(ticks: _Ticks, step: float, rounding: float) -> bool:
    """Say whether the time stamps look computed by ``t += step``, with rounding errors adding up.

    Every interval must be within `rounding` of `step`, and `rounding` must be under 0.1% of `step`.
    """
    steady = all((abs(np.diff(time) - step) <= rounding).all() for _, time in ticks)
    return steady and rounding < 1e-3 * step


def _is_single(times: np.ndarray) -> bool:
    return bool(abs(times).max() < 1e38 and (times.astype(np.float32) == times).all())


def _resolution(times: np.ndarray) -> float:
    """Return the precision to which `times` were rounded: a power of ten, or the float spacing."""
    largest = float(abs(times).max())
    binary = float(np.spacing(np.float32(largest) if _is_single(times) else largest))
    for exponent in range(3, -16, -1):
        if (quantum := 10.0**exponent) < 4 * binary:
            break
        if (abs(times - np.rint(times / quantum) * quantum) <= 2 * binary).all():
            return quantum
    return binary
