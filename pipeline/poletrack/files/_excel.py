"""Reads Excel workbooks (.xlsx and .xls) by converting each sheet to text for the text reader."""

import csv
import itertools
import re
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO, Any

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._libraries import need, parsing
from poletrack.files._source import Request, Source, check_expansion, listing
from poletrack.files._text import reader

_MOST_CELLS = 25_000_000
"""The maximum number of cells from A1 to a sheet's last used row and column.

The library allocates 32 bytes for every cell of the used range, even an empty one.
"""
_FEWEST_NUMBERS = 16
"""The minimum count of numbers for an unread sheet to be mentioned in a note."""
_FILLED = re.compile(rb' r="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
"""Matches the XML of a cell with content. Cells that have only formatting take no memory."""
_JUDGED_ROWS = 1000
_DAY_ERROR = 1
"""The rounding error, in microseconds, of a date stored as a double-precision count of days."""
_DAY_ONE = date(2000, 1, 1)
_DAY_ZERO = (
    (datetime(1904, 1, 1), datetime(1904, 1, 1)),
    (datetime(1900, 3, 1), datetime(1899, 12, 30)),
    (datetime.min, datetime(1899, 12, 31)),
)
"""Pairs of (earliest date, epoch), which turn a date back into the duration that Excel stored.

The epoch changes in March 1900 because Excel treats 1900 as a leap year.
"""
_OTHER_BOOKS = {"xl/workbook.bin": "a binary workbook", "content.xml": "an OpenDocument file"}


def read(request: Request) -> Source:
    _check_package(request.path)
    calamine = need("python_calamine", "excel", "a workbook")
    sheets: dict[str, tuple[int, Path, bool]] = {}
    with request.path.open("rb") as file, parsing("a workbook"):
        try:
            book = calamine.CalamineWorkbook.from_filelike(file)
        except calamine.PasswordError:
            raise InputError("it is protected by a password; save it without one") from None
        names = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        for name in names:
            rows = book.get_sheet_by_name(name)
            if rows.start is not None:
                with (path := request.scratch()).open("w", encoding="utf-8", newline="") as text:
                    count, has_commas = _save(_exact_rows(rows, name, request, calamine), text)
                sheets[name] = count, path, has_commas
    if not (fullest := max(sheets, key=lambda name: sheets[name][0], default="")):
        raise InputError("it holds no rows of numbers")
    name, channels = _named_sheet(list(sheets), _titles(sheets[fullest][1]), request)
    others = [repr(x) for x in sheets if x != fullest and sheets[x][0] >= _FEWEST_NUMBERS]
    if others and not name:
        request.notices.append(
            f"only the sheet {fullest!r} is read; "
            f"give `channel='SHEET:'` to read one of {listing(others)}"
        )
    name = name or fullest
    _, path, has_commas = sheets[name]
    decimal = request.decimal or (None if has_commas else ".")
    source = reader.read(
        replace(request, path=path, decimal=decimal, channels=channels, encoding=None)
    )
    groups = {label: [k] for k, label in enumerate(source.labels)} | source.groups
    groups = {f"{name}:{key}": columns for key, columns in groups.items()} | source.groups
    groups = {f"{name}:{k}": [k] for k in range(len(source.labels))} | groups
    every = list(range(len(source.labels)))
    return replace(source, groups={name: every, f"{name}:": every} | groups)


def _titles(path: Path) -> set[str]:
    """Return every cell near the top of a saved sheet, with and without its unit.

    Any of these cells may be a column's name.
    """
    with path.open(encoding="utf-8") as file:
        cells = re.split(r"[\t\n]", file.read(1 << 16))
    return {*cells, *(_names.split_unit(cell)[0] for cell in cells)}


def _named_sheet(sheets: list[str], titles: set[str], request: Request) -> tuple[str, list[str]]:
    """Split requested channels such as ``Sheet1:force`` into a sheet's name and column names.

    The sheet's name is "" if none is requested. A name that is among the column `titles` means that
    column, even if a sheet has the same name.
    """
    wanted = {
        x.partition(":")[0] for x in request.channels if not (x in titles or x.isdecimal())
    } & {*sheets}
    if len(wanted) > 1:
        raise InputError(f"{listing(sorted(wanted))} are different sheets; choose one at a time")
    if not (name := next(iter(wanted), "")):
        return "", list(request.channels)
    columns = (x.removeprefix(f"{name}:") for x in request.channels if x != name)
    return name, list(filter(None, columns))


def _exact_rows(sheet: Any, name: str, request: Request, calamine: Any) -> Iterator[list[Any]]:
    """Yield a sheet's rows, restoring the microseconds that the library rounds off times."""
    top = itertools.islice(sheet.iter_rows(), _JUDGED_ROWS)
    has_fractions = any(
        getattr(cell, "microsecond", 0) or getattr(cell, "microseconds", 0)
        for row in top
        for cell in row
    )
    if not (has_fractions and zipfile.is_zipfile(request.path)):
        yield from sheet.iter_rows()
        return
    # In a copy of the workbook without styles, the library returns times as unrounded counts of
    # days.
    with (
        zipfile.ZipFile(request.path) as book,
        zipfile.ZipFile(bare := request.scratch(), "w") as copy,
    ):
        for part in {*book.namelist()} - {"xl/styles.xml"}:
            with book.open(part) as source, copy.open(part, "w", force_zip64=True) as sink:
                shutil.copyfileobj(source, sink)
    with bare.open("rb") as file:
        days = calamine.CalamineWorkbook.from_filelike(file).get_sheet_by_name(name)
    for row, counts in zip(sheet.iter_rows(), days.iter_rows(), strict=True):
        yield list(map(_exact, row, counts))


def _exact(cell: Any, days: Any) -> Any:
    if not (isinstance(cell, datetime | time | timedelta) and isinstance(days, float)):
        return cell
    shown = cell.microseconds if isinstance(cell, timedelta) else cell.microsecond
    lost = round((days % 1 * 86_400e6 - shown + 5e5) % 1e6 - 5e5)
    rest = timedelta(microseconds=lost if abs(lost) > _DAY_ERROR else 0)
    return (
        (datetime.combine(_DAY_ONE, cell) + rest).time() if isinstance(cell, time) else cell + rest
    )


def _save(rows: Iterator[list[Any]], file: IO[str]) -> tuple[int, bool]:
    """Write a sheet's rows to `file` as tab-separated text.

    Return the count of numeric cells, and whether any text cell has a comma between digits.
    """
    writer, count, has_commas = csv.writer(file, "excel-tab", lineterminator="\n"), 0, False
    for row in rows:
        cells = []
        for value in row:
            if isinstance(value, str):
                has_commas = has_commas or ("," in value and bool(re.search(r"\d,\d", value)))
                count += value[-1:].isdigit()
                cells.append(" ".join(value.split()))
            else:
                count += 1
                cells.append(_written(value))
        writer.writerow(cells) if any(cells) or len(cells) > 1 else file.write("\n")
    return count, has_commas


def _written(value: Any) -> str:
    match value:
        case float():
            return repr(value).removesuffix(".0")
        # Such an early date is really a duration of over 24 hours.
        case datetime() | date() if value.year <= 1904:
            moment = value if isinstance(value, datetime) else datetime.combine(value, time())
            return _written(moment - next(zero for since, zero in _DAY_ZERO if moment >= since))
        case datetime() | time():
            return value.isoformat(timespec="microseconds")
        case timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _check_package(path: Path) -> None:
    """Refuse a zip file that is not an .xlsx workbook, or that would exhaust memory when loaded."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return
    with parsing("a workbook"), zipfile.ZipFile(path) as package:
        for part in _OTHER_BOOKS.keys() & package.namelist():
            raise InputError(f"it is {_OTHER_BOOKS[part]}; save it as .xlsx or CSV")
        if "xl/workbook.xml" not in package.namelist():
            raise InputError("it is a zip archive, not an Excel workbook; unpack it first")
        check_expansion(sum(part.file_size for part in package.infolist()), path.stat().st_size)
        for name in package.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with package.open(name) as sheet:
                    rows, columns = _extent(sheet)
                if rows * columns > _MOST_CELLS:
                    raise InputError(
                        f"a sheet spans {rows:,} rows and {columns:,} columns, and the limit is "
                        f"{_MOST_CELLS:,} cells; remove stray cells, or save it as CSV"
                    )


def _extent(sheet: IO[bytes]) -> tuple[int, int]:
    """Return the last row and the last column that hold a value."""
    rows, letters, text = 0, {b"A"}, b""
    while data := sheet.read(1 << 22):
        if cells := _FILLED.findall(text := text[-256:] + data):
            columns, numbers = zip(*cells, strict=True)
            rows = max(rows, *map(int, set(numbers)))
            letters.update(columns)
    last = max(letters, key=lambda name: (len(name), name))
    return rows, sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
