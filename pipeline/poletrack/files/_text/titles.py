"""Finds which header lines give the columns' names and which give their units.

Throughout, `filled` lists the positions of the columns whose data rows hold numbers or dates.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._dates import zone_in
from poletrack.files._text.cells import PLAIN, VALUES, Kind, kind_of
from poletrack.files._text.splitting import SPACES, split, states_record, uncommented

_MOST_ROWS = 12
_UNIT = re.compile(
    r"[(\[].*[)\]]|-?|[pnuµμmkMG]?(s|V|A|g|m|N|Pa|Hz|W|T|bar|rad)([/*^²].*)?|%|°.?|dB\w*|deg\w*"
    r"|(?i:sec(ond)?s?|volts?|amp(ere)?s?|counts?|units?|sequence|TS|RN|a\.u\.)"
)

_Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    names: dict[int, str]
    units: dict[int, str]
    facts: list[str]
    """The header lines that may state metadata: all except the rows of names and units.

    A title with a number below it in the row of units is included as "title: number".
    """


def read_header(above: Sequence[str], delimiter: str, filled: Sequence[int], width: int) -> Header:
    # A lone "#" that begins a full-width line is the title of a row counter, not a comment mark.
    lines = [
        x if x.startswith("#\t") and x.count("\t") + 1 == width else uncommented(x) for x in above
    ]
    lines = [line for line in lines if re.search(r"\w", line)]
    rows = _title_rows(lines, delimiter, filled, width)
    lacks_names, top = (
        all(_is_unit_row(x, filled) for x in rows.values()),
        min(rows, default=len(lines)),
    )
    if (
        lacks_names
        and top
        and _tells_apart(row := _cells(lines[top - 1], delimiter, width), filled, width)
    ):
        rows[top - 1] = row
    if not rows:
        if lines and delimiter == ",":
            _refuse_double_commas(lines[-1], width)
        return Header({}, {}, lines)

    named, measured = _choose(rows, filled)
    names = dict(enumerate(rows[named]))
    units = {} if measured is None else dict(enumerate(rows[measured]))
    facts = [line for number, line in enumerate(lines) if number not in (named, measured)]
    for position, value in units.items():
        if position not in filled and kind_of(value) is Kind.NUMBER:
            facts.append(f"{names.pop(position, '')}: {value}")
    for position in (position for position in filled if _names.names_time(names[position])):
        # Look for a unit of time in every row below the names, even in rows that were not
        # recognised as units, because missing it would give a wrong rate.
        below = (row[position] for number, row in rows.items() if number > named)
        if not units.get(position):
            units[position] = next(filter(_names.mentions_time_unit, below), "")
    return Header(names, {position: unit.strip("()[] ") for position, unit in units.items()}, facts)


def _title_rows(
    lines: Sequence[str], delimiter: str, filled: Sequence[int], width: int
) -> dict[int, _Row]:
    """Return the header lines that may hold names or units, split into cells, by line index.

    The search goes upwards from the data, for as long as the lines have a cell for each column.
    """
    rows: dict[int, _Row] = {}
    near = None  # The title rows below the lowest other line, such as a row of sensor gains.
    for number in range(len(lines) - 1, max(len(lines) - 1 - _MOST_ROWS, -1), -1):
        row = _cells(lines[number], delimiter, width)
        is_prose = "=" in row or (delimiter == SPACES and len(row) > width)
        is_prose |= states_record(lines[number])
        is_over_units = number + 1 in rows and _is_unit_row(rows[number + 1], filled)
        if _is_title_row(row, filled, width, is_over_units=is_over_units) and not is_prose:
            rows[number] = row
        elif not _describes_each(row, filled):
            near = dict(rows) if near is None else near
            if len(row) != width:
                break
    # Rows above that line are a preamble, unless they have a row of names over a row of units.
    far = (number for number in rows if number not in (near or ()) and number - 1 in rows)
    is_header = len(filled) > 1 and any(
        _is_unit_row(rows[number], filled) and _units_in(rows[number], filled) > 1 for number in far
    )
    return rows if near is None or is_header else near


def _choose(rows: dict[int, _Row], filled: Sequence[int]) -> tuple[int, int | None]:
    """Return the line indices of the row of names and of the row of units (None if there is none).

    Other header rows may hold descriptions, groups or processing steps, and are not chosen.
    """
    lowest = max(rows)
    in_units = [number for number, row in rows.items() if _is_unit_row(row, filled)]
    others = [number for number in rows if number not in in_units]
    # With so few columns, a line such as "Unit,V" may well belong to the preamble.
    if len(filled) <= 2 and lowest in others:
        in_units = [n for n in in_units if _names.mentions_time_unit(rows[n][filled[0]])]
    if not others:
        return min(rows), lowest if len(rows) > 1 else None
    # Choose the row with the most known units. A row such as "Avg, Avg" is a candidate only because
    # its cells repeat.
    measured = max(in_units, key=lambda number: _units_in(rows[number], filled), default=None)

    def merit(number: int) -> tuple[bool, ...]:
        titles = [rows[number][position] for position in filled]
        is_whole = all(titles[1:]) and len(set(titles)) > len(titles) / 2
        has_clock = len(filled) > 1 and any(map(_names.is_bare_time, titles))
        is_over_units = measured is not None and measured - 1 == number
        return is_whole, has_clock, is_over_units, bool(titles[0])

    # With two columns, the lines of a preamble look like titles as well.
    named = (
        max(others, key=merit) if len(filled) > 2 or in_units or not merit(lowest)[0] else lowest
    )
    is_stray = measured is not None and measured < named and _units_in(rows[measured], filled) < 2
    return named, None if is_stray else measured


def _cells(line: str, delimiter: str, width: int) -> list[str]:
    """Split a header line into cells.

    If `delimiter` does not give `width` cells, commas and spaces may be tried instead.
    """
    line = re.sub(r"(?i)^\s*(columns|fields) *[:=] *", "", line)
    row = split(line, delimiter)
    others = [split(line, ",")] if delimiter != "," else []
    if delimiter == SPACES or len(row) == 1:
        text = line.strip()
        others += [re.split(r"\s+(?![\s(\[])", text), re.split(r"\s{2,}|\t", text)]
    row = next((option for option in (row, *others) if len(option) == width), row)
    return [cell.strip().strip("\ufeff'\"") for cell in row]


def _is_title_row(row: _Row, filled: Sequence[int], width: int, *, is_over_units: bool) -> bool:
    if (
        len(row) <= filled[-1]
        or len(row) > width == 1
        or re.search(r"[:=]\s*[-+.\d]|:$", row[0].replace(zone_in(row[:1]), ""))
    ):
        return False
    if _describes_each(row, filled):
        return False
    titles = [row[position] for position in filled]
    # Numeric titles are accepted if they count 0, 1, 2 or 1, 2, 3. Above a row of units, any rising
    # small integers such as 1, 2, 4 are accepted too. A line with other numbers is metadata.
    numbers = [
        cell
        for cell in titles
        if PLAIN.fullmatch(cell) or (kind_of(cell) in VALUES and not re.search("[A-Za-z]", cell))
    ]
    counted = any(
        all(cell == str(number) for number, cell in zip(itertools.count(base), numbers))
        for base in (0, 1)
    )
    if is_over_units and all(re.fullmatch(r"\d\d?", cell) for cell in numbers):
        counted |= all(int(a) < int(b) for a, b in itertools.pairwise(numbers))
    return counted and any(titles) and (len(titles) < 3 or any(titles[1:]))


def _describes_each(row: _Row, filled: Sequence[int]) -> bool:
    """Say whether a row has a setting such as ``dt = 5 ms`` in at least half of the data
    columns.
    """
    cells = [row[position] for position in filled if position < len(row)]
    return len(cells) == len(filled) > 1 and sum("=" in cell for cell in cells) >= len(cells) / 2


def _tells_apart(row: _Row, filled: Sequence[int], width: int) -> bool:
    """Say whether a row names each channel by a distinct value, as ``time, x=0.1m, x=0.2m``
    does.
    """
    if len(row) != width or width < 2:
        return False
    titles = [row[position] for position in filled]
    keys = {title.partition("=")[0] for title in titles if "=" in title}
    is_keyed = len(keys) == 1 or any(map(_names.is_bare_time, titles))
    return is_keyed and _describes_each(row, filled) and len(set(titles)) == len(titles)


def _units_in(row: _Row, filled: Sequence[int]) -> int:
    return sum(bool(row[position] and _UNIT.fullmatch(row[position])) for position in filled)


def _is_unit_row(row: _Row, filled: Sequence[int]) -> bool:
    units = [row[position] for position in filled]
    known = [bool(_UNIT.fullmatch(unit)) for unit in units]
    if _names.words(units[0])[:1] in (["time"], ["t"], ["timestamp"]):
        return False
    named = [unit for unit, is_known in zip(units, known, strict=True) if unit and is_known]
    if len(set(named)) < len(named) - 1 or (
        len(units) > 1 and units[-1] and units[-1] == units[-2]
    ):
        return True  # Repeated cells suggest units, because names would be distinct.
    return sum(known) > len(units) / 2 or (known[0] and bool(_names.unit_seconds(units[0])))


def _refuse_double_commas(line: str, width: int) -> None:
    titles = split(line, ",")
    if 1 < len(titles) < width <= 2 * len(titles) and not re.search(r"[:=]|,\s*[-\d]", line):
        raise InputError(
            f"its header has {len(titles)} names but its rows have {width} cells; name every "
            "column or, if commas are also decimal marks, save it with semicolons between columns"
        )
