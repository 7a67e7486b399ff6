"""Read samples from lines of text on standard input, and pass each line on as it arrives."""

import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from statistics import mode

import numpy as np

from poletrack import InputError
from poletrack.core import as_rate
from poletrack.core.settings import Stream
from poletrack_services.cli.console import note
from poletrack_services.cli.options import InputOptions

_LONGEST_LINE = 1 << 16
"""The maximum length of a line, in bytes. Longer input is probably binary."""
_FIRST_ROWS, _FIRST_LINES = 3, 100
"""The number of rows with numbers that decide how many columns there are, and the number of lines
within which those rows must come. The commonest width wins, because a serial port may be opened in
the middle of a line."""
_NAME = "stdin"
_TIME = re.compile(r"(t|time|timestamp|date|datetime)\b", re.IGNORECASE)


class Lines:
    """Text on standard input, read as a recording of unknown length.

    Each line holds one sample, or one sample for each channel. A first line without numbers names
    the columns. Empty lines and lines that begin with # are skipped. Any other line that cannot be
    read becomes a missing sample, so that later samples keep their correct times.
    """

    length = None

    def __init__(self, options: InputOptions) -> None:
        if options.rate is None:
            raise InputError("--lines needs --rate: give the number of lines per second")
        self._is_comma, self._has_complained = options.decimal == ",", False
        self._pieces, self._first = _pieces(), list[str]()
        rows: list[list[str]] = []
        for piece in self._pieces:
            self._first += piece
            rows = [cells for cells in map(self._cells, self._first) if self._has_number(cells)]
            if len(rows) >= _FIRST_ROWS or len(self._first) > _FIRST_LINES:
                break
        if not rows:
            raise InputError("no line of standard input has a number: check what is piped in")
        self._width = mode(map(len, rows[_FIRST_ROWS - 1 :: -1]))
        titles = []
        while not self._has_number(cells := self._cells(self._first[0])):
            titles.append(cells)
            del self._first[0]
        fitting = (title for title in titles if len(set(title) - {""}) == len(title) == self._width)
        # Take the first header that fits, since a row of units would come after the names.
        names = next(fitting, [str(k) for k in range(self._width)])
        if len(cells) != self._width:
            del self._first[0]
        rows = [row for row in rows[:_FIRST_ROWS] if len(row) == self._width]
        self._columns = self._chosen(names, rows, options)
        labels = [f"{_NAME}:{names[k]}" if len(self._columns) > 1 else _NAME for k in self._columns]
        self.channels = [Stream(label, as_rate(options.rate)) for label in labels]

    def streams(self, joint: bool) -> Sequence[Stream]:
        names = tuple(channel.name for channel in self.channels)
        return [Stream(_NAME, self.channels[0].rate, channels=names)] if joint else self.channels

    def blocks(self) -> Iterator[list[np.ndarray]]:
        for piece in chain([self._first], self._pieces):
            if piece:
                yield list(np.array([self._values(line) for line in piece]).T)

    def _chosen(self, names: list[str], rows: list[list[str]], options: InputOptions) -> list[int]:
        """Return the indices of the chosen columns: by default, all numeric columns except time."""
        known = {str(k): k for k in range(self._width)} | {x: k for k, x in enumerate(names)}
        clock = [] if options.time_column in (None, "none") else [str(options.time_column)]
        if unknown := [name for name in (*(options.channel or ()), *clock) if name not in known]:
            raise InputError(f"the lines have no column {unknown[0]!r}: they have {names}")
        if options.channel:
            return [known[name] for name in options.channel]
        times = {known[name] for name in clock}
        if options.time_column is None:
            times = {k for k, name in enumerate(names) if _TIME.match(name)}
        columns = [
            k
            for k in range(self._width)
            if k not in times and self._has_number([row[k] for row in rows])
        ]
        if not columns:
            raise InputError(
                "the lines have only a time column: give --time-column none if it holds samples"
            )
        if left_out := [name for k, name in enumerate(names) if k not in columns]:
            note(f"these columns are times or text, and are not sent: {', '.join(left_out)}")
        return columns

    def _values(self, line: str) -> list[float]:
        cells = self._cells(line)
        is_whole = len(cells) == self._width
        values = [self._number(cells[k]) if is_whole else None for k in self._columns]
        if None in values and not self._has_complained:
            self._has_complained = True
            note(f"cannot read the line {line!r:.60}: unreadable lines become missing samples")
        return [math.nan if value is None else value for value in values]

    def _cells(self, line: str) -> list[str]:
        marks = (mark for mark in ("\t", ";", *[","] * (not self._is_comma)) if mark in line)
        return [cell.strip(' "') for cell in line.split(next(marks, None))]

    def _has_number(self, cells: list[str]) -> bool:
        return any(self._number(cell) is not None for cell in cells)

    def _number(self, cell: str) -> float | None:
        try:
            return float(cell.replace(",", ".") if self._is_comma else cell)
        except ValueError:
            return None


def _pieces() -> Iterator[list[str]]:
    """Yield the complete lines from each read of standard input, except blanks and comments.

    A read returns as soon as any data is available, so no line waits for a buffer to fill.
    """
    rest = b""
    while True:
        data = os.read(sys.stdin.fileno(), _LONGEST_LINE)
        *lines, rest = re.split(rb"[\r\n]+", rest + (data or b"\n"))
        if len(rest) > _LONGEST_LINE:
            raise InputError(
                "a line is over 64 kB: for binary samples, give --dtype and no --lines"
            )
        texts = (line.decode("utf-8-sig", errors="replace").strip(" \0") for line in lines)
        yield [text for text in texts if text and not text.startswith("#")]
        if not data:
            return
