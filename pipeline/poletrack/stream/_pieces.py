"""What a stream is cut into, and what becomes of those pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from poletrack.core import portable
from poletrack.estimate import Batch, Solved
from poletrack.estimate.bursts import Trigger
from poletrack.stream.conditioning import Front, Silence
from poletrack.stream.linking import Linker

UNSEARCHED = "unsearched"
"""The reason of a gap whose samples came, but were too few between two others to be whitened."""


@portable
@dataclass(frozen=True)
class Gap:
    """Input samples `start` to `stop` (exclusive) are missing."""

    start: int
    stop: int
    reason: str


@portable
@dataclass(frozen=True)
class Holes:
    """So many `samples` were missing from `start` to `stop`, in short holes that were filled."""

    start: int
    stop: int
    samples: int
    windows: int
    """Those that lacked more than `max_missing`, and were left out."""
    channel: int | None = None
    """If this is the gap of one channel of a joint stream, which the others went on without."""


Piece = Batch | Gap | Holes | Trigger | Front | Silence

OnHole = Callable[[int, int], None] | None
"""A function to call with the start and stop of each stretch that is missing, filled or not."""


@dataclass(eq=False)
class Found:
    """Some consecutive windows once they are solved and linked."""

    windows: range
    rows: np.ndarray
    shapes: np.ndarray
    """If the stream is joint, there is one for each row."""
    settled: int
    """The last window whose rows have come. Under `lookahead`, that is an earlier one."""
    incomplete: int = 0
    """The windows in which more than noise is left."""


@dataclass(frozen=True)
class End:
    """The end of a stream, after this many samples."""

    length: int


Step = Found | Gap | Holes | Trigger | Front | Silence | End
"""What a piece has become when the detectors get it."""


def linked(
    piece: Solved | Gap | Holes | Trigger | Front | Silence | End, linker: Linker
) -> Iterator[Step]:
    """Yield the steps that a solved piece makes. Rows that wait come before a gap or the end."""
    if isinstance(piece, Solved):
        windows = range(piece.first, piece.first + piece.count)
        yield Found(windows, *linker.push(piece), piece.incomplete)
        return
    if isinstance(piece, Gap | End) and (waiting := linker.flush()):
        yield Found(range(waiting.settled + 1, waiting.settled + 1), *waiting)
    yield piece
