"""Infers the layout of a text table (delimiter, header and column types) from its first lines."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._columns import Column, Holds
from poletrack.files._source import Request, check_width
from poletrack.files._text import cells
from poletrack.files._text.cells import VALUES, Kind, kind_of
from poletrack.files._text.header import Repeats, first_data_line
from poletrack.files._text.lines import read_blocks
from poletrack.files._text.parsers import Moments, Numbers
from poletrack.files._text.splitting import SPACES, find_delimiter, is_comment, split
from poletrack.files._text.titles import Header, read_header

_SAMPLE = 200
"""The maximum number of lines that are examined to find each column's type.

They are the last of the file's first lines, which are the least likely to belong to a header.
"""
_LONG_LINE = 4096
_JUDGED_CELLS = 50_000
_JUDGED_COLUMNS = 64
"""The maximum number of columns that are examined to distinguish data rows from header lines."""
_FEWEST_ROWS = 16
"""Each line is read as a channel if fewer than this many lines have over twice this many cells.

So wide and short a table is unlikely to have time running downwards.
"""
_MOST_TEXT_COLUMNS = 32

Parser = Numbers | Moments | None
"""The parser of one column's cells. A column of text has None."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    above: Sequence[str]
    """The lines before the data."""
    facts: Sequence[str]
    """The lines before the data that may state metadata, such as the rate."""
    repeats: Repeats
    has_titles: bool
    width: int
    usual_cells: int
    """The number of cells in most rows. The header may name more columns than this."""
    first_value: int
    """The position of the first column that usually holds a number or a date."""
    full_row: int
    """The number of cells up to and including the last column that usually holds a number
    or date.
    """
    columns: Sequence[Column]
    parsers: Sequence[Parser]
    spacing: int
    """The number of blank lines after every row, such as 1 in a double-spaced file."""
    unseen: Sequence[int]
    """The indices of the columns that were empty in the first lines.

    They may turn out to be text.
    """
    is_sideways: bool
    """Whether each line is a channel. `columns` then describes only the start of each line."""

    @property
    def dtype(self) -> type:
        return complex if any(one.holds is Holds.COMPLEX for one in self.columns) else float


