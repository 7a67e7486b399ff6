"""A window's Fourier transform, freed of leakage and reduced to a few principal channels."""

import math

import numpy as np
import scipy

from poletrack.estimate.ambient._gusts import (
    UNEVEN,
    VERY_UNEVEN,
    Gusts,
    force_unevenness,
    levelling_gain,
    smoothed,
)

MOST_PRINCIPAL = 8
"""The principal channels that are searched. Shapes are given for all channels."""

_LOWEST_BIN = 3
"""Below it, a real window holds its offset and drift."""

_FLAT = 0.4
"""Cycles a sample on either side of the centre, within which a band's filter passes all."""

_FEWEST_BINS = 64
_SMOOTHING = 64
_ROUNDING = 1e-13


class Spectra:
    """The transform of `samples`, one row a channel, in and round the band `low` to `high`.

    Attributes
    ----------
    first, stop
        The range of bins that it has. Bin k is at k / `length` cycles a sample.
    band
        That of the bins in which modes are wanted.
    channels
        Bins by channels, in units of `scales`. The mean square of a bin is a variance.
    principal
        The same for the principal channels.
    unlevelled
        The same again. If loud stretches are turned down in the other two, they are not in this.
    gusts
        The course of the force in `principal`, unless it was steady from the start.
    """

    def __init__(self, samples: np.ndarray, low: float, high: float) -> None:
        self.is_real = samples.dtype.kind != "c"
        self.scales = abs(samples).max(axis=1)
        centred = samples / self.scales[:, None]
        centred -= centred.mean(axis=1, keepdims=True) * self.is_real
        flattened, zeros = _prewhitened(centred)
        self.length = length = _fast_length(flattened.shape[1])
        if self.is_real:
            self.first, self.stop = _LOWEST_BIN, (length + 1) // 2
        else:
            reach = max(_FLAT, min(high - low, 1) / 2)
            self.first = math.ceil(((low + high) / 2 - reach) * length)
            self.stop = self.first + math.floor(2 * reach * length)
        self.band = max(low * length, self.first), min(high * length, self.stop)
        # Beyond that, no mode of the band is fitted.
        margin = 1.5 * max(abs(self.band[0]), abs(self.band[1])) + 4 * _SMOOTHING
        self.first = max(self.first, math.floor(self.band[0] - margin))
        self.stop = max(min(self.stop, math.ceil(self.band[1] + margin)), self.first)
        self.channels = self._transform(flattened[:, -length:], zeros)
        self.principal = self.unlevelled = self.channels @ _principal_mixtures(self.channels)
        unevenness = force_unevenness(self.principal) if self.is_searchable else 1.0
        if unevenness > VERY_UNEVEN:
            plain, gain = self.channels, levelling_gain(self.channels, length)
            self.channels = self._transform(flattened[:, -length:] * gain, zeros)
            mixtures = _principal_mixtures(self.channels)
            self.principal, self.unlevelled = self.channels @ mixtures, plain @ mixtures
        is_gusty = unevenness > UNEVEN
        self.gusts = Gusts(self.principal, smoothed(self.principal)) if is_gusty else None

    @property
    def is_searchable(self) -> bool:
        return self.stop - self.first >= _FEWEST_BINS and self.band[0] < self.band[1]

    def _transform(self, samples: np.ndarray, zeros: list[np.ndarray]) -> np.ndarray:
        """Return the bins of prewhitened samples, with the filter of those `zeros` undone."""
        bins = np.arange(self.first, self.stop)
        transform = (scipy.fft.rfft if self.is_real else scipy.fft.fft)(samples)
        channels = transform.T[bins % self.length] / math.sqrt(self.length)
        delay = np.exp(-2j * np.pi / self.length * bins)[:, None]
        for zero in zeros:
            channels /= 1 - zero * delay
        return channels

    def between(self, low: float, high: float) -> tuple[np.ndarray, slice]:
        """The bins from `low` to `high` that it has, and their rows."""
        first, stop = max(math.ceil(low), self.first), min(math.floor(high) + 1, self.stop)
        return np.arange(first, stop), slice(first - self.first, max(stop, first) - self.first)


def _prewhitened(samples: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples without steep slopes, which would leak over all bins, and the filter's zeros."""
    zeros = []
    for _ in range(2):
        energy = np.einsum("ck,ck->c", samples, samples.conj()).real + 1e-300
        correlation = np.einsum("ck,ck->c", samples[:, 1:], samples[:, :-1].conj()).real / energy
        if not (correlation > 0.5).any():
            break
        zeros.append(np.clip(correlation, 0, 1 - 10 / samples.shape[1]))
        samples = samples[:, 1:] - zeros[-1][:, None] * samples[:, :-1]
    return samples, zeros


def _fast_length(count: int) -> int:
    """The most samples, up to `count`, whose number has no prime factor above 11."""
    shorter = count
    while scipy.fft.next_fast_len(shorter) != shorter:
        shorter -= 1
    return shorter


def _principal_mixtures(channels: np.ndarray) -> np.ndarray:
    """Uncorrelated mixtures of the channels, chosen with every frequency given the same say."""
    if not len(channels):
        return np.eye(channels.shape[1], 1)
    power = channels.real**2 + channels.imag**2
    starts = np.arange(0, len(power), _SMOOTHING)
    sizes = np.diff(starts, append=len(power))
    smooth = np.add.reduceat(power, starts) / sizes[:, None]
    levels = np.median(smooth, axis=0) + 1e-300
    weights = ((smooth / levels).sum(axis=1) + 1e-300).repeat(sizes) ** -0.5
    balanced = channels * np.outer(weights, levels**-0.5)
    variances, vectors = np.linalg.eigh(balanced.T @ balanced.conj())
    kept = np.flatnonzero(variances >= _ROUNDING * variances[-1])[-MOST_PRINCIPAL:]
    return vectors[:, kept].conj() * levels[:, None] ** -0.5
