"""The minimum description length of samples as Gaussian noise, in nats, up to a constant.

Modes must describe a window more briefly than noise of any kind does. No variance is taken to be
below `floor`, which is that of the samples' rounding.
"""

import math

import numpy as np

from poletrack._numba import Complexes, Floats
from poletrack.estimate.search import levinson
from poletrack.pade import energy

_TERM_COST = 5.0
"""The nats that it takes to describe one level, or one complex coefficient of a filter."""

_MOST_ORDER = 32
_SHORTEST_STRETCH = 8

_UNSTEADY = 20.0
"""Noise counts as unsteady if several levels save so many nats. Steady noise next to never does."""


def length_as_white(samples: Complexes, floor: float) -> float:
    return len(samples) * math.log(max(energy(samples) / len(samples), floor))


def length_as_any_noise(samples: Complexes, floor: float) -> float:
    """Return the length as white noise, as coloured noise or as unsteady noise: the shortest."""
    return min(_length_as_coloured(samples, floor), _best_levels(samples, floor)[0])


def unsteady_levels(samples: Complexes, floor: float) -> Floats | None:
    """Return the variance at each sample, or None if the samples may be steady noise."""
    length, levels = _best_levels(samples, floor)
    return levels if length < length_as_white(samples, floor) - _UNSTEADY else None


def _best_levels(samples: Complexes, floor: float) -> tuple[float, Floats]:
    """Try 1, 2, 4, ... stretches with a variance each. Return the best length and its variances."""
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
    """Fit an autoregressive process under a taper, which keeps loud bands from leaking."""
    count, white = len(samples), length_as_white(samples, floor)
    spectrum = abs(np.fft.fft(samples * np.hanning(count) ** 2, 2 * count)) ** 2
    covariance = np.fft.ifft(spectrum)[: min(count // 8, _MOST_ORDER) + 1]
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    orders = np.arange(levinson(covariance, taps, variances) + 1)
    order = int((count * np.log(variances[orders]) + _TERM_COST * orders).argmin())
    levinson(covariance[: order + 1], taps, variances)
    innovations = np.convolve(samples, taps[: order + 1], "valid")
    return length_as_white(innovations, floor) + order * (white / count + _TERM_COST)
