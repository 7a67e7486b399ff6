"""A table of numbers in a temporary file, so that its length is not limited by memory."""

from collections.abc import Iterator, Sequence

import numpy as np

from poletrack.files._source import Request, block_rows

_FEWEST_ROWS = 4096
"""The minimum number of rows in a stored block, unless the table is too wide for that.

The first block must be long enough to show what each column holds.
"""


class CellSpool:
    """A table of numbers that is appended to a temporary file and read back in blocks.

    Each block is stored column by column, so that a time column can be read without the others.
    """

    def __init__(self, width: int, dtype: type, request: Request) -> None:
        self.width, self.length = width, 0
        self.has_values = np.zeros(width, bool)
        self._dtype, self._path = np.dtype(dtype), request.scratch()
        self._path.touch()
        self._counts: list[int] = []
        self._held: list[np.ndarray] = []
        self._stored = 0

    @property
    def size(self) -> int:
        return self.length * self.width * self._dtype.itemsize

    def append(self, rows: np.ndarray) -> None:
        if len(rows):
            self._held.append(rows)
            self.length += len(rows)
            if not self.has_values.all():
                self.has_values |= np.isfinite(rows).any(axis=0)
        if self.length - self._stored >= min(_FEWEST_ROWS, block_rows(self.width)):
            self._store()

    def blocks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        self._store()
        first, stop, offset = min(columns), max(columns) + 1, 0
        chosen = np.subtract(columns, first)
        is_run = np.array_equal(chosen, np.arange(stop - first))
        for count in self._counts:
            size = count * self._dtype.itemsize
            span = np.fromfile(
                self._path, self._dtype, (stop - first) * count, offset=offset + first * size
            ).reshape(-1, count)
            offset += self.width * size
            yield (span if is_run else span[chosen]).T

    def _store(self) -> None:
        if self._held:
            rows = np.concatenate(self._held) if len(self._held) > 1 else self._held[0]
            with self._path.open("r+b", buffering=0) as file:
                file.seek(self._stored * self.width * self._dtype.itemsize)
                np.ascontiguousarray(rows.T, self._dtype).tofile(file)
            self._counts.append(len(rows))
            self._held, self._stored = [], self.length
