"""Which of a table's columns tell the time, and in what unit. `top` is the table's first rows."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from poletrack._errors import InputError
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._source import Request, Source, listing
from poletrack.files._text import facts
from poletrack.files._text.cells import Moments
from poletrack.files._text.layout import Column, Layout


def pair_date_and_clock(layout: Layout) -> None:
    """A clock beside a column of dates need not be followed through midnight."""
    parsers = [column.parse for column in layout.columns if isinstance(column.parse, Moments)]
    if any(not parse.has_clock for parse in parsers):
        for parse in parsers:
            parse.follows_midnight = False


def clock_columns(columns: dict[int, Column], top: np.ndarray, request: Request) -> Sequence[int]:
    """The columns whose sum is the time: none, one, or a date and a time of day."""
    if request.time_column == "none":
        return []
    if wanted := request.time_column:
        for number, column in columns.items():
            if wanted in (column.title, f"{column.name} ({column.unit})", str(column.position)):
                return [number]
        titles = listing(column.title for column in columns.values())
        raise InputError(f"it has no column {wanted!r}; give `time_column` one of {titles}")

    named = [n for n, column in columns.items() if is_named_clock(column, top[:, n])]
    moments = {n: c.parse for n, c in columns.items() if isinstance(c.parse, Moments)}
    # Of a date and a count of seconds, the count is the finer if the date ever repeats.
    if moments:
        days = [number for number, parse in moments.items() if not parse.has_clock][:1]
        clocks = [number for number, parse in moments.items() if parse.has_clock][:1]
        dated = clocks if clocks and moments[clocks[0]].has_date else days + clocks
        if not named or (np.diff(top[:, dated].real.sum(axis=1)) != 0).all():
            return dated
    if named:
        return named[:1]
    unnamed = [n for n, column in columns.items() if not counts_rows(column, top[:, n])]
    if len(unnamed) < 2:
        return []
    first, values = unnamed[0], top[:, unnamed[0]]
    if _names.words(columns[first].name) in (["time"], ["timestamp"]):
        return [first]  # However it runs: stamps out of order must not pass for samples.
    # After a count of rows, a rising column of whole numbers is as likely to be samples.
    likely = first == min(columns) or (values.real % 1 > 0).any()
    if not (likely and looks_like_clock(values, strictly=True)):
        return []
    title = columns[first].title
    request.notices.append(f"{title!r} rises steadily, so it is not a channel (see `time_column`)")
    return [first]


def is_named_clock(column: Column, values: np.ndarray) -> bool:
    if isinstance(column.parse, Moments):
        return False
    bare_unit = len(_names.words(column.unit or column.name)) == 1
    in_time = bare_unit and _names.unit_seconds(column.unit or column.name) is not None
    named = _names.names_time(column.name) and (not column.unit or len(column.name) > 1)
    return (named or in_time) and looks_like_clock(values)


def counts_rows(column: Column, values: np.ndarray) -> bool:
    steps = np.diff(values.real[np.isfinite(values)])
    counts = len(steps) > 1 and (steps % 1 == 0).all() and np.mean(steps == 1) > 0.9
    return bool(counts) and _names.names_index(column.name) and not _names.unit_seconds(column.unit)


def unit(
    column: Column, values: np.ndarray, layout: Layout, source: Source, request: Request
) -> float | None:
    if isinstance(column.parse, Moments):
        return 1.0
    stated = (
        _names.unit_seconds(column.unit)
        or _names.unit_seconds(column.name)
        or facts.stated_time_unit(layout)
    )
    known = bool(source.rate or request.rate)
    if column.unit and not (stated or request.time_unit or _names.names_time(column.unit)):
        if known:
            return None
        raise InputError(
            f"{column.title!r} is in {column.unit!r}, which is not a known unit of time; "
            "give `rate=HZ`, or `time_unit` (ns, us, ms, s, min, h or d)"
        )
    # A stated rate settles what a bare number counts.
    if source.rate and not (stated or request.time_unit):
        step = np.nanmedian(np.diff(values.real))
        units = _names.TIME_UNITS.values()
        return next((unit for unit in units if abs(step * unit * source.rate - 1) < 0.2), None)
    return _names.stamp_unit(column.title, values.real, stated, request, rate_known=known)


def is_dated(clock: Sequence[Column], start: float) -> bool:
    has_date = any(isinstance(column.parse, Moments) and column.parse.has_date for column in clock)
    return (has_date and start != 0) or _names.is_unix_time(clock[0].name, start)


def refuse_two_paces(clocks: dict[int, Column], top: np.ndarray) -> None:
    """Refuse a table of time, channel, time, channel whose columns of time advance differently."""
    for (left, one), (right, other) in itertools.pairwise(clocks.items()):
        paces = (np.diff(t[np.isfinite(t)]).mean() for t in top[:, [left, right]].real.T)
        alike = one.unit == other.unit and _letters(one.name) == _letters(other.name)
        if alike and right > left + 1 and not math.isclose(*paces, rel_tol=0.01):
            raise InputError(
                f"its columns {one.position} and {other.position} both hold time, at different "
                "rates; choose one with `time_column`, and its channels with `channel`"
            )


def _letters(name: str) -> str:
    return "".join(filter(str.isalpha, name))


def refuse_turns(cycling: dict[str, int], stamps: np.ndarray) -> None:
    """Refuse rows that share their stamps because channels, named in a column, take turns."""
    for title, count in cycling.items():
        if abs(np.mean(np.diff(stamps) == 0) - (count - 1) / count) < 0.05:
            raise InputError(
                f"its rows take turns among the {count} values of {title!r}; "
                "give each of those channels a column or a file of its own"
            )
