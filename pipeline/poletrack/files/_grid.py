"""From rows with time stamps to evenly spaced samples, with NaN in the gaps.

If the stamps stray from their clock by no more than their rounding, the samples are kept as they
are. Otherwise they are interpolated.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from poletrack._errors import InputError
from poletrack.files._clock import (
    Clock,
    ClockError,
    ClockRestartError,
    Stamps,
    fit_clock,
    with_changes,
)
from poletrack.files._source import Blocks, Request, Source, block_rows, check_gaps, missing

_Rows = Iterator[tuple[np.ndarray, np.ndarray]]
_OVERLAP = 16  # Samples after which a cubic spline has forgotten its end, to 1e-9.
_NEAR = 0.05  # A given rate this close to the stamps' own is a grid for them, and not a correction.


def on_grid(
    source: Source, stamps: Stamps, unit: float | None, request: Request, origin: float = 0.0
) -> Source:
    """Place the rows of `source` by `stamps`, which count `unit` seconds from `origin`.

    Without a unit they count samples. A rate in the request overrides the stamps' own, and keeps
    their gaps. The source's own rate stands in for stamps that are too poor to give one.
    """
    try:
        clock = fit_clock(stamps, origin)
        if unit and source.rate and _comes_in_bursts(clock, source.rate * unit):
            raise InputError("its time stamps come in bursts")
    except InputError as error:
        is_backwards = isinstance(error, ClockError)
        if request.rate is None and unit is not None and (is_backwards or not source.rate):
            if isinstance(error, ClockRestartError):
                raise
            raise InputError(f"{error}, or give `rate=HZ` to take the rows as even") from None
        pace = f" at the stated {source.rate:.9g} Hz" if source.rate and not request.rate else ""
        cause = str(error).partition(";")[0]
        request.notices.append(f"the rows are taken as evenly spaced{pace}, although {cause}")
        return source
    if unit is not None:
        rate = simplest_rate(1 / (clock.step * unit), clock.tolerance)
        if given := request.rate or source.rate:
            is_loose = not clock.even or (clock.coarse and not request.rate)
            if math.isclose(given, rate, rel_tol=_NEAR if is_loose else clock.tolerance):
                rate = given
        if not clock.even:
            clock = replace(clock, step=1 / (rate * unit))
        # A coarse clock that begins at zero does so with the first row, not within its first tick.
        is_from_zero = clock.coarse and not (origin or next(stamps())[0])
        source = replace(
            source, rate=rate, start=0.0 if is_from_zero else origin + clock.origin * unit
        )
    check_gaps(source.length or 0, clock.length - (source.length or 0))
    request.notices.extend(clock.notices(source.rate))
    place = _spread if clock.even else _interpolated

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        if clock.even and clock.rows == source.length == clock.length:
            return source.blocks(columns)
        return place(clock, _rows(stamps, source.blocks, columns, clock.coarse), len(columns))

    return replace(source, length=clock.length, blocks=blocks)


def stamps_of(times: np.ndarray, source: Source) -> Stamps:
    """The `times` of its rows, in the same blocks as those."""
    step = block_rows(len(source.labels))
    return lambda: (np.array(times[k : k + step], float) for k in range(0, len(times), step))


def _comes_in_bursts(clock: Clock, rate: float) -> bool:
    """Whether the rows keep to a stated `rate` on the whole, so that their pauses are no losses."""
    expected = rate * (clock.last - clock.origin)
    is_own = math.isclose(clock.step * rate, 1, rel_tol=_NEAR)
    return clock.coarse and not is_own and math.isclose(clock.rows, expected, rel_tol=0.25)


def simplest_rate(rate: float, tolerance: float) -> float:
    """The rate within `tolerance` that takes fewest digits to write, as a rate or as a step."""
    for digits in range(1, 13):
        candidates = float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")
        if close := [one for one in candidates if math.isclose(one, rate, rel_tol=tolerance)]:
            return close[0]
    return rate


def _rows(stamps: Stamps, blocks: Blocks, columns: Sequence[int], coarse: bool) -> _Rows:
    """Yield times and values, for the rows that `_ticks` counts."""
    for (times, change), values in zip(with_changes(stamps), blocks(columns), strict=True):
        kept = slice(None) if coarse else change > 0
        yield times[kept], values[kept]


def _spread(clock: Clock, rows: _Rows, width: int) -> Iterator[np.ndarray]:
    """Yield the rows as they are, with each gap between its runs."""
    starts, gaps = clock.run_rows[1:].astype(int), clock.gaps.astype(int)
    offset = 0
    for _, values in rows:
        inside = slice(*np.searchsorted(starts, [offset, offset + len(values)]))
        first, *others = np.split(values, starts[inside] - offset)
        yield first
        for gap, run in zip(gaps[inside], others, strict=True):
            yield from missing(gap, width)
            yield run
        offset += len(values)


def _interpolated(clock: Clock, rows: _Rows, width: int) -> Iterator[np.ndarray]:
    """Yield samples on the clock's grid, by cubic splines that cross no gap."""
    reach = clock.jump / clock.step
    at, values = np.empty(0), np.empty((0, width))
    done = 0
    for block in itertools.chain(rows, [None]):
        if block is not None:
            at = np.concatenate([at, (block[0] - clock.origin) / clock.step])
            values = np.concatenate([values, block[1]])
            if len(at) <= 2 * _OVERLAP:
                continue
        stop = clock.length if block is None else math.ceil(at[-_OVERLAP])
        for gap in missing(stop - done, width):
            grid = np.arange(done, done + len(gap))
            yield np.column_stack([_spline(at, column, grid, reach) for column in values.T])
            done += len(gap)
        at, values = at[-2 * _OVERLAP :], values[-2 * _OVERLAP :]


def _spline(at: np.ndarray, values: np.ndarray, grid: np.ndarray, reach: float) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    result = np.full(len(grid), np.nan, values.dtype)
    known = np.flatnonzero(np.isfinite(values))
    breaks = np.flatnonzero((np.diff(at[known]) > reach) | (np.diff(known) > 1)) + 1
    for run in np.split(known, breaks):
        if len(run) > 1:
            inside = slice(*np.searchsorted(grid, [at[run[0]] - 1e-6, at[run[-1]] + 1e-6]))
            if inside.stop > inside.start:
                scale = 2.0 ** min(np.frexp(abs(values[run]).max())[1], 1000)  # Against overflow.
                # Stamps that all but coincide leave no finite slope, and so a gap.
                with np.errstate(all="ignore"), suppress(ValueError):
                    result[inside] = CubicSpline(at[run], values[run] / scale)(grid[inside]) * scale
    return result
