"""Reads text in which time runs along the lines: one channel per line, or one wrapped channel.

A wrapped channel fills each line from left to right and continues on the next line.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from poletrack.core import InputError
from poletrack.files._arrow import pa
from poletrack.files._columns import Holds, Table
from poletrack.files._numpy import set_aside
from poletrack.files._source import Request, Source, check_expansion
from poletrack.files._text import facts
from poletrack.files._text.layout import Layout
from poletrack.files._text.splitting import is_comment, split_lines
from poletrack.files._variables import choose

_ALIKE, _CLOSER = 1.2, 0.7
"""Thresholds for recognising a wrapped channel from the RMS differences between cells.

The differences between neighbouring columns, including from a line's end to the next line's start,
must agree within the factor `_ALIKE`. They must also be below `_CLOSER` times the difference
between lines, because consecutive samples are more alike than samples a line apart.
"""
_FEWEST_ROWS = 64
"""The minimum number of rows from which those RMS differences are estimated."""
_NUMERIC = (Holds.NUMBERS, Holds.COMPLEX)


def channel_on_each_line(
    lines: Sequence[str], layout: Layout, rate: float | None, start: float, request: Request
) -> Source:
    parse = next(parse for parse in reversed(layout.parsers) if parse and parse.holds in _NUMERIC)
    first = min(one.position for one in layout.columns if one.holds in _NUMERIC)
    rows = []
    for number, line in enumerate(lines, len(layout.above) + 1):
        if line.strip() and not is_comment(line):
            text = pa.array([line.rstrip(f" \n{layout.delimiter}")])
            cells = split_lines(text, layout.delimiter).flatten()[first:]
            values, is_bad = parse(cells)
            if is_bad.any():
                raise InputError(
                    f"line {number} has {cells[is_bad.argmax()].as_py().strip()[:40]!r}, which is "
                    "not a number like the others; correct it, or leave the cell empty for a gap"
                )
            rows.append(values)
    check_expansion(8 * len(rows) * max(map(len, rows)), sum(map(len, lines)))
    matrix: np.ndarray = np.full((len(rows), max(map(len, rows))), np.nan, layout.dtype)
    for row, values in zip(matrix, rows, strict=True):
        row[: len(values)] = values
    if request.time_axis is None:
        request.guess("each line is read as one channel", "time_axis=0")
    (variable,) = set_aside("", matrix, request)
    stated = {"rate": rate, "start": start} if rate else {}
    return choose([replace(variable, attributes=stated, stated_axis=1)], request)


def is_wrapped(table: Table, layout: Layout, request: Request) -> bool:
    """Say whether the table is one channel, written left to right and continued on each next line.

    The evidence is a sample count stated above the table, or differences between neighbours in a
    line that are much smaller than those between neighbours in a column.
    """
    width, rows = len(table.columns), table.spool.length
    if width == 1 or layout.has_titles or request.time_column or request.time_axis == 0:
        return False
    if any(column.holds is not Holds.NUMBERS for column in table.columns):
        return False
    count, is_sure = facts.stated_count(layout)
    is_counted = (rows - 1) * width < count <= rows * width
    if is_sure and not is_counted and count != rows:
        raise InputError(
            f"its header states {count} samples, but more or fewer are written along the lines; "
            "if it holds several recordings, save each in a file of its own"
        )
    top = table.top[:-1]
    if is_sure or count == rows or width < 3 or len(top) < _FEWEST_ROWS:
        return is_sure and is_counted
    along = np.sqrt(np.mean(np.diff(top.ravel())[: top.size - width].reshape(-1, width) ** 2, 0))
    down = np.sqrt(np.mean(np.diff(top, axis=0) ** 2))
    is_told = is_counted and not any("chan" in line.lower() for line in layout.facts)
    return bool(along.max() < _ALIKE * along.min() and (is_told or along.max() < _CLOSER * down))


def unwrapped(table: Table, request: Request) -> Source:
    spool, columns = table.spool, range(table.spool.width)
    last = np.empty(0)
    for block in spool.blocks(columns):
        last = block[-1]
    length = (spool.length - 1) * spool.width + len(np.trim_zeros(np.isfinite(last), "b"))
    assumption = f"its {spool.width} columns are read as one channel that runs along the lines"
    request.guess(assumption, "time_axis=0")

    def blocks(_: Sequence[int]) -> Iterator[np.ndarray]:
        left = length
        for block in spool.blocks(columns):
            yield block.reshape(-1, 1)[:left]
            left -= block.size

    return Source(["0"], length, blocks, rate=table.rate, start=table.start, found="one channel")
