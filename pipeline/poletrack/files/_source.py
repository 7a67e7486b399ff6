"""What a reader is asked for, and what it answers. A reader is ``read(request) -> Source``."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from poletrack.core import InputError

Blocks = Callable[[Sequence[int]], Iterator[np.ndarray]]
"""Given column numbers, yields those columns from the top, as arrays of shape (rows, columns)."""

_BLOCK_ROWS = 2**16
_BLOCK_CELLS = 2**20
_MOST_LISTED = 24

_MOST_COLUMNS = 2**15
_FREE_BYTES, _MOST_EXPANSION = 2**28, 100
"""What is compressed may expand to the first size, or by the second factor if that is more."""


@dataclass(frozen=True)
class Request:
    """A file, and what the user has said about it. `poletrack.read` describes the fields."""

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
        """Tell the user of something that the file does not settle, and which option does."""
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
    """Evenly spaced samples in columns, with NaN for missing ones."""

    labels: Sequence[str]
    length: int | None
    blocks: Blocks
    complex_columns: Collection[int] = ()
    rate: float | None = None
    start: float = 0.0
    is_dated: bool = False
    """Whether the clock is Unix time."""
    names: Sequence[str] = ()
    """The streams' own names, one for each column, if they have any."""
    name: str | None = None
    """What the file calls its stream, if it does."""
    groups: dict[str, list[int]] = field(default_factory=dict)
    """Further names that choose channels, such as that of a whole matrix."""
    partial: bool = False
    """The file has other channels than these."""
    found: str = ""
    """What the file holds, for a user who has to supply the rate."""
    conflict: str = ""
    """The different rates that the file states, if that is why it has no `rate`."""


def block_rows(width: int) -> int:
    """How many rows of `width` columns to read at once."""
    return max(1, min(_BLOCK_ROWS, _BLOCK_CELLS // max(width, 1)))


def sliced(read: Callable[[slice], np.ndarray], length: int, width: int) -> Blocks:
    """Make `Blocks` from a function that reads a range of whole rows."""

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        step = block_rows(width)
        for start in range(0, length, step):
            yield read(slice(start, min(start + step, length)))[:, list(columns)]

    return blocks


def missing(count: int, width: int) -> Iterator[np.ndarray]:
    """Yield the blocks of a gap of `count` rows."""
    step = block_rows(width)
    for start in range(0, count, step):
        yield np.full((min(step, count - start), width), np.nan)


def reblocked(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows, `size` at a time."""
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
    """Refuse a small file that would fill the memory or the temporary folder."""
    if expanded > max(_FREE_BYTES, _MOST_EXPANSION * stored):
        raise InputError(
            f"it expands to over {_FREE_BYTES >> 20} MB and {_MOST_EXPANSION} times its size, "
            "which is the limit; if that is right, unpack it or save it without compression"
        )


def check_gaps(present: int, absent: float) -> None:
    """Refuse gaps so long that they can only come from a wrong stamp, and take hours to cross."""
    if not absent <= max(1e8, 100 * present):
        raise InputError(
            f"its clock jumps over {absent:.3g} samples, beside {present} that are there; "
            "correct the time stamps, or split the file at the jump"
        )


def listing(items: Iterable[str]) -> str:
    """Join `items` for a message, leaving out the middle of a long list."""
    shown = [item[:60] for item in items]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED - 2 : -1] = ["..."]
    return ", ".join(shown)
