"""The handling of knocks, gusts and traffic: driving forces whose level varies within a window.

The loudest moments then dominate, and the periodogram has fewer independent bins than it seems to
have. So if the force is very uneven, loud stretches are attenuated first, which seismologists call
temporal normalisation (Bensen and others, 2007). That raises the estimated damping of a mode that
is only a few bins wide by up to a tenth. Any remaining variation of the force increases the
standard deviations and the detection threshold.
"""

import math

import numpy as np
import scipy

_SMOOTHING = 64
"""The number of bins over which the periodogram is averaged, to get a spectrum for whitening."""

UNEVEN, VERY_UNEVEN = 1.5, 4.0
"""Thresholds on `unevenness`. Above the first, variances are corrected for the variation of the
force. Above the second, loud stretches are also attenuated."""

_CHANNELS = 2
"""The number of principal channels, the strongest, in which the force's unevenness is measured."""

_SPANS = 40
"""The running level is smoothed twice, over the window's length divided by this number. A gain that
changed faster would widen the peaks of lightly damped modes."""

_LOUD = 1.5
"""Running power above this multiple of its median is attenuated down to that multiple."""

_RESOLVED = 2
"""The shortest lag of the force's autocorrelation that is used, in units of 1 / bandwidth. Shorter
lags affect only the smooth background of the spectrum."""


class Gusts:
    """The autocorrelation of the driving force's power over a window, estimated from FFT `bins`.

    `bins` holds consecutive bins, with a column for each channel. They are whitened by the causal
    (minimum-phase) filter of their `spectrum`, so that a ring-down turns back into the knock that
    caused it.
    """

    def __init__(self, bins: np.ndarray, spectrum: np.ndarray) -> None:
        count, size = len(bins), scipy.fft.next_fast_len(2 * len(bins), real=True)
        padded = np.pad(np.log(spectrum) / 2, ((0, size - count), (0, 0)), "symmetric")
        cepstrum = scipy.fft.rfft(padded, axis=0)
        cepstrum[1:] *= 2
        response = np.exp(scipy.fft.ifft(cepstrum, size, axis=0)[:count].conj())
        edge = np.minimum(np.arange(1, count + 1), np.arange(count, 0, -1)) / count
        taper = np.sin(2 * np.pi * np.minimum(edge, 0.25))[:, None] ** 2
        power = envelope(bins / response * taper, size).mean(axis=1)
        products = scipy.fft.irfft(abs(scipy.fft.rfft(power)) ** 2, size) / size
        lags = np.arange(math.ceil(_RESOLVED * size / count), size // 2)
        self._lags, self._products = lags / size, products[lags]

    def dispersion(self, half_width: float) -> float:
        """Return the factor by which gusts raise the variances of a pole of `half_width` bins.

        A pole is measured by the correlations at lags of about its decay time. The variance of the
        correlation at a lag is proportional to ``mean(p(t) p(t + lag))``, where p is the power of
        the force. So a long gust raises the variances, and a single sharp knock does not.
        """
        weights = np.exp(-np.minimum(2 * math.pi * max(half_width, 0.5) * self._lags, 50))
        return max(float(weights @ self._products / weights.sum()), 1.0)


def envelope(bins: np.ndarray, size: int | None = None) -> np.ndarray:
    """Return the power over time of the signal in consecutive FFT `bins`.

    Each column is scaled to a mean of 1. `size` is the number of time steps.
    """
    waves = scipy.fft.ifft(bins, size or scipy.fft.next_fast_len(2 * len(bins)), axis=0)
    power = waves.real**2 + waves.imag**2
    return power / (power.mean(axis=0) + 1e-300)


def smoothed(bins: np.ndarray) -> np.ndarray:
    """Return the power spectrum of each column of FFT `bins`, smoothed by a moving average."""
    power = scipy.ndimage.uniform_filter1d(bins.real**2 + bins.imag**2, _SMOOTHING, axis=0)
    return np.maximum(power, 1e-14 * power.max() + 1e-300)


def unevenness(white: np.ndarray) -> float:
    """Return how much a signal's power varies over time: about 1 for stationary Gaussian noise.

    The measure is the mean square of the power envelope, divided by its value for stationary noise.
    `white` holds whitened FFT bins, with a column for each of several uncorrelated channels.
    """
    power = envelope(white, scipy.fft.next_fast_len(len(white))).mean(axis=1)
    return float(np.mean(power**2)) / (1 + 1 / white.shape[1])


def force_unevenness(principal: np.ndarray) -> float:
    strongest = principal[:, -_CHANNELS:]
    return unevenness(strongest / np.sqrt(smoothed(strongest)))


def levelling_gain(bins: np.ndarray, length: int) -> np.ndarray:
    """Return a gain for each of a window's `length` samples, which attenuates loud stretches."""
    level = envelope(bins).mean(axis=1)
    for _ in range(2):
        level = scipy.ndimage.uniform_filter1d(level, len(level) // _SPANS)
    usual = _LOUD * np.median(level) + 1e-12
    gain = np.sqrt(usual / np.maximum(level, usual))
    return np.interp(np.arange(length) / length, np.arange(len(gain)) / len(gain), gain)
