"""A window's Fourier transform, prewhitened against leakage and reduced to principal channels.

The principal channels are the strongest principal components of the channels.
"""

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
"""The maximum number of principal channels that are searched. Shapes still cover all channels."""

_LOWEST_BIN = 3
"""The lowest FFT bin that is used for real samples. The bins below it hold offset and drift."""

_FLAT = 0.4
"""The half width of the flat part of the band filter's passband, in cycles per decimated sample.
For complex samples, the bins within this distance of the band's centre can be used."""

_FEWEST_BINS = 64
"""The minimum number of bins in which a search for modes is made."""
_SMOOTHING = 64
"""The number of bins over which power is averaged when the principal channels are chosen."""
_ROUNDING = 1e-13
"""A principal component is dropped as rounding error below this fraction of the top variance."""


class Spectra:
    """The Fourier transform of `samples`, in and round the band `low` to `high` cycles per sample.

    `samples` has a row for each channel.

    Attributes
    ----------
    first, stop
        The range of the bins that are stored. Bin k is at k / `length` cycles per sample.
    band
        The range of the bins in which modes are wanted.
    channels
        The transform, of shape (bins, channels), with each channel divided by its entry of
        `scales`. For white noise, the mean square of a bin equals the variance of a sample.
    principal
        The transform of the principal channels, of shape (bins, principal channels).
    unlevelled
        Like `principal`, but without any attenuation of the window's loud stretches.
    gusts
        The `Gusts` of the force in `principal`, or None if the force was steady in the input.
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
        # The fits of the band's modes use no bins beyond this margin.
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
        """Return the FFT bins of prewhitened samples, divided by the prewhitening response.

        `zeros` holds the zeros of the prewhitening filter.
        """
        bins = np.arange(self.first, self.stop)
        transform = (scipy.fft.rfft if self.is_real else scipy.fft.fft)(samples)
        channels = transform.T[bins % self.length] / math.sqrt(self.length)
        delay = np.exp(-2j * np.pi / self.length * bins)[:, None]
        for zero in zeros:
            channels /= 1 - zero * delay
        return channels

    def between(self, low: float, high: float) -> tuple[np.ndarray, slice]:
        """Return the numbers of the stored bins from `low` to `high`, and their slice of rows."""
        first, stop = max(math.ceil(low), self.first), min(math.floor(high) + 1, self.stop)
        return np.arange(first, stop), slice(first - self.first, max(stop, first) - self.first)


def _prewhitened(samples: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Flatten a steeply falling spectrum, whose power would otherwise leak into all bins.

    Up to two first-order prediction-error filters are applied to each channel. Return the filtered
    samples and the filters' zeros.
    """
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
    """Return the largest FFT length, up to `count`, that has no prime factor above 11."""
    shorter = count
    while scipy.fft.next_fast_len(shorter) != shorter:
        shorter -= 1
    return shorter


def _principal_mixtures(channels: np.ndarray) -> np.ndarray:
    """Return the channel weights of the strongest principal components, a column for each.

    The bins are first divided by the smoothed spectrum, so that all frequencies count equally.
    """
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
