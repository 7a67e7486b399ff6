"""A parsed table, before anything is known of which columns are samples."""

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

_TOP_ROWS = 16_384


class Holds(Enum):
    """What a column holds. Times are stored in seconds, and labels by their numbers."""

    NUMBERS = auto()
    COMPLEX = auto()
    LABELS = auto()
    DAYS = auto()
    DATES = auto()
    """Each with a time of day."""
    CLOCK = auto()
    """Times of day."""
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
    """Whether its dates carry their time zone, and so are in UTC by now."""
    labels: dict[str, int] = field(default_factory=dict)
    """The number of each that has been seen, up to one more than `MOST_LABELS`."""

    @property
    def title(self) -> str:
        return self.name or f"column {self.position}"

    @property
    def is_time(self) -> bool:
        return self.holds in (Holds.DAYS, Holds.DATES, Holds.CLOCK, Holds.ELAPSED)

    def numbered(self, texts: pa.Array) -> np.ndarray:
        if len(self.labels) > MOST_LABELS:
            return np.zeros(len(texts))
        encoded = texts.fill_null("").dictionary_encode()
        distinct = encoded.dictionary[: MOST_LABELS + 1].to_pylist()
        tidy = (unicodedata.normalize("NFC", text.strip()) for text in distinct)
        numbers = [self.labels.setdefault(text, len(self.labels)) for text in tidy]
        return np.array(numbers, float).take(encoded.indices.to_numpy(), mode="clip")


@dataclass(frozen=True)
class Table:
    """Columns are known by their places in the `spool`."""

    columns: Sequence[Column]
    spool: CellSpool
    rate: float | None = None
    start: float = 0.0
    time_unit: float | None = None
    zone: str = ""
    """Those four are what the file states beside the table."""

    @cached_property
    def top(self) -> np.ndarray:
        """The first rows."""
        return next(self.spool.blocks(range(len(self.columns))))[:_TOP_ROWS]

    def stamps(self, clock: Sequence[int]) -> Iterator[np.ndarray]:
        """The sum of those columns. A clock without a date is followed through midnight."""
        is_clock = [self.columns[n].holds for n in clock] == [Holds.CLOCK]
        latest = days = 0.0
        for block in self.spool.blocks(clock):
            times = block.real.sum(axis=1) if len(clock) > 1 else block.real[:, 0]
            if is_clock and len(known := np.flatnonzero(np.isfinite(times))):
                passed = days + np.cumsum(np.diff(times[known], prepend=latest) < -0.9 * DAY)
                latest, days = times[known[-1]], passed[-1]
                times[known] += DAY * passed
            yield times
