"""Finds the time columns of a table, and their unit."""

import math
from collections.abc import Sequence

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._columns.table import Column, Holds, Table
from poletrack.files._source import Request, listing

_STATISTICS = {"max", "mean", "avg"}
_IN_STEP = 0.9999
"""The correlation with the time column above which another column counts as a second time column,
if it has a unit of time or the same name.
"""


def clock_columns(table: Table, filled: Sequence[int], request: Request) -> list[int]:
    """Return the columns whose sum is the time: none, one, or a date and a time of day.

    Only the `filled` columns, which are those that hold values, are considered.
    """
    columns, top = table.columns, table.top
    if request.time_column == "none":
        return []
    if wanted := request.time_column:
        for n in filled:
            one = columns[n]
            if wanted in (one.title, f"{one.name} ({one.unit})", str(one.position)):
                return [n]
        titles = listing(columns[n].title for n in filled)
        raise InputError(f"it has no column {wanted!r}; set `time_column` to one of {titles}")

    named = [n for n in filled if _is_named_clock(table, n)]
    # Given both dates and a numeric time column, prefer the dates unless they repeat, in which case
    # the numeric column has the finer resolution.
    if (dated := _date_columns(table, filled)) and (
        not named or (np.diff(top[:, dated].real.sum(axis=1)) != 0).all()
    ):
        return dated
    if named:
        return named[:1]
    others = [n for n in filled if not counts_rows(columns[n], top[:, n])]
    if len(others) < 2:
        return []
    first, values = others[0], top[:, others[0]]
    is_reversed = _names.names_time(columns[first].name) and looks_like_clock(
        -values, strictly=True
    )
    if is_reversed or _names.words(columns[first].name) in (["time"], ["timestamp"]):
        return [first]  # Even if it does not rise: unordered stamps must not be read as samples.
    # If the first column is a row counter, a rising column of integers after it may well be
    # samples, so that column is a candidate only if it has fractions.
    guesses = [n for n in others if _is_in_time(table, n)]
    guesses += [first] * bool(first == filled[0] or (values.real % 1 > 0).any())
    for n in guesses:
        if not is_asked_for(columns[n], request) and looks_like_clock(top[:, n], strictly=True):
            request.guess(
                f"{columns[n].title!r} rises steadily, so it is read as time and not as a channel",
                "time_column",
            )
            return [n]
    return []


def _date_columns(table: Table, filled: Sequence[int]) -> list[int]:
    """Return the date and time-of-day columns that give the time of each row.

    Among columns of one kind, choose the column that changes most often, because an export may also
    repeat the start and end of its time range in every row.
    """

    def finest(*kinds: Holds) -> list[int]:
        found = [n for n in filled if table.columns[n].holds in kinds]
        return sorted(found, key=lambda n: -np.count_nonzero(np.diff(table.top[:, n])))[:1]

    clock = finest(Holds.DATES, Holds.CLOCK, Holds.ELAPSED)
    return (
        clock
        if clock and table.columns[clock[0]].holds is Holds.DATES
        else finest(Holds.DAYS) + clock
    )


def is_asked_for(column: Column, request: Request) -> bool:
    return bool(column.name) and not {column.name, f"{column.name} ({column.unit})"}.isdisjoint(
        request.channels
    )


def _is_named_clock(table: Table, n: int) -> bool:
    column = table.columns[n]
    if column.is_time:
        return False
    if _names.names_time(column.name):  # But "T (K)" is a temperature.
        is_named = not column.unit or len(column.name) > 1 or _is_in_time(table, n)
    else:
        is_named = _is_in_time(table, n) and (not column.unit or _names.names_index(column.name))
    return is_named and looks_like_clock(table.top[:, n])


def _is_in_time(table: Table, n: int) -> bool:
    """Say whether the unit of column `n`, or its name if it has no unit, is a unit of time.

    "min" means minimum, not minutes, if another column is called "max", "mean" or "avg".
    """
    unit = table.columns[n].unit or table.columns[n].name
    if not (len(_names.words(unit)) == 1 and _names.unit_seconds(unit)):
        return False
    others = ((one.unit or one.name).lower() for one in table.columns)
    return unit.lower() != "min" or (unit == "min" and _STATISTICS.isdisjoint(others))


