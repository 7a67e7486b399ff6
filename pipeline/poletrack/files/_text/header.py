"""The lines above the data: where they end, and which of them name the columns.

`filled` is everywhere the positions of the columns that hold numbers or dates further down.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from poletrack._errors import InputError
from poletrack.files import _names
from poletrack.files._text.cells import VALUES, Kind, kind_of
from poletrack.files._text.splitting import SPACES, split, uncommented

_RUN = 5  # So many rows of numbers together are the table, and not part of a preamble.
_UNIT = re.compile(
    r"[(\[].*[)\]]|-?|[pnuµμmkMG]?(s|V|A|g|m|N|Pa|Hz|W|T|bar|rad)([/*^²].*)?|%|°.?|dB\w*|deg\w*"
    r"|(?i:sec(ond)?s?|volts?|amp(ere)?s?|counts?|units?|sequence|a\.u\.)"
)


@dataclass(frozen=True)
class Header:
    names: dict[int, str]
    units: dict[int, str]
    facts: list[str]
    """The lines above the table, and each header cell that stands over a value, with the value."""


def first_data_line(every_row: Sequence[Sequence[str]], filled: Sequence[int]) -> int:
    """Where the data begin. Comments and blank lines are given as rows without cells."""
    lines = [number for number, row in enumerate(every_row) if "".join(row).strip()]
    rows = [every_row[number] for number in lines]
    sound = [_is_data(row, filled) for row in rows[: len(rows) // 2 + 2 * _RUN]]
    if not any(sound):
        raise InputError("it holds no rows of numbers")
    first = next((k for k in range(len(sound)) if all(sound[k : k + _RUN])), sound.index(True))

    # A bad cell near the top must be reported, not turn the rows down to it into a preamble.
    for earlier in range(max(first - _RUN, 0), first):
        between = rows[earlier:first]
        if sound[earlier] and all(_may_be_data(row, rows[first], filled) for row in between):
            first = earlier
            break
    while first and _is_spoilt_data(rows[first - 1], filled):
        first -= 1
    if first == 0 and len(rows) > 1 and _numbers_the_columns(rows[0], rows[1]):
        first = 1
    # A lone column's empty cell is written "", which is a row even before the first value.
    line = lines[first]
    while line and every_row[line - 1] == [""]:
        line -= 1
    return line


def read_header(above: Sequence[str], delimiter: str, filled: Sequence[int], width: int) -> Header:
    lines = [line for line in map(uncommented, _joined(above)) if re.search(r"\w", line)]
    titles: list[list[str]] = []
    while lines and len(titles) < 3 and (not titles or _is_unit_row(titles[0], filled)):
        row = _titles(lines[-1], delimiter, width)
        if not _is_title_row(row, filled, width):
            break
        titles.insert(0, row)
        lines.pop()
    if not titles:
        if lines and delimiter == ",":
            _refuse_double_commas(lines[-1], width)
        return Header({}, {}, lines)
    names = dict(enumerate(titles[0]))
    units = dict(enumerate(titles[-1] if len(titles) > 1 else []))
    for position, value in units.items():
        if position not in filled and kind_of(value) is Kind.NUMBER:
            lines.append(f"{names.pop(position, '')}: {value}")
    return Header(names, {position: unit.strip("()[] ") for position, unit in units.items()}, lines)


def _joined(lines: Sequence[str]) -> list[str]:
    """Mend the line that a spreadsheet breaks where a quoted title has two lines of its own."""
    joined: list[str] = []
    for line in lines:
        if joined and joined[-1].count('"') % 2 and '"' in line:
            joined[-1] = f"{joined[-1].rstrip()} {line}"
        else:
            joined.append(line)
    return joined


def _kinds(row: Sequence[str], filled: Sequence[int]) -> list[Kind]:
    return [kind_of(row[position]) if position < len(row) else Kind.MISSING for position in filled]


def _is_data(row: Sequence[str], filled: Sequence[int]) -> bool:
    kinds = set(_kinds(row, filled))
    return len(row) > filled[:2][-1] and Kind.TEXT not in kinds and kinds != {Kind.MISSING}


def _may_be_data(row: Sequence[str], model: Sequence[str], filled: Sequence[int]) -> bool:
    has_value = any(kind in VALUES for kind in _kinds(row, filled))
    return len(row) == len(model) and (has_value or len(filled) == 1)


def _is_spoilt_data(row: Sequence[str], filled: Sequence[int]) -> bool:
    """Whether a row is data with a bad cell, such as ``ca. 0.1,3``, and not ``Gain,3``."""
    kinds = _kinds(row, filled)
    texts = [
        row[position] for position, kind in zip(filled, kinds, strict=True) if kind is Kind.TEXT
    ]
    if not texts:
        return len(row) > filled[-1] and set("".join(row).strip()) != {"-"}  # "-" is also a unit.
    with_numbers = all(re.search(r"(?<!\w)\d", text) for text in texts)
    return kinds[0] in VALUES or (with_numbers and any(kind in VALUES for kind in kinds))


def _numbers_the_columns(top: Sequence[str], below: Sequence[str]) -> bool:
    """Whether `top` is the header that pandas gives unnamed columns: ``,0,1`` or ``0,1``."""
    titles = [cell.strip() for cell in top]
    indexed = titles[0] == ""
    counted = titles[indexed:] == [str(number) for number in range(len(titles) - indexed)]
    return len(titles) > 1 and counted and (indexed or all("." in cell for cell in below))


def _titles(line: str, delimiter: str, width: int) -> list[str]:
    """Split a header line, which people often space differently from the rows below it."""
    row = split(line, delimiter)
    others = [split(line, ",")] if delimiter != "," else []
    if delimiter == SPACES or len(row) == 1:
        text = line.strip()
        others += [re.split(r"\s+(?![\s(\[])", text), re.split(r"\s{2,}|\t", text)]
    row = next((option for option in (row, *others) if len(option) == width), row)
    return [cell.strip().strip("\ufeff'\"") for cell in row]


def _is_title_row(row: Sequence[str], filled: Sequence[int], width: int) -> bool:
    if len(row) <= filled[-1] or len(row) > width == 1 or re.search(r"[:=]\s*[-+.\d]|:$", row[0]):
        return False
    titles = [row[position] for position in filled]
    # Channels may be called 0, 1, 2 or 1, 2, 3; any other number makes the line a fact.
    numbers = [
        cell for cell in titles if kind_of(cell) in VALUES and not re.search("[A-Za-z]", cell)
    ]
    counted = any(
        all(cell == str(number) for number, cell in zip(itertools.count(base), numbers))
        for base in (0, 1)
    )
    return counted and any(titles) and (len(titles) < 3 or any(titles[1:]))


def _is_unit_row(row: Sequence[str], filled: Sequence[int]) -> bool:
    units = [row[position] for position in filled]
    known = [bool(_UNIT.fullmatch(unit)) for unit in units]
    if len(units) > 1 and units[-1] and units[-1] == units[-2]:
        return True  # Names would differ.
    return sum(known) > len(units) / 2 or (known[0] and bool(_names.unit_seconds(units[0])))


def _refuse_double_commas(line: str, width: int) -> None:
    titles = split(line, ",")
    if 1 < len(titles) < width <= 2 * len(titles) and not re.search(r"[:=]|,\s*[-\d]", line):
        raise InputError(
            f"its header has {len(titles)} names but its rows have {width} cells; name every "
            "column or, if commas are also decimal marks, save it with semicolons between columns"
        )
