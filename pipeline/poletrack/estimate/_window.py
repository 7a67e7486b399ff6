"""A short recording, taken as one window."""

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
    "the modes leave more than white noise, so some may be missing or off, and their standard "
    "deviations are widened; the window may hold too many lines, lines that change, or noise that "
    "is coloured or unsteady, which `track` allows for"
)

_DOMINANT = 1e-3
"""The least share of the strongest mode's energy that a dominant one has."""


class WholeWindow:
    """The modes of `samples`, as they are at the first one.

    One finite channel is fitted as it is. Under `joint` or `ambient` the samples have the shape
    (time, channels), and `frame` makes a batch of what the band leaves, with its holes filled.

    Attributes
    ----------
    modes, shapes
        The `MODE` table and, with `frame`, a row of the channels' amplitudes for each mode.
    samples, rate, delay
        What the band leaves, with time along the last axis, its rate, and the seconds to its start.
    fit
        Without `frame`, the fit of those samples.
    """

    def __init__(
        self,
        samples: np.ndarray,
        stream: Stream,
        analysis: Analysis,
        frame: Callable[[np.ndarray, Stream, Analysis], Batch] | None = None,
    ) -> None:
        self.analysis, self.duration = analysis, len(samples) / stream.rate
        # The filter costs a ring-down its first samples, so it decimates no more than it must.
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
        """The table of `classify_poles`. A pole is that of the decimated samples."""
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
    """Which modes of a window are near the strongest, and make a peak above the others' skirts."""
    energy = 10 ** ((modes["snr_db"] - modes["snr_db"].max(initial=0)) / 10)
    half_width = np.maximum(abs(modes["damping"]) / (2 * np.pi), 0.5 / duration)
    apart = np.subtract.outer(modes["frequency"], modes["frequency"])
    spectra = energy * half_width / (half_width**2 + apart**2)  # of each (column) at each (row)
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
            f"sample {bad}, but a window must be finite: "
            "pass a part without it, or use analyze, which treats it as a gap"
        )
