"""A short recording, taken as one window: `find_modes` and `classify_poles`."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from poletrack._errors import InputError
from poletrack._limits import MAX_WINDOW, MIN_WINDOW
from poletrack._samples import as_rate, as_samples, first_not_finite
from poletrack._settings import Analysis
from poletrack.modes import Fit, keep_strongest, put_physical
from poletrack.stream._filters import BandFilter
from poletrack.stream._plan import BAND_LEAD, MAX_SPAN, Stream, band_decimation
from poletrack.stream._solve import band_share, in_band
from poletrack.tables import MODE

_DOMINANT = 1e-3
"""The least share of the strongest mode's energy that a dominant one has."""

_LEAST_DECIMATED = 100 * BAND_LEAD
"""Samples that a band leaves. Its filter then costs a ring-down only its first hundredth."""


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
        Samples a second.
    false_alarm
        The chance that a window of white noise yields any mode. One window cannot tell the colour
        of its noise from its modes; `analyze` learns that from the stream.
    max_modes
        Report only so many modes, those of the highest `snr_db`.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz, and decimate long samples to suit.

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
    return WholeWindow(as_samples(samples), as_rate(rate), analysis).modes()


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
    return WholeWindow(as_samples(samples), as_rate(rate), analysis).poles


class WholeWindow:
    """One channel as one window, under the `band`, `false_alarm` and `max_modes` of `analysis`.

    Attributes
    ----------
    fit, rate, delay
        The fit of the samples that the band leaves, their rate, and the seconds to the first.
    """

    def __init__(self, samples: np.ndarray, rate: float, analysis: Analysis) -> None:
        self.analysis, self._is_complex = analysis, samples.dtype.kind == "c"
        decimation, shift = 1, 0.0
        if analysis.band:
            stream = Stream("", rate, 0.0, self._is_complex)
            decimation, shift = band_decimation(stream, analysis, len(samples) // _LEAST_DECIMATED)
        _check(samples, decimation)
        self.rate, self._lead = rate / decimation, 0
        if decimation > 1:
            samples = BandFilter(decimation, shift, self._is_complex).push(samples)
            self._lead = BAND_LEAD
        self.delay = self._lead / self.rate
        share = band_share(*self._edges, samples.dtype.kind == "c") if analysis.band else 1.0
        self.fit = Fit(samples, analysis.false_alarm, -float(self._lead), share)

    def modes(self) -> np.ndarray:
        """The `MODE` table, at the time 0 of the first sample."""
        modes = self.fit.modes
        if self.analysis.band:
            modes = in_band(modes, *self._edges, 0.0)
        if self.analysis.max_modes:
            chosen = np.ones(len(modes), np.bool_)
            keep_strongest(modes, chosen, self.analysis.max_modes)
            modes = modes[chosen]
        table = np.zeros(len(modes), MODE)
        put_physical(table, modes, self.rate)
        if self.fit.samples.dtype.kind == "c" and not self._is_complex:
            table["snr_db"] += 10 * np.log10(2)  # The mirror image holds as much energy again.
        return table

    def dominant(self, modes: np.ndarray) -> np.ndarray:
        """Which of its `modes` are near the strongest, and make a peak above the others' skirts."""
        energy = 10 ** ((modes["snr_db"] - modes["snr_db"].max(initial=0)) / 10)
        half_width = np.maximum(
            abs(modes["damping"]) / (2 * np.pi), self.rate / len(self.fit.samples) / 2
        )
        apart = np.subtract.outer(modes["frequency"], modes["frequency"])
        spectra = energy * half_width / (half_width**2 + apart**2)  # of each (column) at each (row)
        return (spectra.diagonal() >= spectra.max(axis=1, initial=0)) & (energy >= _DOMINANT)

    @cached_property
    def poles(self) -> np.ndarray:
        """The table of `classify_poles`. A pole is that of the decimated samples."""
        table = self.fit.poles(self.rate)
        if self.analysis.band is None:
            return table
        low, high = self.analysis.band
        table["frequency"] = low + (table["frequency"] - low) % self.rate
        return np.sort(table[table["frequency"] <= high], order="frequency")

    @property
    def _edges(self) -> tuple[float, float]:
        assert self.analysis.band is not None
        return self.analysis.band[0] / self.rate, self.analysis.band[1] / self.rate


def longest_window(stream: Stream, analysis: Analysis) -> int:
    """The most samples that can be one window, under the band if there is one."""
    return MAX_WINDOW * band_decimation(stream, analysis, MAX_SPAN // MAX_WINDOW)[0]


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
