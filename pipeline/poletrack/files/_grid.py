"""Turns rows with time stamps into evenly spaced samples, with NaN in the gaps.

If the stamps differ from the fitted clock by no more than their rounding or 5% of a step, the
samples are kept unchanged. Otherwise they are resampled with a cubic spline, which is accurate well
below the Nyquist frequency.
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
_OVERLAP = 16
"""The number of samples on each side of a block boundary that both blocks' splines share.

The effect of a cubic spline's end condition decays to 1e-9 over this distance.
"""
_STATED = 1e-6
"""A rate that the file states is taken as exact if it is within this fraction of the fitted
rate.
"""
_NEAR = 0.05
"""For uneven or coarse stamps, a given rate within this fraction of the fitted rate is used as the
rate of the grid. A rate that differs more is treated as contradicting the stamps.
"""


class TimeStamps(NamedTuple):
    """The time stamps of a source's rows.

    They count units of `unit` seconds from `origin`. If `unit` is None, they count samples.
    """

    name: str
    blocks: Stamps
    unit: float | None
    origin: float = 0.0
    are_dates: bool = False
    """Whether the file declares the stamps to be dates.

    If it does not, that is guessed from their name and magnitude.
    """
    zone: str | None = None
    """For dates without a time zone, the zone that the file names elsewhere, or "" if it names
    none. None means that the dates need no conversion.
    """

    @classmethod
    def of(
        cls, name: str, read: Callable[[slice], np.ndarray], source: Source, **fields: Any
    ) -> Self:
        """Build stamps from a function that reads a slice of numbers, dates or time deltas.

        The stamps are read in blocks of the same size as the samples of `source`.
        """
        step, head = block_rows(len(source.labels)), read(slice(0, _HEAD))
        first: Any = 0
        second: Any = 1
        # Count from the first stamp, because a float of seconds since 1970 is too coarse for high
        # sample rates.
        if head.dtype.kind in "mM":
            first, second = head[np.isnat(head).argmin()], np.timedelta64(1, "s")
            are_dates = head.dtype.kind == "M"
            origin = unix_time(first) if are_dates else float(first / second)
            fields |= {"unit": 1.0, "origin": origin, "are_dates": are_dates}

        def blocks() -> Iterator[np.ndarray]:
            for start in range(0, source.length or 0, step):
                yield np.asarray((read(slice(start, start + step)) - first) / second, float)

        return cls(name, blocks, **fields)


def timed(source: Source, stamps: TimeStamps, request: Request) -> Source:
    """Return `source` with its rows placed on an even time grid according to their stamps.

    All readers convert time stamps through this function. A rate in the request overrides the rate
    of the stamps, but their gaps are kept. If the stamps are too irregular to give a rate, the rate
    that the file states is used.
    """
    blocks, unit, origin = stamps.blocks, stamps.unit, stamps.origin
    if stamps.are_dates and stamps.zone is not None and unit:
        zone = chosen_zone(stamps.zone or zone_in([stamps.name]), request)
        if (offset := zone.utcoffset(None)) is None:  # The zone's offset depends on the date.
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
                error = InputError(
                    f"{error}, give `time_zone` if summer time has ended at that row"
                )
            raise InputError(
                f"{error}, or give `rate=HZ` to treat the rows as evenly spaced"
            ) from None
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
                doubt = f"its time stamps' {rate:.9g} Hz is used, and not a stated {given:.9g} Hz"
                request.guess(doubt, "rate")
        if not clock.even:
            clock = replace(clock, step=1 / (rate * unit))
        # If a coarse clock (several rows per stamp) starts at zero, assume that the first row is at
        # exactly zero and not somewhere within the first tick.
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
    """Say whether rows that were sampled evenly at `rate` got their time stamps in batches.

    This is so if rows share stamps and the fitted step disagrees with `rate`, yet the row count is
    within 25% of `rate` times the duration. The pauses between batches are then not lost samples.
    """
    expected = rate * (clock.last - clock.origin)
    is_own = math.isclose(clock.step * rate, 1, rel_tol=_NEAR)
    return clock.coarse and not is_own and math.isclose(clock.rows, expected, rel_tol=0.25)


def simplest_rate(rate: float, tolerance: float) -> float:
    """Return the roundest rate within the relative `tolerance` of `rate`.

    The roundest rate has the fewest significant digits, either in itself or in its reciprocal.
    """
    for digits in range(1, 13):
        candidates = float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")
        if close := [one for one in candidates if math.isclose(one, rate, rel_tol=tolerance)]:
            return close[0]
    return rate


def _rows(stamps: Stamps, blocks: Blocks, columns: Sequence[int], coarse: bool) -> _Rows:
    """Yield blocks of time stamps, each with the values of `columns` in the same rows.

    Rows whose stamp is repeated or missing are dropped, unless `coarse` says that the stamps are
    rounded so much that several rows share each.
    """
    for (times, change), values in zip(with_changes(stamps), blocks(columns), strict=True):
        kept = slice(None) if coarse else change > 0
        yield times[kept], values[kept]


def _spread(clock: Clock, rows: _Rows, width: int) -> Iterator[np.ndarray]:
    """Yield the rows' values unchanged, with a row of NaN inserted for each missing sample."""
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
    """Yield the samples resampled on the clock's grid by cubic splines. No spline spans a gap."""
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
                scale = 2.0 ** min(np.frexp(abs(values[run]).max())[1], 1000)  # Prevents overflow.
                # Nearly equal stamps give an infinite slope. The result then stays NaN.
                with np.errstate(all="ignore"), suppress(ValueError):
                    result[inside] = CubicSpline(at[run], values[run] / scale)(grid[inside]) * scale
    return result
