"""A parsed table, before it is known which columns hold samples."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from poletrack.files._arrow import pa
from poletrack.files._dates import DAY
from poletrack.files._spool import CellSpool

MOST_LABELS = 1024
"""The maximum number of distinct labels in a column, and of series in a table.

Each series needs its own temporary file, and a column of free text must not fill the memory.
"""

_TOP_ROWS = 16_384
"""The maximum number of rows that are examined to decide what each column holds."""


class Holds(Enum):
    """The kind of value in a column. Times are stored in seconds, and labels as integer codes."""

    NUMBERS = auto()
    COMPLEX = auto()
    LABELS = auto()
    DAYS = auto()
    """Dates without a time of day."""
    DATES = auto()
    """Dates with a time of day."""
    CLOCK = auto()
    """Times of day without a date."""
    ELAPSED = auto()


@dataclass(eq=False)
class Column:
    position: int
    name: str
    unit: str
    holds: Holds
    origin: int = 0
    """The Unix time from which dates are counted."""
    has_zone: bool = False
    """Whether the column's dates state their time zone, and so have been converted to UTC."""
    labels: dict[str, int] = field(default_factory=dict)
    """The integer code of each label seen so far.

    Collection stops once `MOST_LABELS` is exceeded.
    """

    @property
    def title(self) -> str:
        return self.name or f"column {self.position}"

    @property
    def is_time(self) -> bool:
        return self.holds in (Holds.DAYS, Holds.DATES, Holds.CLOCK, Holds.ELAPSED)

    def numbered(self, texts: pa.Array) -> np.ndarray:
        """Return the integer code of each text, and add new texts to `labels`."""
        if len(self.labels) > MOST_LABELS:
            return np.zeros(len(texts))
        encoded = texts.fill_null("").dictionary_encode()
        distinct = encoded.dictionary[: MOST_LABELS + 1].to_pylist()
        tidy = (unicodedata.normalize("NFC", text.strip()) for text in distinct)
        numbers = [self.labels.setdefault(text, len(self.labels)) for text in tidy]
        return np.array(numbers, float).take(encoded.indices.to_numpy(), mode="clip")


@dataclass(frozen=True)
class Table:
    """A table's column descriptions and values. Column n is stored as column n of `spool`.

    `rate`, `start`, `time_unit` and `zone` are what the file states outside the table, for example
    in a preamble or in metadata.
    """

    columns: Sequence[Column]
    spool: CellSpool
    rate: float | None = None
    start: float = 0.0
    time_unit: float | None = None
    zone: str = ""

    @cached_property
    def top(self) -> np.ndarray:
        """The table's first rows, which are used to decide what each column holds."""
        return next(self.spool.blocks(range(len(self.columns))))[:_TOP_ROWS]

    def stamps(self, clock: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield blocks of time stamps, each stamp being the sum of the `clock` columns in its row.

        Times of day without a date are unwrapped at midnight, so that they keep increasing.
        """
        is_clock = [self.columns[n].holds for n in clock] == [Holds.CLOCK]
        latest = days = 0.0
        for block in self.spool.blocks(clock):
            times = block.real.sum(axis=1) if len(clock) > 1 else block.real[:, 0]
            if is_clock and len(known := np.flatnonzero(np.isfinite(times))):
                passed = days + np.cumsum(np.diff(times[known], prepend=latest) < -0.9 * DAY)
                latest, days = times[known[-1]], passed[-1]
                times[known] += DAY * passed
            yield times
