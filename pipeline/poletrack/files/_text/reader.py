"""From a parsed table to channels: which column is the clock, and which are samples."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from poletrack._errors import InputError
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._grid import on_grid
from poletrack.files._raw import Encoding
from poletrack.files._source import Request, Source, listing
from poletrack.files._text import facts
from poletrack.files._text.cells import Moments
from poletrack.files._text.layout import Column, Layout, find_layout
from poletrack.files._text.lines import read_lines
from poletrack.files._text.rows import RowParser
from poletrack.files._variables import choose, numeric

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**18
_FEWEST_ROWS = 16


def read(request: Request) -> Source:
    with closing(read_lines(request.path)) as lines:  # type: ignore[type-var]
        head = _head(lines)
        layout = find_layout(head, request)
        _pair_date_and_clock(layout)
        parser = RowParser(layout)
        body = itertools.chain(head[len(layout.above) :], lines)
        table, filled = _spooled(parser, body, request)
    if not filled or not table.length or table.length * len(filled) < 2:
        raise InputError("it holds no rows of numbers")
    top = next(table.blocks(range(len(layout.columns))))
    if table.length < _FEWEST_ROWS and len(filled) > 2 * _FEWEST_ROWS and len(top) == table.length:
        request.notices.append("each line is taken for one channel")
        rows = top[:, filled]
        return choose(list(numeric("", rows.dtype, rows.shape, rows.__getitem__)), request)

    columns = {number: layout.columns[number] for number in filled}
    clock = _clock_columns(columns, top, request)
    counters = [number for number in columns if _counts_rows(columns[number], top[:, number])]
    dates = [number for number in columns if isinstance(columns[number].parse, Moments)]
    spare = [n for n in columns if clock and _is_named_clock(columns[n], top[:, n])]
    channels = [number for number in columns if number not in {*clock, *counters, *dates, *spare}]
    if not channels:
        raise InputError("it has a column of time or of row numbers, but none of samples")
    if parser.blank_lines and not (clock or counters):
        request.notices.append("blank lines are skipped; write NaN where a sample is missing")

    stated = facts.stated_rate(layout)
    source = Source(
        labels=[columns[number].name or str(index) for index, number in enumerate(channels)],
        length=table.length,
        blocks=lambda wanted: table.blocks([channels[index] for index in wanted]),
        complex_columns=[index for index, n in enumerate(channels) if columns[n].is_complex],
        rate=stated[0] if stated else None,
        start=facts.stated_start(layout),
        groups={f"{columns[n].name} ({columns[n].unit})": [i] for i, n in enumerate(channels)},
        found=f"{listing(column.title for column in columns.values())}, and no column of time",
    )
    if timing := clock or counters[:1]:
        unit = (
            _unit(columns[clock[0]], top[:, clock[0]], layout, source, request) if clock else None
        )

        def stamps() -> Iterator[np.ndarray]:
            return (block.real.sum(axis=1) for block in table.blocks(timing))

        source = on_grid(source, stamps, unit, request)
    if stated and source.rate == stated[0] and not (clock or request.rate):
        request.notices.append(f"the rate is {stated[0]:.9g} Hz, from {stated[1][:60]!r}")
    return source


def _head(lines: Iterator[str]) -> list[str]:
    head: list[str] = []
    size = 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) >= _HEAD_LINES or (size >= _HEAD_CHARACTERS and len(head) >= 64):
            break
    return head


def _spooled(parser: RowParser, lines: Iterator[str], request: Request) -> tuple[Source, list[int]]:
    """Parse the table into a temporary file. Return it, and the columns that have any value."""
    columns = parser.layout.columns
    path = request.scratch()
    length, filled = 0, np.zeros(len(columns), bool)
    with path.open("wb") as file:
        for block in parser.blocks(lines):
            file.write(block.tobytes())
            length += len(block)
            filled |= np.isfinite(block).any(axis=0)
    if parser.footer:
        request.notices.append(f"the text from line {parser.footer} on is left out")
    if empty := [column.title for column, has in zip(columns, filled, strict=True) if not has]:
        request.notices.append(f"empty columns are left out: {listing(empty)}")
    encoding = Encoding(np.dtype(float), parser.dtype is complex, len(columns))
    return encoding.source(path, length), np.flatnonzero(filled).tolist()


def _pair_date_and_clock(layout: Layout) -> None:
    """A clock beside a column of dates need not be followed through midnight."""
    parsers = [column.parse for column in layout.columns if isinstance(column.parse, Moments)]
    if any(not parse.has_clock for parse in parsers):
        for parse in parsers:
            parse.follows_midnight = False


def _clock_columns(columns: dict[int, Column], top: np.ndarray, request: Request) -> Sequence[int]:
    """The columns whose sum is the time: none, one, or a date and a time of day."""
    if request.time_column == "none":
        return []
    if wanted := request.time_column:
        for number, column in columns.items():
            if wanted in (column.title, f"{column.name} ({column.unit})", str(column.position)):
                return [number]
        titles = listing(column.title for column in columns.values())
        raise InputError(f"it has no column {wanted!r}; give --time-column one of {titles}")

    named = [n for n, column in columns.items() if _is_named_clock(column, top[:, n])]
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
    unnamed = [n for n, column in columns.items() if not _counts_rows(column, top[:, n])]
    if len(unnamed) < 2:
        return []
    first, values = unnamed[0], top[:, unnamed[0]]
    if _names.words(columns[first].name) in (["time"], ["timestamp"]):
        return [first]  # However it runs: stamps out of order must not pass for samples.
    # After a count of rows, a rising column of whole numbers is as likely to be samples.
    likely = first == min(columns) or (values.real % 1 > 0).any()
    return [first] if likely and looks_like_clock(values, strictly=True) else []


def _is_named_clock(column: Column, values: np.ndarray) -> bool:
    if isinstance(column.parse, Moments):
        return False
    bare_unit = len(_names.words(column.unit or column.name)) == 1
    in_time = bare_unit and _names.unit_seconds(column.unit or column.name) is not None
    named = _names.names_time(column.name) and (not column.unit or len(column.name) > 1)
    return (named or in_time) and looks_like_clock(values)


def _counts_rows(column: Column, values: np.ndarray) -> bool:
    steps = np.diff(values.real[np.isfinite(values)])
    counts = len(steps) > 1 and (steps % 1 == 0).all() and np.mean(steps == 1) > 0.9
    return bool(counts) and _names.names_index(column.name) and not _names.unit_seconds(column.unit)


def _unit(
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
            "give --rate HZ, or --time-unit (ns, us, ms, s, min, h or d)"
        )
    # A stated rate settles what a bare number counts.
    if source.rate and not (stated or request.time_unit):
        step = np.nanmedian(np.diff(values.real))
        units = _names.TIME_UNITS.values()
        return next((unit for unit in units if abs(step * unit * source.rate - 1) < 0.2), None)
    return _names.stamp_unit(column.title, values.real, stated, request, rate_known=known)
