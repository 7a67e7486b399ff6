"""What passes between the stages: windows to solve, their modes, and gaps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from poletrack._errors import InputError
from poletrack._limits import MAX_WINDOW, MIN_WINDOW
from poletrack._snapshot import portable
from poletrack.modes import MAX_ORDER, Noise
from poletrack.stream._plan import MAX_AMBIENT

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


@portable
@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive windows of one stream, with all that a solver needs to know."""

    first: int
    """The number of the first window."""
    samples: np.ndarray
    """Windows by time, or if joint by channels and time. An absent channel is NaN."""
    ambient: int
    """1 if the modes are driven by random forces, else 0."""
    overlapping: int
    """1 if each window shares half or more of its samples with the next, else 0."""
    false_alarm: float
    low: float
    high: float
    """The band, in cycles a sample. After decimation it may lie beyond the Nyquist frequency."""
    taps: np.ndarray
    level: float
    colour: np.ndarray
    lines: np.ndarray
    """The fields of the background's `Noise`. If joint, `taps` and `gain` have a row a channel."""
    gain: np.ndarray
    """The whitening filter's gain in each FFT bin of a window; empty without one."""

    def __post_init__(self) -> None:
        samples, taps, gain = self.samples, self.taps, self.gain
        colour, lines = self.colour, self.lines
        if not (
            all(isinstance(array, np.ndarray) for array in (samples, taps, colour, lines, gain))
            and all(
                isinstance(x, float) for x in (self.false_alarm, self.low, self.high, self.level)
            )
            and all(isinstance(x, int) for x in (self.first, self.ambient, self.overlapping))
            and samples.dtype in (np.float64, np.complex128)
            and samples.ndim in (2, 3)
            and MIN_WINDOW <= samples.shape[-1] <= (MAX_AMBIENT if self.ambient else MAX_WINDOW)
            and taps.ndim == gain.ndim == samples.ndim - 1
            and taps.shape[:-1] == gain.shape[:-1] == samples.shape[1:-1]
            and taps.dtype == np.complex128
            and 0 <= taps.shape[-1] - 1 <= min(MAX_ORDER, samples.shape[-1] - MIN_WINDOW)
            and (colour.dtype, colour.ndim, lines.dtype) == (np.float64, 1, np.bool_)
            and colour.shape == lines.shape
            and 0 < len(colour) <= MAX_WINDOW
            and gain.dtype == np.float64
            and 0 < self.false_alarm < 1
            and -math.inf < self.low < self.high < math.inf
        ):
            raise InputError("a batch of windows is malformed: use the same release on every stage")

    @property
    def is_joint(self) -> bool:
        return self.samples.ndim == 3

    @property
    def noise(self) -> Noise:
        return Noise(self.taps, self.level, self.colour, self.lines)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, part: slice) -> "Batch":
        skipped = part.indices(len(self))[0]
        return replace(self, first=self.first + skipped, samples=self.samples[part])


@dataclass(frozen=True, eq=False)
class Solved:
    """The modes of a `Batch`, and counts for the metrics."""

    first: int
    count: int
    modes: np.ndarray
    """`SOLVED_MODE` rows, by window and then by frequency."""
    shapes: np.ndarray
    """If joint, each mode's complex amplitude in each channel. Otherwise empty."""
    signal_poles: int
    noise_poles: int
    fallbacks: int
    """The windows that had to be searched again."""