def spare_clocks(table: Table, filled: Sequence[int], clock: Sequence[int]) -> list[int]:
    """Return the other columns that hold time, besides the chosen `clock` columns."""
    columns, top = table.columns, table.top
    times = top[:, clock].real.sum(axis=1)

    def is_spare(n: int) -> bool:
        if columns[n].is_time or _is_named_clock(table, n):
            return True
        is_twin = bool(columns[n].name) and columns[n].name == columns[clock[0]].name
        known = (is_twin or _is_in_time(table, n)) and np.isfinite(top[:, n] + times)
        return np.sum(known) > 2 and np.corrcoef(top[known, n].real, times[known])[0, 1] > _IN_STEP

    return [n for n in filled if n not in clock and (is_spare(n) if clock else columns[n].is_time)]


def counts_rows(column: Column, values: np.ndarray) -> bool:
    if not _names.names_index(column.name) or _names.unit_seconds(column.unit):
        return False
    steps = np.diff(values.real[np.isfinite(values)])
    return bool(len(steps) > 1 and (steps % 1 == 0).all() and np.mean(steps == 1) > 0.9)


def counts_in_steps(column: Column, values: np.ndarray) -> bool:
    """Say whether a column is one of two nested counters, such as a frame and a sub-frame.

    After each fixed number of rows, the outer counter rises by one and the inner counter restarts.
    """
    if len(column.name) < 2 or not _names.names_index(column.name):
        return False
    steps = np.diff(values.real)
    usual = np.median(steps) if len(steps) else math.nan
    turns = np.flatnonzero(steps != usual)
    is_turning = (
        (steps[turns] == 1).all() if usual == 0 else usual == 1 and (steps[turns] < 0).all()
    )
    return bool(is_turning and len(turns) and len(set(np.diff(turns))) <= 1)


def unit_of(table: Table, clock: Sequence[int], request: Request) -> float | None:
    """Return the time column's unit in seconds, or None if the column only counts samples."""
    column, values = table.columns[clock[0]], table.top[:, clock[0]].real
    if column.is_time:
        return 1.0
    stated = _names.unit_seconds(column.unit) or _names.unit_seconds(column.name)
    is_word = _names.names_time(column.unit) and not _names.mentions_time_unit(column.unit)
    is_odd = column.unit and not (stated or is_word)
    stated = stated or table.time_unit
    known = bool(table.rate or request.rate)
    if is_odd and not (stated or request.time_unit):
        if known:
            return None
        raise InputError(
            f"{column.title!r} is in {column.unit!r}, which is not a known unit of time; "
            "give `rate=HZ`, or `time_unit` (ns, us, ms, s, min, h or d)"
        )
    return _names.stamp_unit(column.title, values, stated, request, table.rate)


def on_other_clocks(
    table: Table, clock: int, spare: Sequence[int], channels: Sequence[int], request: Request
) -> set[int]:
    """Return the channels whose own time column has a different rate from the column `clock`.

    This applies to tables laid out as time, channel, time, channel. If the rates differ and the
    user has not chosen a time column, raise `InputError`.
    """
    columns = table.columns

    def pace(n: int) -> float:
        steps = np.diff(table.top[np.isfinite(table.top[:, n]), n].real)
        return float(steps.sum() / max(len(steps), 1))

    def likeness(n: int) -> tuple[str, str, Holds]:
        return "".join(filter(str.isalpha, columns[n].name)), columns[n].unit, columns[n].holds

    clocks = sorted(n for n in (clock, *spare) if likeness(n) == likeness(clock))
    if len(clocks) < 2 or min(np.diff(clocks)) < 2:
        return set()
    odd = [n for n in clocks if not math.isclose(pace(n), pace(clock), rel_tol=0.01)]
    if odd and not request.time_column:
        raise InputError(
            f"its columns {columns[clock].position} and {columns[odd[0]].position} both hold time, "
            "at different rates; choose one with `time_column`"
        )
    # Each channel belongs to the time column before it, or to the time column after it if the table
    # begins with a channel.
    places = np.searchsorted(clocks, channels) - (clocks[0] < channels[0])
    own = np.take(clocks, places, mode="clip")
    return {n for n, its in zip(channels, own, strict=True) if its in odd}
