"""From a parsed table to channels: which column is the clock, and which are samples."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from poletrack._errors import InputError
from poletrack.files._grid import on_grid
from poletrack.files._raw import Encoding
from poletrack.files._source import Request, Source, listing
from poletrack.files._text import facts, timing
from poletrack.files._text.cells import Moments
from poletrack.files._text.layout import Column, find_layout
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
        timing.pair_date_and_clock(layout)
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
    clock = timing.clock_columns(columns, top, request)
    counters = [number for number in columns if timing.counts_rows(columns[number], top[:, number])]
    dates = [number for number in columns if isinstance(columns[number].parse, Moments)]
    spare = [n for n in columns if clock and timing.is_named_clock(columns[n], top[:, n])]
    channels = [number for number in columns if number not in {*clock, *counters, *dates, *spare}]
    if not channels:
        raise InputError("it has a column of time or of row numbers, but none of samples")
    if clock:
        times = top[:, clock].real.sum(axis=1)
        timing.refuse_turns(layout.cycling, times)
        if not request.time_column:
            timing.refuse_two_paces({number: columns[number] for number in spare}, top)
    elif not counters:
        _account_for_lines(parser, request)

    stated = facts.stated_rate(layout)
    source = Source(
        labels=_labels([columns[number] for number in channels]),
        length=table.length,
        blocks=lambda wanted: table.blocks([channels[index] for index in wanted]),
        complex_columns=[index for index, n in enumerate(channels) if columns[n].is_complex],
        rate=stated[0] if stated else None,
        start=facts.stated_start(layout),
        groups={f"{columns[n].name} ({columns[n].unit})": [i] for i, n in enumerate(channels)},
        found=f"{listing(column.title for column in columns.values())}, and no column of time",
    )
    if stamped := clock or counters[:1]:
        unit = timing.unit(columns[clock[0]], times, layout, source, request) if clock else None

        def stamps() -> Iterator[np.ndarray]:
            return (block.real.sum(axis=1) for block in table.blocks(stamped))

        source = on_grid(source, stamps, unit, request)
        if clock and unit and timing.is_dated([columns[n] for n in clock], source.start):
            source = replace(source, is_dated=True)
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


def _labels(channels: Sequence[Column]) -> list[str]:
    """Brackets hold a unit, unless they are all that tells names apart: ``V(in)``, ``V(out)``."""
    names = Counter(column.name for column in channels)
    full = Counter((column.name, column.unit) for column in channels)
    return [
        f"{one.name}({one.unit})"
        if one.name and names[one.name] > full[one.name, one.unit]
        else one.name or str(index)
        for index, one in enumerate(channels)
    ]


def _account_for_lines(parser: RowParser, request: Request) -> None:
    """Where only its place among the rows times a sample, say what was and was not counted."""
    layout = parser.layout
    if layout.width > 1 and any(re.search(r"\bNPTS ?=", line) for line in layout.facts):
        raise InputError("its samples run along the lines; put each sample on its own line")
    if layout.width == 1 and re.search(r"\d[.,]\d", name := layout.columns[0].name):
        request.notices.append(f"{name[:40]!r} is taken for the column's name, not for a sample")
    if parser.blank_cells:
        request.notices.append(f"blank lines are taken for missing samples ({parser.blank_cells})")
    if parser.skipped:
        request.notices.append(
            f"lines without samples, from line {parser.skipped} on, take up no time; "
            "write NaN where a sample is missing"
        )
