"""What passes to a solver and back: a batch of windows, and their modes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from poletrack.core import MAX_WINDOW, MIN_WINDOW, InputError, portable
from poletrack.core.settings import MAX_AMBIENT, Analysis
from poletrack.estimate.dense import PADE, PADE_BY_TESTS, SEARCH, Criteria
from poletrack.estimate.search import MAX_ORDER, Noise


def method_of(analysis: Analysis) -> tuple[int, float, float]:
    """Return the method and the two thresholds, as the last fields of `Criteria` hold them."""
    least, most = analysis.min_doublet_distance, analysis.max_instability
    by_pade = PADE if least is None or most is None else PADE_BY_TESTS
    method = SEARCH if analysis.method == "search" else by_pade
    return method, float(least or 0), math.inf if most is None else float(most)


def band_share(low: float, high: float, is_complex: bool) -> float:
    """The share of all frequencies that lie in a band, given in cycles a sample."""
    return min((high - low) * (1 if is_complex else 2), 1.0)


@portable
@dataclass(eq=False)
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
    method: int = SEARCH
    min_doublet_distance: float = 0.0
    max_instability: float = math.inf
    """These three are fields of the `Criteria`."""
    seeks_faint: int = 0
    """1 if the peaks that are too faint to be modes are wanted too, else 0."""

    def check(self) -> None:
        """Refuse a batch from elsewhere that the kernels could not safely take."""
        samples, taps, gain = self.samples, self.taps, self.gain
        colour, lines = self.colour, self.lines
        if not (
            all(isinstance(array, np.ndarray) for array in (samples, taps, colour, lines, gain))
            and all(
                isinstance(x, float) for x in (self.false_alarm, self.low, self.high, self.level)
            )
            and all(
                isinstance(x, int)
                for x in (self.first, self.ambient, self.overlapping, self.seeks_faint)
            )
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
            and self.method in (SEARCH, PADE, PADE_BY_TESTS)
            and 0 < self.false_alarm < 1
            and -math.inf < self.low < self.high < math.inf
        ):
            raise InputError("a batch of windows is malformed: use the same release on every stage")

    @property
    def is_joint(self) -> bool:
        return self.samples.ndim == 3

    @property
    def criteria(self) -> Criteria:
        share = band_share(self.low, self.high, self.samples.dtype.kind == "c")
        tests = self.min_doublet_distance, self.max_instability
        return Criteria(self.false_alarm, share, self.method, *tests)

    @property
    def noise(self) -> Noise:
        return Noise(self.taps, self.level, self.colour, self.lines)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, part: slice) -> "Batch":
        skipped, stop, step = part.indices(len(self))
        if (skipped, stop, step) == (0, len(self), 1):
            return self
        return replace(self, first=self.first + skipped, samples=self.samples[part])


@dataclass(eq=False)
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
    incomplete: int
    """The windows in which more than noise is left."""
    faint: np.ndarray
    """`FAINT_PEAK` rows, in the same order as the modes."""