def sample_of(head: Sequence[str]) -> list[str]:
    """Return those of the file's first lines that are most likely to be data rows."""
    numbered = [line for line in head if re.search(r"\d", line) and not is_comment(line)]
    if (longest := max(map(len, numbered), default=0)) > _LONG_LINE:
        numbered = [line for line in numbered if len(line) > longest / 8] or numbered
    if not (sample := numbered[len(numbered) // 2 :][-_SAMPLE:]):
        raise InputError("it holds no rows of numbers")
    return sample


def find_layout(head: Sequence[str], titles: Sequence[str] | None, request: Request) -> Layout:
    """Infer the table's layout from `head`, the file's first lines.

    `titles` are column names that were found within the rows, as in ``x:0.3, y:0.8``, or None.
    """
    sample = sample_of(head)
    top = next(line for line in head if line.strip() and not is_comment(line))
    delimiter = find_delimiter(sample, top, request.decimal)
    counts = (_count(line, delimiter) for line in sample)
    usual, long = Counter(counts).most_common(1)[0][0], 2 * _FEWEST_ROWS
    is_sideways = (
        usual > long and sum(_count(line, delimiter) > long for line in head) < _FEWEST_ROWS
    )
    is_sideways = is_sideways if request.time_axis is None else request.time_axis == 1
    if is_sideways:
        head, sample = ([_cropped(line, delimiter) for line in x] for x in (head, sample))
    else:
        check_width(usual)
    sampled = [split(line, delimiter) for line in sample[-max(_JUDGED_CELLS // usual, 8) :]]
    usual = Counter(map(len, sampled)).most_common(1)[0][0]
    kinds = [_kind(column) for column in _columns(sampled, usual)]
    if not (filled := [position for position, kind in enumerate(kinds) if kind in VALUES]):
        raise InputError("it holds no rows of numbers")

    rows = [[] if is_comment(line) or not line.strip() else split(line, delimiter) for line in head]
    judged = filled[:_JUDGED_COLUMNS]
    first = first_data_line([_as_judged(row, kinds, judged, delimiter) for row in rows], judged)
    if titles:
        header = Header(dict(enumerate(titles)), {}, list(head[:first]))
    else:
        header = read_header(head[:first], delimiter, judged, usual)
    width = max([usual, *(position + 1 for position in header.names)])
    check_width(width)
    has_labels = sum(kind_of(row[0]) is Kind.TEXT for row in sampled) > len(sampled) / 2
    repeats = Repeats.of(head[:first], () if has_labels else header.facts, delimiter, usual)
    body = [
        row
        for line, row in zip(head[first:], rows[first:], strict=True)
        if row and not repeats.holds(line)
    ]
    values = _columns(body[: max(_JUDGED_CELLS // width, 8)], width)
    kinds += [Kind.MISSING] * (width - usual)
    for position, column in enumerate(values):
        if kinds[position] is Kind.TEXT and not any(column):
            kinds[position] = Kind.MISSING
        # A column that is empty in the sampled lines may be a channel that ended early or begins
        # later.
        if kinds[position] is Kind.MISSING and (
            header.names.get(position) or {*map(kind_of, column[:20])} == {Kind.NUMBER}
        ):
            kinds[position] = _kind(column, empty=Kind.NUMBER)
    decimal, columns, parsers = _read_as(kinds, values, header, request)
    return Layout(
        delimiter=delimiter,
        decimal=decimal,
        above=head[:first],
        facts=header.facts,
        repeats=repeats,
        has_titles=bool(header.names),
        width=width,
        usual_cells=usual,
        first_value=filled[0],
        full_row=filled[-1] + 1,
        columns=columns,
        parsers=parsers,
        spacing=_spacing(rows[first:]),
        unseen=[
            n
            for n, one in enumerate(columns)
            if one.position not in filled and not any(values[one.position])
        ],
        is_sideways=is_sideways,
    )


def _read_as(
    kinds: Sequence[Kind], values: Sequence[Sequence[str]], header: Header, request: Request
) -> tuple[str, list[Column], list[Parser]]:
    """Return the file's decimal mark, its non-empty columns, and a parser for each such column."""
    numeric = {
        position: [cell for cell in column if kind_of(cell) is Kind.NUMBER]
        for position, column in enumerate(values)
        if kinds[position] is Kind.NUMBER
    }
    decimal, marks = _decimal(numeric, request.decimal)
    texts = [position for position, kind in enumerate(kinds) if kind is Kind.TEXT]
    columns: list[Column] = []
    parsers: list[Parser] = []
    for position, kind in enumerate(kinds):
        name, unit = _names.split_unit(header.names.get(position, ""))
        unit = unit or header.units.get(position, "")
        if kind is Kind.NUMBER:
            parsers.append(numbers := Numbers.like(numeric[position], marks[position]))
            columns.append(Column(position, name, numbers.unit or unit, numbers.holds))
        elif kind is Kind.MOMENT:
            moments = Moments(values[position], request, partial(read_blocks, request))
            parsers.append(moments)
            columns.append(
                Column(position, name, unit, moments.holds, moments.origin, moments.has_zone)
            )
        elif kind is Kind.TEXT and position <= texts[:_MOST_TEXT_COLUMNS][-1]:
            parsers.append(None)
            columns.append(Column(position, header.names.get(position, ""), "", Holds.LABELS))
    return decimal, columns, parsers


def _as_judged(
    row: list[str], kinds: Sequence[Kind], judged: Sequence[int], delimiter: str
) -> list[str]:
    """Return `row` unchanged if it may be data, or else a row of placeholder text cells.

    A row is not data, but part of the text above the table, if extra words follow its numbers or if
    it has dates in all the numeric columns.
    """
    has_words = (
        delimiter == SPACES and len(row) > len(kinds) and _kind(row[len(kinds) :]) is Kind.TEXT
    )
    numbers = [row[at] for at in judged if at < len(row) and kinds[at] is Kind.NUMBER]
    has_dates = numbers and all(kind_of(cell) is Kind.MOMENT for cell in numbers)
    return ["text"] * len(kinds) if has_words or has_dates else row


def _count(line: str, delimiter: str) -> int:
    return len(line.split()) if delimiter == SPACES else line.count(delimiter) + 1


def _cropped(line: str, delimiter: str) -> str:
    parts = line.split(None if delimiter == SPACES else delimiter, _LONG_LINE)
    return line if len(parts) <= _LONG_LINE else delimiter.join(parts[:-1]) + "\n"


def _spacing(rows: Sequence[Sequence[str]]) -> int:
    lines = (number for number, row in enumerate(rows) if row)
    return min((below - line - 1 for line, below in itertools.pairwise(lines)), default=0)


def _columns(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    padded = ([*row[:width], *[""] * (width - len(row))] for row in rows)
    return [list(map(cells.tidy, column)) for column in zip(*padded, strict=True)]


def _kind(column: Sequence[str], empty: Kind = Kind.MISSING) -> Kind:
    """Return the kind of value in a column.

    A column is text only if at least five in six of its values are text, so that a few bad cells
    among numbers are reported as errors.
    """
    counts = Counter(map(kind_of, column))
    kind = max(VALUES, key=lambda kind: counts[kind])
    if counts[kind] > 0.2 * counts[Kind.TEXT]:
        return kind
    return Kind.TEXT if counts[Kind.TEXT] else empty


def _decimal(columns: dict[int, list[str]], given: str | None) -> tuple[str, dict[int, str]]:
    """Return the file's decimal mark, and the mark of each column.

    A column uses the file's mark unless its own cells show a different one.
    """
    if given:
        return given, dict.fromkeys(columns, given)
    proven = {position: cells.decimal_marks(column) for position, column in columns.items()}
    everywhere = set().union(*proven.values())
    common = "," if everywhere == {","} else "."
    for position, column in columns.items():
        unclear = next((cell for cell in column if "," in cell), None)
        if unclear and len(proven[position] or everywhere) != 1:
            raise _unclear(unclear)
        grouped = next((cell for cell in column if "." in cell), None)
        if grouped and not everywhere and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise _unclear(grouped)
    return common, {at: marks.pop() if len(marks) == 1 else common for at, marks in proven.items()}


def _unclear(cell: str) -> InputError:
    return InputError(
        f"the mark in {cell!r} may be a decimal mark or a thousands separator; "
        "give `decimal=','` or `decimal='.'`"
    )
