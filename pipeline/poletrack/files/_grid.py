"""From rows with time stamps to evenly spaced samples, with NaN in the gaps.

If the stamps stray from their clock by no more than their rounding, the samples are kept as they
are. Otherwise they are interpolated.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from poletrack.core import InputError, unix_time
from poletrack.files._clock import (
    Clock,
    ClockError,
    ClockRestartError,
    Stamps,
    fit_clock,
    with_changes,
)
from poletrack.files._dates import chosen_zone, guessed_date, in_utc, zone_in
from poletrack.files._source import Blocks, Request, Source, block_rows, check_gaps, missing

_Rows = Iterator[tuple[np.ndarray, np.ndarray]]
_HEAD = 4096
_OVERLAP = 16  # Samples after which a cubic spline has forgotten its end, to 1e-9.
_STATED = 1e-6  # A stated rate this close to the stamps' own is the exact one.
_NEAR = 0.05  # A given rate this close to the stamps' own is a grid for them, and not a correction.


class TimeStamps(NamedTuple):
    """The stamps of a source's rows, which count `unit` seconds from `origin`, or else samples."""

    name: str
    blocks: Stamps
    unit: float | None
    origin: float = 0.0
    are_dates: bool = False
    """Whether the file says so. Otherwise their name and their size decide."""
    zone: str | None = None
    """For dates that carry no zone: the one that the file names beside them, or "" for none."""

    @classmethod
    def of(
        cls, name: str, read: Callable[[slice], np.ndarray], source: Source, **fields: Any
    ) -> Self:
        """Take numbers, dates or time deltas that are `read` in the same blocks as the source."""
        step, head = block_rows(len(source.labels)), read(slice(0, _HEAD))
        first: Any = 0
        second: Any = 1
        if head.dtype.kind in "mM":  # Seconds since 1970 have too few digits for a fast clock.
            first, second = head[np.isnat(head).argmin()], np.timedelta64(1, "s")
            are_dates = head.dtype.kind == "M"
            origin = unix_time(first) if are_dates else float(first / second)
            fields |= {"unit": 1.0, "origin": origin, "are_dates": are_dates}

        def blocks() -> Iterator[np.ndarray]:
            for start in range(0, source.length or 0, step):
                yield np.asarray((read(slice(start, start + step)) - first) / second, float)

        return cls(name, blocks, **fields)


def timed(source: Source, stamps: TimeStamps, request: Request) -> Source:
    """Place the rows of `source` by their stamps. Every reader's stamps become a clock here.

    A rate in the request overrides the stamps' own, and keeps their gaps. The source's own rate
    stands in for stamps that are too poor to give one.
    """
    blocks, unit, origin = stamps.blocks, stamps.unit, stamps.origin
    if stamps.are_dates and stamps.zone is not None and unit:
        zone = chosen_zone(stamps.zone or zone_in([stamps.name]), request)
        if (offset := zone.utcoffset(None)) is None:  # It has summer time.
            blocks = lambda: in_utc(stamps.blocks(), stamps.origin, unit, zone)  # noqa: E731
        else:
            origin -= offset.total_seconds()
    elif stamps.are_dates and request.time_zone:
        request.notices.append("`time_zone` is ignored, because its dates carry their own zone")
    placed = _on_grid(source, blocks, unit, origin, request)
    if source.is_dated or (stamps.are_dates and placed.start):
        return replace(placed, is_dated=True)
    date = guessed_date(placed.start, stamps.name, unit, request) if unit else None
    return placed if date is None else replace(placed, start=date, is_dated=True)


def _on_grid(
    source: Source, stamps: Stamps, unit: float | None, origin: float, request: Request
) -> Source:
    try:
        clock = fit_clock(stamps, origin)
        if unit and source.rate and _comes_in_bursts(clock, source.rate * unit):
            raise InputError("its time stamps come in bursts")
    except InputError as error:
        is_backwards = isinstance(error, ClockError)
        if request.rate is None and unit is not None and (is_backwards or not source.rate):
            if isinstance(error, ClockRestartError):
                raise
            if is_backwards and origin and request.time_zone is None:
                error = InputError(f"{error}, give `time_zone` if summer time has ended there")
            raise InputError(f"{error}, or give `rate=HZ` to take the rows as even") from None
        pace = f" at the stated {source.rate:.9g} Hz" if source.rate and not request.rate else ""
        cause = str(error).partition(";")[0]
        request.notices.append(f"the rows are taken as evenly spaced{pace}, although {cause}")
        return source
    if unit is not None:
        rate = simplest_rate(1 / (clock.step * unit), clock.tolerance)
        if given := request.rate or source.rate:
            is_loose = not clock.even or (clock.coarse and not request.rate)
            near = _NEAR if is_loose else max(clock.tolerance, _STATED * (not request.rate))
            if math.isclose(given, rate, rel_tol=near):
                rate = given
            elif not request.rate:
                doubt = f"its time stamps give {rate:.9g} Hz, and not a stated {given:.9g} Hz"
                request.guess(doubt, "rate")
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
