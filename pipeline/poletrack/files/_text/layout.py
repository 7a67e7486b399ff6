"""The shape of the table, judged from a file's first lines."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from poletrack._errors import InputError
from poletrack.files import _names
from poletrack.files._source import Request
from poletrack.files._text import cells
from poletrack.files._text.cells import VALUES, Kind, Moments, Numbers, kind_of
from poletrack.files._text.header import first_data_line, read_header
from poletrack.files._text.splitting import find_delimiter, is_comment, split

_SAMPLE = 200  # Lines from the end of the head, which is surely data, that show the columns' kinds.


@dataclass(frozen=True)
class Column:
    position: int
    name: str
    unit: str
    parse: Numbers | Moments
    is_complex: bool = False

    @property
    def title(self) -> str:
        return self.name or f"column {self.position}"


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    above: Sequence[str]
    """The lines before the data."""
    facts: Sequence[str]
    """Those of them that may state the rate and the like."""
    width: int
    full_row: int
    """The number of cells up to the last that is usually filled."""
    columns: Sequence[Column]
    """Those that hold numbers or dates."""
    spacing: int
    """The blank lines that come after every row, as in a double-spaced file."""
    cycling: dict[str, int]
    """The columns that go round a few labels, and how many labels each has."""


def find_layout(head: Sequence[str], request: Request) -> Layout:
    content = [line for line in head if line.strip() and not is_comment(line)]
    numbered = [line for line in content if re.search(r"\d", line)]
    if not (sample := numbered[len(numbered) // 2 :][-_SAMPLE:]):
        raise InputError("it holds no rows of numbers")
    delimiter = find_delimiter(sample, content[0], request.decimal)
    sampled = [split(line, delimiter) for line in sample]
    width = Counter(map(len, sampled)).most_common(1)[0][0]
    kinds = {position: _kind(_column(sampled, position)) for position in range(width)}
    if not (filled := [position for position, kind in kinds.items() if kind in VALUES]):
        raise InputError("it holds no rows of numbers")

    rows = [[] if is_comment(line) or not line.strip() else split(line, delimiter) for line in head]
    first = first_data_line(rows, filled)
    header = read_header(head[:first], delimiter, filled, width)
    width = max([width, *(position + 1 for position in header.names)])
    body = [row for row in rows[first:] if row]
    values = {position: _column(body, position) for position in range(width)}
    cycling = {}
    for position, column in values.items():
        name = header.names.get(position, "")
        # A channel that is empty in the sample may have ended early, or be yet to begin.
        if kinds.setdefault(position, Kind.MISSING) is Kind.MISSING and (
            name or {*map(kind_of, column[:20])} == {Kind.NUMBER}
        ):
            kinds[position] = _kind(column, empty=Kind.NUMBER)
        if kinds[position] is Kind.TEXT:
            request.notices.append(f"column {name or position!r} is text, and is left out")
        labels = kinds[position] is Kind.TEXT or _names.names_channel(name)
        if labels and (period := _period(column)):
            cycling[name or f"column {position}"] = period

    numeric = {
        position: [cell for cell in column if kind_of(cell) is Kind.NUMBER]
        for position, column in values.items()
        if kinds[position] is Kind.NUMBER
    }
    decimal, marks = _decimal(numeric, request.decimal)
    columns = []
    for position in (position for position in values if kinds[position] in VALUES):
        name, unit = _names.split_unit(header.names.get(position, ""))
        unit = unit or header.units.get(position, "")
        if position in numeric:
            parse = Numbers.like(numeric[position], marks[position])
            is_complex = any(map(cells.is_complex, numeric[position]))
            columns.append(Column(position, name, parse.unit or unit, parse, is_complex))
        else:
            moments = Moments(values[position], request.date_order)
            columns.append(Column(position, name, unit, moments))
    return Layout(
        delimiter=delimiter,
        decimal=decimal,
        above=head[:first],
        facts=header.facts,
        width=width,
        full_row=filled[-1] + 1,
        columns=columns,
        spacing=_spacing(rows[first:]),
        cycling=cycling,
    )


def _period(column: Sequence[str]) -> int | None:
    count = len(set(column))
    return count if 1 < count <= len(column) / 4 and column[count:] == column[:-count] else None


def _spacing(rows: Sequence[Sequence[str]]) -> int:
    lines = (number for number, row in enumerate(rows) if row)
    return min((below - line - 1 for line, below in itertools.pairwise(lines)), default=0)


def _column(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    return [cells.tidy(row[position]) if position < len(row) else "" for row in rows]


def _kind(column: Sequence[str], empty: Kind = Kind.MISSING) -> Kind:
    """A column is text only if nearly all of it is, so that a bad number is reported as one."""
    counts = Counter(map(kind_of, column))
    kind = max(VALUES, key=lambda kind: counts[kind])
    if counts[kind] > 0.2 * counts[Kind.TEXT]:
        return kind
    return Kind.TEXT if counts[Kind.TEXT] else empty


def _decimal(columns: dict[int, list[str]], given: str | None) -> tuple[str, dict[int, str]]:
    """The file's decimal mark, and each column's: its own if it proves one, else the file's."""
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
        f"the mark in {cell!r} may be for decimals or thousands; "
        "give `decimal=','` or `decimal='.'`"
    )
