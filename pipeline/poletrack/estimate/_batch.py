"""The solver's input, a `Batch` of windows, and its output, their modes as `Solved`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from poletrack.core import MAX_WINDOW, MIN_WINDOW, InputError, portable
from poletrack.core.settings import MAX_AMBIENT, Analysis
from poletrack.estimate.dense import PADE, PADE_BY_TESTS, SEARCH, Criteria
from poletrack.estimate.search import MAX_ORDER, Noise


def method_of(analysis: Analysis) -> tuple[int, float, float]:
    """Return the estimation method's code, `min_doublet_distance` and `max_instability`.

    These are fields of `Criteria`. A threshold that `analysis` leaves unset becomes 0 or infinity,
    which rejects no mode.
    """
    least, most = analysis.min_doublet_distance, analysis.max_instability
    by_pade = PADE if least is None or most is None else PADE_BY_TESTS
    method = SEARCH if analysis.method == "search" else by_pade
    return method, float(least or 0), math.inf if most is None else float(most)


def band_share(low: float, high: float, is_complex: bool) -> float:
    """Return the fraction of the spectrum that lies from `low` to `high` cycles per sample."""
    return min((high - low) * (1 if is_complex else 2), 1.0)


@portable
@dataclass(eq=False)
class Batch:
    """Consecutive windows of one stream, with the settings and noise model needed to fit them."""

    first: int
    """The index of the batch's first window within the stream."""
    samples: np.ndarray
    """The samples, of shape (windows, time), or (windows, channels, time) under `joint`. A channel
    that is missing from a window is NaN."""
    ambient: int
    """1 if the modes are driven by random forces, else 0."""
    overlapping: int
    """1 if each window shares half or more of its samples with the next, else 0."""
    false_alarm: float
    low: float
    """The lower edge of the band, in cycles per decimated sample."""
    high: float
    """The upper edge of the band, in cycles per decimated sample. After decimation, both edges may
    lie beyond the Nyquist frequency."""
    taps: np.ndarray
    """The filter that roughly whitens the background noise. Under `joint`, each channel has a
    row."""
    level: float
    """The usual standard deviation of the noise after the filter `taps`, or 0 if it is unknown."""
    colour: np.ndarray
    """The noise variance at each frequency after the filter `taps`, relative to its mean."""
    lines: np.ndarray
    """For each frequency of `colour`, whether the stream is known to have a spectral line there."""
    gain: np.ndarray
    """The gain of the `whiten` filter in each FFT bin of a window, or empty without that filter.
    Under `joint`, each channel has a row."""
    method: int = SEARCH
    """The code of the estimation method: `SEARCH`, `PADE` or `PADE_BY_TESTS`."""
    min_doublet_distance: float = 0.0
    """A mode is rejected if its pole is nearer than this to a zero of the Padé approximant."""
    max_instability: float = math.inf
    """A mode is rejected if its pole moves further than this when the window is shortened."""
    seeks_faint: int = 0
    """1 to return also the spectral peaks that are too weak to count as modes, else 0."""

    def check(self) -> None:
        """Raise `InputError` if a field has the wrong type, shape or range.

        A batch may come from another process, and the compiled kernels do not check their inputs.
        """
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
            raise InputError(
                "a batch of windows is malformed: "
                "run the same release of poletrack in every process of the service"
            )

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
    """The modes that were found in a `Batch`, and counts for the service's metrics."""

    first: int
    count: int
    modes: np.ndarray
    """One `SOLVED_MODE` row for each mode, sorted by window and then by frequency."""
    shapes: np.ndarray
    """Under `joint`, each mode's complex amplitude in each channel. Otherwise the array is
    empty."""
    signal_poles: int
    noise_poles: int
    fallbacks: int
    """The number of windows that had to be searched more than once."""
    incomplete: int
    """The number of windows whose fit is incomplete, so that the residual holds more than noise."""
    faint: np.ndarray
    """One `FAINT_PEAK` row for each peak that is too weak to count as a mode, sorted by window and
    then by frequency."""
