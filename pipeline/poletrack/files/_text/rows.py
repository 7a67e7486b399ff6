"""Parsing the whole table, a block of lines at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from poletrack._errors import InputError
from poletrack.files._text.cells import Kind, Moments, Numbers, kind_of
from poletrack.files._text.layout import Layout
from poletrack.files._text.splitting import SPACES, is_comment, split

_BLOCK_CHARACTERS = 2**18


class RowParser:
    """Turns the lines below the header into arrays with one column for each of the layout's."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.dtype = complex if any(column.is_complex for column in layout.columns) else float
        self.blank_cells = 0
        """The blank lines in a lone column, where they are empty cells."""
        self.skipped: int | None = None
        """The first line between two rows that is not a row itself."""
        self.footer: int | None = None
        """The first of the lines of text with no data after them."""
        self._footer_error: InputError | None = None
        self._blanks = self._empty_rows = 0
        self._line = self._last_row = len(layout.above)

    def blocks(self, lines: Iterable[str]) -> Iterator[np.ndarray]:
        for block in _batched(lines):
            values = self._quickly(block)
            yield self._carefully(block) if values is None else values
            self._line += len(block)
            if values is not None:
                self._last_row = self._line

    def _quickly(self, lines: list[str]) -> np.ndarray | None:
        """Parse a block of plain numbers in compiled code, or return None for anything else."""
        layout = self.layout
        parsers = {column.parse for column in layout.columns}
        if len(parsers) > 1 or self._last_row != self._line:
            return None
        (parse,) = parsers
        if isinstance(parse, Moments) or parse.unit or not all(map(str.strip, lines)):
            return None
        if parse == Numbers(","):
            if layout.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        positions = [column.position for column in layout.columns]
        unused: dict[int | str, Any] = {
            n: _nothing for n in range(layout.width) if n not in positions
        }
        try:
            values = np.loadtxt(
                lines,
                self.dtype,
                delimiter=None if layout.delimiter == SPACES else layout.delimiter,
                converters=unused or None,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return values[:, positions] if values.shape == (len(lines), layout.width) else None

    def _carefully(self, lines: list[str]) -> np.ndarray:
        rows: list[list[complex]] = []
        for number, line in enumerate(lines, start=self._line + 1):
            if not line.strip(" \t\n\0\x1a" if self.layout.delimiter != "\t" else " \n\0\x1a"):
                self._blanks += 1
            elif not (is_comment(line) or line.lstrip("\ufeff") in self.layout.above):
                rows += self._rows(line, number)
        return np.array(rows, self.dtype).reshape(-1, len(self.layout.columns))

    def _rows(self, line: str, number: int) -> list[list[complex]]:
        """The line's row, after any empty rows that were waiting to see if data would follow."""
        cells = split(line, self.layout.delimiter)
        if not "".join(cells).strip():
            self._empty_rows += 1
            return []
        try:
            row = self._row(cells, line, number)
        except InputError as error:
            first = cells[min(self.layout.columns[0].position, len(cells) - 1)]
            if kind_of(first) is not Kind.TEXT or re.match(r"\W*\d", first):
                raise
            self._footer_error, self.footer = self._footer_error or error, self.footer or number
            return []
        if self._footer_error:
            raise self._footer_error
        empty: list[list[complex]] = [[math.nan] * len(row)] * self._missing_before(number)
        return [*empty, row]

    def _missing_before(self, number: int) -> int:
        """Count the rows without values between the last row and the one on this line."""
        missing = self._empty_rows
        if self.layout.width == 1:
            spacing = self.layout.spacing
            blank_cells = max(self._blanks - spacing * (missing + 1), 0) // (spacing + 1)
            self.blank_cells += blank_cells
            missing += blank_cells
        if number - self._last_row - 1 > missing:
            self.skipped = self.skipped or self._last_row + 1
        self._blanks, self._empty_rows, self._last_row = 0, 0, number
        return missing

    def _row(self, cells: list[str], line: str, number: int) -> list[complex]:
        layout = self.layout
        row = []
        for column in layout.columns:
            cell = cells[column.position] if column.position < len(cells) else ""
            try:
                value = column.parse(cell)
                if isinstance(value, complex) and not column.is_complex:
                    raise ValueError(cell)
            except (ValueError, OverflowError):
                kind = "date" if isinstance(column.parse, Moments) else "number"
                raise InputError(
                    f"line {number} has {cell.strip()[:40]!r} in {column.title!r}, which is not a "
                    f"{kind} like the others; correct it, or leave the cell empty for a gap"
                ) from None
            row.append(value)
        if len(cells) < layout.full_row and not line.endswith("\n"):
            raise InputError(
                f"it is truncated in line {number}; copy it again, or delete that line"
            )
        shifted = len(cells) < layout.full_row and layout.delimiter == SPACES
        if shifted or "".join(cells[layout.width :]).strip():
            raise InputError(
                f"line {number} has {len(cells)} cells where the others have {layout.full_row}; "
                "correct it"
            )
        return row


def _nothing(_: str) -> float:
    return math.nan


def _batched(lines: Iterable[str]) -> Iterator[list[str]]:
    block: list[str] = []
    size = 0
    for line in lines:
        block.append(line)
        size += len(line)
        if size >= _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block
