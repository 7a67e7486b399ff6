"""The minimum description length (Rissanen, 1978) of samples that are modelled as Gaussian noise.

Lengths are in nats, up to a constant. They are used to compare a fit of modes with white, coloured
and non-stationary noise. The argument `floor` is the variance of the samples' rounding error, and
is a lower limit on every estimated variance.
"""

import math

import numpy as np

from poletrack._numba import Complexes, Floats
from poletrack.estimate.search import levinson
from poletrack.pade import energy

_TERM_COST = 5.0
"""The description length, in nats, of one noise variance or one complex filter coefficient."""

_MOST_ORDER = 32
"""The maximum order of the autoregressive model of coloured noise."""
_SHORTEST_STRETCH = 8
"""The minimum number of samples in a segment that has its own noise variance."""

_UNSTEADY = 20.0
"""Noise counts as non-stationary if a piecewise constant variance shortens its description by more
than this many nats. Stationary noise almost never reaches this."""


def length_as_white(samples: Complexes, floor: float) -> float:
    return len(samples) * math.log(max(energy(samples) / len(samples), floor))


def length_as_any_noise(samples: Complexes, floor: float) -> float:
    """Return the shortest description length as white, coloured or non-stationary noise."""
    return min(_length_as_coloured(samples, floor), _best_levels(samples, floor)[0])


def unsteady_levels(samples: Complexes, floor: float) -> Floats | None:
    """Return the noise variance at each sample, or None if the noise appears stationary."""
    length, levels = _best_levels(samples, floor)
    return levels if length < length_as_white(samples, floor) - _UNSTEADY else None


def _best_levels(samples: Complexes, floor: float) -> tuple[float, Floats]:
    """Model the samples as 1, 2, 4, ... equal segments of white noise, each with its own variance.

    Return the shortest description length, and that model's variance at each sample.
    """
    power, divisions = abs(samples) ** 2, []
    for doublings in range(max((len(samples) // _SHORTEST_STRETCH).bit_length(), 1)):
        edges = np.arange(2**doublings + 1) * len(samples) // 2**doublings
        counts = edges[1:] - edges[:-1]
        levels = np.maximum(np.add.reduceat(power, edges[:-1]) / counts, floor)
        length = float((counts * np.log(levels)).sum()) + _TERM_COST * (len(counts) - 1)
        divisions.append((length, levels, counts))
    length, levels, counts = min(divisions, key=lambda division: division[0])
    return length, levels.repeat(counts)


def _length_as_coloured(samples: Complexes, floor: float) -> float:
    """Return the description length of the samples as an autoregressive process of the best order.

    The autocovariance is estimated with a taper, which limits leakage from loud bands.
    """
    count, white = len(samples), length_as_white(samples, floor)
    spectrum = abs(np.fft.fft(samples * np.hanning(count) ** 2, 2 * count)) ** 2
    covariance = np.fft.ifft(spectrum)[: min(count // 8, _MOST_ORDER) + 1]
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    orders = np.arange(levinson(covariance, taps, variances) + 1)
    order = int((count * np.log(variances[orders]) + _TERM_COST * orders).argmin())
    levinson(covariance[: order + 1], taps, variances)
    innovations = np.convolve(samples, taps[: order + 1], "valid")
    return length_as_white(innovations, floor) + order * (white / count + _TERM_COST)
