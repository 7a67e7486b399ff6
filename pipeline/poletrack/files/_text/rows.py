"""Parses all rows of a text table, and classifies the lines that are not ordinary data rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum, auto

import numpy as np

from poletrack.core import InputError
from poletrack.files._arrow import flags, pa, pc
from poletrack.files._source import missing
from poletrack.files._text.cells import Kind, kind_of
from poletrack.files._text.layout import Layout, Parser
from poletrack.files._text.plain import read_ahead
from poletrack.files._text.splitting import COMMENT_START, SPACES, is_comment, split_lines

_CELLS_AT_ONCE = 1 << 20
_MOST_FOOTER = 100_000


class TextLine(IntEnum):
    ROW = auto()
    BLANK = auto()
    EMPTY = auto()
    """A line that has cells, all of which are empty."""
    OTHER = auto()


class RowParser:
    """Parses the text below the header into arrays, with one column for each column of the
    layout.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.blank_cells = 0
        """The number of blank lines that were read as missing samples in a single-column file."""
        self.skipped: int | None = None
        """The number of the first line within the data that was skipped and not counted as
        a row.
        """
        self.footer: int | None = None
        """The number of the first line of the footer, which is any text after the last data row."""
        self.short_end: InputError | None = None
        """The error for a last row with too few cells.

        It is raised unless the table turns out to be one channel wrapped over several columns.
        """
        self.strays: dict[int, InputError] = {}
        """For each column that began empty, the error for its first text cell.

        It is raised only if the column also holds numbers.
        """
        # The number of a line that must end the table, and the error to raise if a row follows it.
        self._ending: tuple[int, InputError] | None = None
        self._blanks = self._empty_rows = 0  # Counted since the last data row.
        self._line = self._last_row = len(layout.above)
        self._positions = np.array([column.position for column in layout.columns])
        self._alike: dict[Parser, list[int]] = {}
        for n, parse in enumerate(layout.parsers):
            self._alike.setdefault(parse, []).append(n)

    def blocks(self, texts: Iterable[str]) -> Iterator[np.ndarray]:
        for text, plain in read_ahead(texts, self.layout):
            if plain is None or self._last_row != self._line or self._ending:
                yield from self._by_lines(text)
                continue
            for n, cells in plain.labels.items():
                plain.values[:, n] = self.layout.columns[n].numbered(cells)
            self._line = self._last_row = self._line + len(plain.values)
            yield plain.values

    def _by_lines(self, text: str) -> Iterator[np.ndarray]:
        every = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()
        step = max(_CELLS_AT_ONCE // len(self._positions), 1)
        for first in range(0, len(every), step):
            lines = every[first : first + step]
            is_cut = first + step >= len(every) and not text.endswith("\n")
            kinds = self._kinds(lines)
            yield from self._with_missing_rows(self._values(lines, kinds, is_cut), kinds)
            self._line += len(lines)

    def _kinds(self, lines: pa.Array) -> np.ndarray:
        """Return the `TextLine` kind of each line, as far as it is evident without parsing the
        cells.
        """
        layout, kinds = self.layout, np.full(len(lines), TextLine.ROW)
        bare = pc.utf8_trim(lines, " \t\ufeff")
        kinds[flags(pc.is_in(bare, pa.array([*layout.repeats.lines], pa.string())))] = (
            TextLine.OTHER
        )
        if layout.repeats.keys:
            keys = "|".join(rf"\Q{key}\E" for key in layout.repeats.keys)
            kinds[flags(pc.match_substring_regex(bare, rf"^(?:{keys})[\t,;|]"))] = TextLine.OTHER
        for k in np.flatnonzero(flags(pc.match_substring_regex(bare, f"^{COMMENT_START}"))):
            kinds[k] = TextLine.OTHER if is_comment(bare[k].as_py()) else kinds[k]
        blank = " \0\x1a" + "\t" * (layout.delimiter != "\t")
        for kind, padding in (
            (TextLine.EMPTY, f'{blank}"{layout.delimiter}'),
            (TextLine.BLANK, blank),
        ):
            kinds[flags(pc.equal(pc.ascii_trim(lines, padding), ""))] = kind
        if layout.repeats.spacers:
            kinds[flags(pc.is_in(lines, pa.array([*layout.repeats.spacers])))] = TextLine.BLANK
        return kinds

    def _values(self, lines: pa.Array, kinds: np.ndarray, is_cut: bool) -> np.ndarray:
        """Parse the data rows among `lines` and return their values.

        Lines that turn out not to be data rows are marked as such in `kinds`.
        """
        layout, places = self.layout, np.flatnonzero(kinds == TextLine.ROW)
        rows = split_lines(lines.take(places), layout.delimiter)
        counts = np.diff(rows.offsets.to_numpy())
        firsts, cells = (
            np.cumsum(counts) - counts,
            pa.concat_arrays([rows.flatten(), pa.array(["NaN"])]),
        )
        indices = np.where(
            self._positions < counts[:, None], firsts[:, None] + self._positions, len(cells) - 1
        )
        values: np.ndarray = np.empty(indices.shape, layout.dtype)
        is_bad = np.zeros(indices.shape, bool)
        for parse, alike in self._alike.items():
            if parse is not None and len(places):
                parsed = parse(cells.take(indices[:, alike].ravel()))
                values[:, alike], is_bad[:, alike] = (x.reshape(-1, len(alike)) for x in parsed)

        is_last = is_cut & (places == len(lines) - 1)
        is_odd = (counts < layout.full_row) & (is_last | (layout.delimiter == SPACES))
        if (counts > layout.width).any():
            used = np.cumsum(np.append(0, flags(pc.not_equal(pc.ascii_trim(cells, " \t"), ""))))
            is_odd |= used[firsts + counts] > used[firsts + np.minimum(counts, layout.width)]
        numbers = self._line + places + 1
        self._excuse_strays(rows, is_bad, numbers)
        for k in np.flatnonzero(is_odd | is_bad.any(axis=1)):
            kinds[places[k]] = self._judge(rows[k].as_py(), is_bad[k], int(numbers[k]), is_last[k])
        is_row = kinds[places] == TextLine.ROW
        if self._ending and numbers[is_row].max(initial=0) > self._ending[0]:
            raise self._ending[1]
        for n in self._alike.get(None, ()):
            values[is_row, n] = layout.columns[n].numbered(cells.take(indices[is_row, n]))
        return values if is_row.all() else values[is_row]

    def _excuse_strays(self, rows: pa.Array, is_bad: np.ndarray, numbers: np.ndarray) -> None:
        """Postpone the errors for text in columns that were empty in the file's first lines.

        Such text is an error only if the column also holds numbers, which is not known until the
        end of the file. The cells are cleared in `is_bad`, the mask of cells that failed to parse.
        """
        unseen = np.array(self.layout.unseen, int)
        is_else_sound = ~np.delete(is_bad, unseen, axis=1).any(axis=1)
        for n in unseen[is_bad[is_else_sound][:, unseen].any(axis=0)].tolist():
            k = int(np.argmax(is_bad[:, n] & is_else_sound))
            only = np.arange(is_bad.shape[1]) == n
            self.strays.setdefault(n, self._error(rows[k].as_py(), only, int(numbers[k]), False))
            is_bad[is_else_sound, n] = False

    def _judge(
        self, cells: Sequence[str], is_bad: np.ndarray, number: int, is_last: bool
    ) -> TextLine:
        """Classify a line that is not a valid row, or raise the error for it.

        The line is tolerated only if it may end the table, as a footer or as a short last row.
        """
        layout, error = self.layout, self._error(cells, is_bad, number, is_last)
        first = cells[min(layout.first_value, len(cells) - 1)]
        if kind_of(first) is Kind.TEXT and not re.match(r"\W*\d", first):
            self._ending, self.footer = self._ending or (number, error), self.footer or number
            if number > self.footer + _MOST_FOOTER:
                raise self._ending[1]
            return TextLine.OTHER
        if is_bad.any() or len(cells) > layout.full_row or layout.has_titles or self._ending:
            raise error
        self._ending, self.short_end = (number, error), error
        return TextLine.ROW

    def _error(
        self, cells: Sequence[str], is_bad: np.ndarray, number: int, is_last: bool
    ) -> InputError:
        if is_bad.any():
            column = self.layout.columns[int(is_bad.argmax())]
            return InputError(
                f"line {number} has {cells[column.position].strip()[:40]!r} in {column.title!r}, "
                f"which is not a {'date' if column.is_time else 'number'} like the others; "
                "correct it, or leave the cell empty for a gap"
            )
        if is_last and len(cells) < self.layout.full_row:
            return InputError(
                f"it is truncated in line {number}; copy it again, or delete that line"
            )
        return InputError(
            f"line {number} has {len(cells)} cells where the others have {self.layout.full_row}; "
            "correct it"
        )

    def _with_missing_rows(self, values: np.ndarray, kinds: np.ndarray) -> Iterator[np.ndarray]:
        """Yield `values` with a row of NaN inserted for each empty row that has data after it."""
        places = np.flatnonzero(kinds == TextLine.ROW)
        edges = np.append(places, len(kinds) - 1)
        blanks = np.diff(np.cumsum(kinds == TextLine.BLANK)[edges], prepend=-self._blanks)
        absent = np.diff(np.cumsum(kinds == TextLine.EMPTY)[edges], prepend=-self._empty_rows)
        self._blanks, self._empty_rows, blanks, absent = (
            blanks[-1],
            absent[-1],
            blanks[:-1],
            absent[:-1],
        )
        if not len(places):
            return
        if self.layout.width == 1:
            spacing = self.layout.spacing
            blank_cells = np.maximum(blanks - spacing * (absent + 1), 0) // (spacing + 1)
            self.blank_cells += int(blank_cells.sum())
            absent += blank_cells
        numbers = np.append(self._last_row, self._line + places + 1)
        if len(skips := np.flatnonzero(np.diff(numbers) - 1 > absent)):
            self.skipped = self.skipped or int(numbers[skips[0]]) + 1
        self._last_row = int(numbers[-1])
        yield from missing(absent[0], values.shape[1])
        if absent[1:].any():
            values = np.insert(values, np.repeat(np.arange(1, len(values)), absent[1:]), np.nan, 0)
        yield values
