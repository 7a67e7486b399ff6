"""Knocks, gusts and traffic: a force whose level varies within a window.

The loudest moments then outweigh the rest, and the periodogram has fewer independent bins than it
seems to have. Loud stretches are therefore turned down first, which seismologists call temporal
normalisation. What unevenness remains widens the error bars, and raises the threshold.
"""

import math

import numpy as np
import scipy

_SMOOTHING = 64
"""The bins over which the spectrum is averaged, to whiten it."""

UNEVEN, VERY_UNEVEN = 1.5, 4.0
"""The `unevenness` from which the force's course is looked into, and from which it is levelled."""

_CHANNELS = 2
"""The strongest principal channels, in which it is measured."""

_SPANS = 40
"""The level is averaged twice over this fraction of the window. A quicker gain would widen the
peaks of lightly damped modes."""

_LOUD = 1.5
"""Levels above so many times the median are turned down to that."""

_RESOLVED = 2
"""Lags below so many times the inverse of the bandwidth belong to the smooth background."""


class Gusts:
    """The course of the force behind consecutive `bins`, which have a column for each channel.

    The bins are whitened by the causal (minimum-phase) filter of their `spectrum`, so that a
    ring-down turns back into the knock that began it.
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
        """Return the factor by which the variances of a pole are raised, for its width in bins.

        A pole is measured by the correlations at lags of about its decay time. The variance of the
        correlation at a lag is proportional to ``mean(p(t) p(t + lag))``, where p is the power of
        the force. So a gust counts, and a single sharp knock does not.
        """
        weights = np.exp(-np.minimum(2 * math.pi * max(half_width, 0.5) * self._lags, 50))
        return max(float(weights @ self._products / weights.sum()), 1.0)


def envelope(bins: np.ndarray, size: int | None = None) -> np.ndarray:
    """Return the power over time of what consecutive bins hold, with a mean of 1 in each column."""
    waves = scipy.fft.ifft(bins, size or scipy.fft.next_fast_len(2 * len(bins)), axis=0)
    power = waves.real**2 + waves.imag**2
    return power / (power.mean(axis=0) + 1e-300)


def smoothed(bins: np.ndarray) -> np.ndarray:
    """Return a rough spectrum of each column."""
    power = scipy.ndimage.uniform_filter1d(bins.real**2 + bins.imag**2, _SMOOTHING, axis=0)
    return np.maximum(power, 1e-14 * power.max() + 1e-300)


def unevenness(white: np.ndarray) -> float:
    """Return the mean square of the power behind whitened bins, over that of a steady force.

    The bins have a column for each of some uncorrelated channels.
    """
    power = envelope(white, scipy.fft.next_fast_len(len(white))).mean(axis=1)
    return float(np.mean(power**2)) / (1 + 1 / white.shape[1])


def force_unevenness(principal: np.ndarray) -> float:
    strongest = principal[:, -_CHANNELS:]
    return unevenness(strongest / np.sqrt(smoothed(strongest)))


def levelling_gain(bins: np.ndarray, length: int) -> np.ndarray:
    """Return the gain, for each of a window's `length` samples, that turns loud stretches down."""
    level = envelope(bins).mean(axis=1)
    for _ in range(2):
        level = scipy.ndimage.uniform_filter1d(level, len(level) // _SPANS)
    usual = _LOUD * np.median(level) + 1e-12
    gain = np.sqrt(usual / np.maximum(level, usual))
    return np.interp(np.arange(length) / length, np.arange(len(gain)) / len(gain), gain)
