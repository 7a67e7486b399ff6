"""The items that pass between the stages of a stream's analysis.

A `Cutter` turns samples into *pieces*: batches of windows, and reports such as gaps. Solving and
linking turn the pieces into *steps*, in which rows with track numbers replace the windows. The
event detectors read the steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from poletrack.core import portable
from poletrack.estimate import Batch, Solved
from poletrack.estimate.bursts import Trigger
from poletrack.stream.conditioning import Front, Silence
from poletrack.stream.linking import Linker

UNSEARCHED = "unsearched"
"""The reason given for a stretch of samples that arrived but was not searched for bursts. Such a
stretch lies between two gaps and is too short to be whitened, so it is reported as a gap too.
"""


@portable
@dataclass(frozen=True)
class Gap:
    """A gap, which no window spans: the input samples `start` to `stop` (exclusive) are missing."""

    start: int
    stop: int
    reason: str


@portable
@dataclass(frozen=True)
class Holes:
    """A report of short runs of missing samples (holes) that were filled by interpolation.

    The holes lie between the sample indices `start` and `stop`, and `samples` is their total
    length.
    """

    start: int
    stop: int
    samples: int
    windows: int
    """The number of windows that were skipped because they lacked more than `max_missing`."""
    channel: int | None = None
    """The channel's index, if this reports a gap in one channel of a joint stream. Such a gap is
    not filled: the analysis continues with the other channels. It is None for ordinary holes.
    """


Piece = Batch | Gap | Holes | Trigger | Front | Silence

OnHole = Callable[[int, int], None] | None
"""An optional callback for each run of missing samples, whether or not the run is filled. It gets
the run's start and stop indices.
"""


@dataclass(eq=False)
class Found:
    """The result for some consecutive windows, after their modes are linked into tracks."""

    windows: range
    rows: np.ndarray
    shapes: np.ndarray
    """For a joint stream, the mode shape of each row. Otherwise the array is empty."""
    settled: int
    """The index of the last window whose rows have all been released. With `lookahead`, it lags
    behind the last of `windows`.
    """
    incomplete: int = 0
    """The number of these windows whose fit is incomplete: its residual holds more than noise."""


@dataclass(frozen=True)
class End:
    """The end of a stream. `length` is the stream's total number of samples."""

    length: int


Step = Found | Gap | Holes | Trigger | Front | Silence | End
"""An item of input to the event detectors: linked rows, or a piece that needs no solving."""


def linked(
    piece: Solved | Gap | Holes | Trigger | Front | Silence | End, linker: Linker
) -> Iterator[Step]:
    """Yield the input for the event detectors that results from one item of a stream.

    The modes of solved windows are linked into tracks, and any other item is passed on unchanged.
    Before a gap or the end of the stream, the rows that wait for `lookahead` are yielded first.
    """
    if isinstance(piece, Solved):
        windows = range(piece.first, piece.first + piece.count)
        yield Found(windows, *linker.push(piece), piece.incomplete)
        return
    if isinstance(piece, Gap | End) and (waiting := linker.flush()):
        yield Found(range(waiting.settled + 1, waiting.settled + 1), *waiting)
    yield piece
