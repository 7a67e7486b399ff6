"""A short recording, taken as one window: `find_modes` and `classify_poles`."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack._errors import InputError
from poletrack._limits import MAX_WINDOW, MIN_WINDOW
from poletrack._samples import as_rate, as_samples, first_not_finite
from poletrack._settings import Analysis
from poletrack._signal import Signal
from poletrack.modes import Fit, keep_strongest
from poletrack.stream._filters import BandFilter
from poletrack.stream._plan import BAND_LEAD, Stream, least_decimation
from poletrack.stream._solve import band_share, in_band, physical
from poletrack.tables import MODE

_DOMINANT = 1e-3
"""The least share of the strongest mode's energy that a dominant one has."""


def find_modes(
    samples: ArrayLike,
    rate: float = 1.0,
    *,
    false_alarm: float = 0.01,
    max_modes: int | None = None,
    band: tuple[float, float] | None = None,
) -> np.ndarray:
    """Find the oscillations in one window.

    Parameters
    ----------
    samples
        From 16 to 16,384 finite samples, real or complex, or more under a narrow `band`.
    rate
        Samples a second. By default 1, or that of a `Signal` or a gwpy series.
    false_alarm
        The chance that a window of white noise yields any mode. One window cannot tell the colour
        of its noise from its modes; `analyze` learns that from the stream.
    max_modes
        Report only so many modes, those of the highest `snr_db`.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz, and decimate more than 16,384 samples.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each mode, by rising frequency. A mode is
        ``amplitude * exp(-damping*t) * cos(2*pi*frequency*t + pi*chirp_rate*t**2 + phase)``, with
        t in seconds from the first sample, and ``exp(1j*...)`` for the cosine in complex samples.

    Examples
    --------
    Two modes, less than half an FFT bin apart:

    >>> t = np.arange(200) / 1000
    >>> samples = np.cos(2 * np.pi * 100 * t) + np.exp(-8 * t) * np.sin(2 * np.pi * 102 * t)
    >>> poletrack.find_modes(samples, 1000)["frequency"].round(3)
    array([100., 102.])
    """
    analysis = _checked(false_alarm, max_modes, band)
    return WholeWindow(*_with_rate(samples, rate), analysis).modes


def classify_poles(
    samples: ArrayLike, rate: float = 1.0, *, false_alarm: float = 0.01
) -> np.ndarray:
    """List every Padé pole of one window, with its two tests and why it was kept or rejected.

    Parameters
    ----------
    samples, rate, false_alarm
        As for `find_modes`.

    Returns
    -------
    numpy.ndarray
        The poles as they were before refinement, by rising frequency: `pole`, `frequency`,
        `damping`, `amplitude` (its largest in the window), `doublet_distance`, `instability`,
        `is_signal` and `reason`. A real mode is a conjugate pair of poles, and both are marked.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 64)
    >>> poles = poletrack.classify_poles(np.cos(2 * np.pi * np.arange(64) / 5) + noise, 100)
    >>> poles["frequency"][poles["is_signal"]].round()
    array([-20.,  20.])
    """
    analysis = _checked(false_alarm, None, None)
    return WholeWindow(*_with_rate(samples, rate), analysis).poles


class WholeWindow:
    """One channel as one window, under the `band`, `false_alarm` and `max_modes` of `analysis`.

    Attributes
    ----------
    modes
        The `MODE` table, at the time 0 of the first sample.
    fit, rate, delay
        The fit of the samples that the band leaves, their rate, and the seconds to the first.
    """

    def __init__(self, samples: np.ndarray, rate: float, analysis: Analysis) -> None:
        self.analysis, self.duration = analysis, len(samples) / rate
        stream = Stream("", rate, 0.0, samples.dtype.kind == "c")
        # The filter costs a ring-down its first samples, so it decimates no more than it must.
        decimation, shift = least_decimation(stream, analysis, len(samples), MAX_WINDOW)
        _check(samples, decimation)
        self.rate, lead = rate / decimation, BAND_LEAD * (decimation > 1)
        self.delay = lead / self.rate
        if decimation > 1:
            samples = BandFilter(decimation, shift, stream.is_complex).push(samples)
        is_complex = samples.dtype.kind == "c"
        edges = [edge / self.rate for edge in analysis.band or ()]
        share = band_share(edges[0], edges[1], is_complex) if edges else 1.0
        self.fit = Fit(samples, analysis.false_alarm, -float(lead), share)
        modes = self.fit.modes
        if edges:
            modes = modes[in_band(modes, edges[0], edges[1], 0.0)]
        if analysis.max_modes:
            modes = modes[strongest(modes, analysis.max_modes)]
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


def strongest(modes: np.ndarray, most: int | None) -> np.ndarray:
    """Which of one window's `SAMPLE_MODE` rows `max_modes` keeps."""
    chosen = np.ones(len(modes), np.bool_)
    keep_strongest(modes, chosen, most or len(modes))
    return chosen


def dominant(modes: np.ndarray, duration: float) -> np.ndarray:
    """Which modes of a window are near the strongest, and make a peak above the others' skirts."""
    energy = 10 ** ((modes["snr_db"] - modes["snr_db"].max(initial=0)) / 10)
    half_width = np.maximum(abs(modes["damping"]) / (2 * np.pi), 0.5 / duration)
    apart = np.subtract.outer(modes["frequency"], modes["frequency"])
    spectra = energy * half_width / (half_width**2 + apart**2)  # of each (column) at each (row)
    return (spectra.diagonal() >= spectra.max(axis=1, initial=0)) & (energy >= _DOMINANT)


def _with_rate(samples: Any, rate: float) -> tuple[np.ndarray, float]:
    """A `Signal` of one channel, or a series of gwpy's, has its own in place of the default."""
    rate = as_rate(rate)
    own = getattr(samples, "sample_rate", None)
    if isinstance(samples, Signal) and len(samples.names) == 1:
        samples, own = samples.samples[:, 0], samples.rate
    return as_samples(samples), as_rate(own) if own is not None and rate == 1 else rate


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


def _checked(false_alarm: object, max_modes: object, band: object) -> Analysis:
    """Checking costs as much as a short fit, so the usual case is remembered."""
    if isinstance(false_alarm, float) and max_modes is None and band is None:
        return _plain(false_alarm)
    return Analysis.checked({"false_alarm": false_alarm, "max_modes": max_modes, "band": band})


@lru_cache(maxsize=16)
def _plain(false_alarm: float) -> Analysis:
    return Analysis.checked({"false_alarm": false_alarm})
