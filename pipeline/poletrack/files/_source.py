"""The interface of all readers, ``read(request) -> Source``, and the limits that they share."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from poletrack.core import InputError

Blocks = Callable[[Sequence[int]], Iterator[np.ndarray]]
"""A function that takes column indices and yields those columns from the first row on, in arrays of
shape (rows, columns).
"""

_BLOCK_ROWS = 2**16
_BLOCK_CELLS = 2**20
_MOST_LISTED = 24

_MOST_COLUMNS = 2**15
"""The maximum number of columns in a table.

Each column costs time and memory, and a wider table usually has time running along its rows.
"""
_FREE_BYTES, _MOST_EXPANSION = 2**28, 100
"""Compressed data may expand to `_FREE_BYTES` (256 MB), or to `_MOST_EXPANSION` times the file's
size if that is more. The limit stops a small file from filling the memory or the disk.
"""


@dataclass(frozen=True)
class Request:
    """A file to read and the user's options for it. `poletrack.read` describes the options."""

    path: Path
    rate: float | None
    channels: Sequence[str]
    dtype: str | None
    interleaved: int
    time_column: str | None
    time_unit: str | None
    decimal: str | None
    date_order: str | None
    time_axis: int | None = None
    time_zone: tzinfo | None = None
    encoding: str | None = None
    given: Collection[str] = ()
    """The names of all the options that the user has set."""
    notices: list[str] = field(default_factory=list)
    cleanup: ExitStack = field(default_factory=ExitStack)
    _scratches: list[Path] = field(default_factory=list)

    def guess(self, assumption: str, option: str) -> None:
        """Add a note that states an `assumption` and names the `option` that overrides it.

        No note is added if the user has already set that option.
        """
        if option not in self.given:
            self.notices.append(f"{assumption} (see `{option}`)")

    def scratch(self) -> Path:
        """Return a path for a temporary file, which lasts until the recording is closed."""
        if not self._scratches:
            folder = self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="poletrack-"))
            self._scratches.append(Path(folder) / "samples")
        else:
            self._scratches.append(self._scratches[0].with_name(str(len(self._scratches))))
        return self._scratches[-1]


@dataclass(frozen=True)
class Source:
    """A reader's result: evenly spaced samples in columns, with NaN for missing samples."""

    labels: Sequence[str]
    length: int | None
    blocks: Blocks
    complex_columns: Collection[int] = ()
    rate: float | None = None
    start: float = 0.0
    is_dated: bool = False
    """Whether `start` is a Unix time."""
    names: Sequence[str] = ()
    """Complete stream names, one for each column. If empty, names are made from the file's name."""
    name: str | None = None
    """The name that the file gives its stream, if any.

    It replaces the file's name in stream names.
    """
    groups: dict[str, list[int]] = field(default_factory=dict)
    """Other names by which the user can select columns, such as the name of a whole matrix."""
    partial: bool = False
    """Whether the file has other channels besides those in this source."""
    found: str = ""
    """A summary of the file's contents, shown in the error that asks the user for the rate."""
    conflict: str = ""
    """A text that lists the conflicting rates in the file, if a conflict is why `rate` is None."""


def block_rows(width: int) -> int:
    """Return the number of rows to read at once from a table of `width` columns."""
    return max(1, min(_BLOCK_ROWS, _BLOCK_CELLS // max(width, 1)))


def sliced(read: Callable[[slice], np.ndarray], length: int, width: int) -> Blocks:
    """Return a function that takes column indices and yields those columns in blocks of rows.

    `read` returns a slice of the rows of a table that has `length` rows and `width` columns.
    """

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        step = block_rows(width)
        for start in range(0, length, step):
            yield read(slice(start, min(start + step, length)))[:, list(columns)]

    return blocks


def missing(count: int, width: int) -> Iterator[np.ndarray]:
    """Yield blocks of NaN that fill a gap of `count` rows and `width` columns."""
    step = block_rows(width)
    for start in range(0, count, step):
        yield np.full((min(step, count - start), width), np.nan)


def reblocked(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Yield the rows of `blocks` in new blocks of `size` rows. The last block may be shorter."""
    held: list[np.ndarray] = []
    count = 0
    for block in blocks:
        held.append(block)
        if (count := count + len(block)) >= size:
            rows, whole = np.concatenate(held) if len(held) > 1 else block, count - count % size
            yield from (rows[start : start + size] for start in range(0, whole, size))
            held, count = [rows[whole:]] * (whole < count), count - whole
    if count:
        yield np.concatenate(held)


def check_width(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise InputError(
            f"it has {columns:,} columns, and the limit is {_MOST_COLUMNS:,}; "
            "give each channel a column, with time running downwards"
        )


def check_expansion(expanded: float, stored: int) -> None:
    """Refuse a file of `stored` bytes if its `expanded` (decoded) size is out of all proportion.

    Such a file could fill the memory or the temporary folder.
    """
    if expanded > max(_FREE_BYTES, _MOST_EXPANSION * stored):
        raise InputError(
            f"it expands to over {_FREE_BYTES >> 20} MB and {_MOST_EXPANSION} times its size, "
            "which is the limit; if the file is valid, unpack it or save it without compression"
        )


def check_gaps(present: int, absent: float) -> None:
    """Refuse a file whose missing samples exceed both 100 million and 100 times those present.

    Gaps so long almost certainly come from a wrong time stamp, and would take hours to process.
    """
    if not absent <= max(1e8, 100 * present):
        raise InputError(
            f"its clock jumps over {absent:.3g} samples, while only {present} are present; "
            "correct the time stamps, or split the file at the jump"
        )


def listing(items: Iterable[str]) -> str:
    """Join `items` for a message, leaving out the middle of a long list."""
    shown = [item[:60] for item in items]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED - 2 : -1] = ["..."]
    return ", ".join(shown)
