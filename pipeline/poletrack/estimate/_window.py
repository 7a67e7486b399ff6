"""The analysis of a short recording as a single window."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from poletrack.core import MAX_WINDOW, MIN_WINDOW, InputError, first_not_finite
from poletrack.core.settings import BAND_LEAD, Analysis, Stream, least_decimation, most_samples
from poletrack.core.tables import MODE
from poletrack.estimate._band import band_taps, fir
from poletrack.estimate._batch import Batch, band_share, method_of
from poletrack.estimate._poles import WindowFit
from poletrack.estimate._solve import NO_SHAPES, in_band, physical, solve_channels
from poletrack.estimate.dense import Criteria
from poletrack.estimate.search import LONE, keep_strongest

INCOMPLETE_WINDOW = (
    "the residual of the fit holds more than white noise, so modes may be missing or inaccurate, "
    "and their standard deviations have been increased; the cause may be too many spectral lines, "
    "lines that change, or coloured or non-stationary noise: try track(), which allows for changes "
    "and for such noise"
)

_DOMINANT = 1e-3
"""The minimum energy of a dominant mode, as a fraction of the strongest mode's energy."""


class WholeWindow:
    """The modes of a whole recording, with amplitudes and phases at its first sample.

    Without `frame`, `samples` is one finite channel. Under `joint` or `ambient`, `samples` has the
    shape (time, channels), and the function `frame` turns the band-filtered samples into a `Batch`
    of one window, with short runs of missing samples filled in.

    Attributes
    ----------
    modes, shapes
        The `MODE` table and, with `frame`, a row for each mode with its amplitude in each channel.
    samples, rate, delay
        The samples after any band filter and decimation, with time along the last axis; their rate
        in Hz; and the seconds from the start of the recording to the first of them.
    fit
        The `WindowFit` of those samples. It exists only without `frame`.
    """

    def __init__(
        self,
        samples: np.ndarray,
        stream: Stream,
        analysis: Analysis,
        frame: Callable[[np.ndarray, Stream, Analysis], Batch] | None = None,
    ) -> None:
        self.analysis, self.duration = analysis, len(samples) / stream.rate
        # Decimate as little as possible, because the filter loses the first samples of a ring-down.
        most = most_samples(stream, analysis)
        decimation, shift = least_decimation(stream, analysis, len(samples), most)
        if frame is None:
            _check(samples, decimation)
        self.rate, lead = stream.rate / decimation, BAND_LEAD * (decimation > 1)
        self.delay, self.shapes = lead / self.rate, NO_SHAPES
        if decimation > 1:
            taps = band_taps(decimation, shift, stream.is_complex)
            samples = np.apply_along_axis(lambda x: fir(x.copy(), taps, decimation), 0, samples)
        is_complex = samples.dtype.kind == "c"
        edges = [edge / self.rate for edge in analysis.band or ()]
        if frame is None:
            modes = self._fit_channel(samples, edges, -float(lead))
        else:
            batch = frame(samples, replace(stream, rate=self.rate, is_complex=is_complex), analysis)
            modes = self._fit_channels(batch, edges, -float(lead))
        if analysis.max_modes:
            chosen = np.ones(len(modes), np.bool_)
            keep_strongest(modes, chosen, analysis.max_modes)
            modes, self.shapes = modes[chosen], self.shapes[chosen] if frame else NO_SHAPES
        self.modes = physical(modes, MODE, stream, decimation, is_complex)

    @cached_property
    def poles(self) -> np.ndarray:
        """A table of all Padé poles, each marked as signal or noise, as from `classify_poles`.

        If the samples were decimated, the `pole` column is per decimated sample.
        """
        table = self.fit.poles(self.rate)
        if self.analysis.band is None:
            return table
        low, high = self.analysis.band
        table["frequency"] = low + (table["frequency"] - low) % self.rate
        return np.sort(table[table["frequency"] <= high], order="frequency")

    def _fit_channel(self, samples: np.ndarray, edges: list[float], at: float) -> np.ndarray:
        share = band_share(edges[0], edges[1], samples.dtype.kind == "c") if edges else 1.0
        criteria = Criteria(self.analysis.false_alarm, share, *method_of(self.analysis))
        self.samples, self.fit = samples, WindowFit(samples, criteria, at)
        modes, self.is_incomplete = self.fit.modes, self.fit.is_incomplete
        return modes[in_band(modes, edges[0], edges[1], 0.0)] if edges else modes

    def _fit_channels(self, batch: Batch, edges: list[float], at: float) -> np.ndarray:
        batch = replace(batch, low=edges[0], high=edges[1]) if edges else batch
        modes, self.shapes, outcome = solve_channels(batch, 0, at, LONE)
        self.samples, self.is_incomplete = batch.samples[0], bool(outcome["is_incomplete"][0])
        return modes


def dominant(modes: np.ndarray, duration: float) -> np.ndarray:
    """Return a mask of the dominant modes in a window of `duration` seconds.

    A mode is dominant if it is within 30 dB of the strongest mode, and if no other mode's
    Lorentzian line is higher than its own at its frequency.
    """
    energy = 10 ** ((modes["snr_db"] - modes["snr_db"].max(initial=0)) / 10)
    half_width = np.maximum(abs(modes["damping"]) / (2 * np.pi), 0.5 / duration)
    apart = np.subtract.outer(modes["frequency"], modes["frequency"])
    spectra = energy * half_width / (half_width**2 + apart**2)  # [i, j]: mode j at frequency i
    return (spectra.diagonal() >= spectra.max(axis=1, initial=0)) & (energy >= _DOMINANT)


def _check(samples: np.ndarray, decimation: int) -> None:
    if len(samples) < MIN_WINDOW:
        raise InputError(
            f"{len(samples)} samples are too few: a window needs at least {MIN_WINDOW}"
        )
    if len(samples) > MAX_WINDOW * decimation:
        raise InputError(
            f"{len(samples):,} samples are too many for one window, which holds at most "
            f"{MAX_WINDOW * decimation:,}: pass a part of them, set a narrower `band`, or follow "
            "them in sliding windows with analyze"
        )
    if bad := first_not_finite(samples):
        raise InputError(
            f"sample {bad}, but every sample of a window must be finite: pass a part of the "
            "signal without that sample, or use analyze, which treats it as a gap"
        )
