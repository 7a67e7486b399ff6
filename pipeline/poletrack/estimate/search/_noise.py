"""The noise variance against which a mode is tested, including other modes' sidebands."""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._model import is_modulated, overlap, separation
from poletrack.estimate.search._records import Component, Fit, NoiseModel
from poletrack.estimate.search._tuning import CLOSE, COUPLED, LOCAL_BINS

_LORENTZIAN = -3.1, -0.73, 0.0, 0.73, 3.1
"""The 10%, 30%, 50%, 70% and 90% quantiles of a Lorentzian line's energy, in half widths from its
centre. The noise spectrum is averaged over these points."""


@lean_kernel
def mean_variance(noise: NoiseModel, fit: Fit, rss: float, dof: int) -> float:
    """Return the noise variance, averaged over frequency, for a fit with the residual energy `rss`.

    If the stream's noise model overstates part of the spectrum, whitening leaves a notch there, and
    the window's own estimate comes out too low. So the stream's usual variance is used where it is
    higher, up to twice the window's own estimate.
    """
    own = min(rss / max(dof, 1), fit.ceiling)
    return max(noise.margin * own, min(noise.usual, 2 * own), noise.floor)


@lean_kernel
def colour(noise: NoiseModel, fit: Fit, mode: Component) -> float:
    """Return the noise variance in a mode's band, relative to its mean over all frequencies."""
    p1 = mode.exponent[1]
    return colour_across(noise, fit, p1.imag, abs(p1.real) + abs(mode.exponent[2].imag) / 4)


@lean_kernel
def colour_across(
    noise: NoiseModel, fit: Fit, angular_frequency: float, half_width: float
) -> float:
    """Return the relative noise variance, averaged over a Lorentzian line of the given half width.

    The frequency and the half width are in radians per window.
    """
    if not noise.is_coloured:
        return 1.0
    if half_width == 0:
        return noise.colour[table_index(noise, fit, angular_frequency)]
    level = 0.0
    for quantile in _LORENTZIAN:
        level += noise.colour[table_index(noise, fit, angular_frequency + quantile * half_width)]
    return level / len(_LORENTZIAN)


@lean_kernel
def table_index(noise: NoiseModel, fit: Fit, angular_frequency: float) -> int:
    """Return the index into the noise model's tables for a frequency in radians per window."""
    cycles = angular_frequency * (1 / (2 * math.pi * fit.count))
    return min(int((cycles - np.floor(cycles)) * noise.table_size), noise.table_size - 1)


@lean_kernel
def sidebands(noise: NoiseModel, fit: Fit, site: Component, with_own: bool) -> float:
    """Return the variance that modulated lines' unmodelled sidebands add at the mode `site`.

    A line's sidebands are taken to be no stronger than its highest modulation term, and no stronger
    than the residual in the bins around it. Like other spectral leakage, they fall with the square
    of the distance. Lines that overlap `site` are included only if `with_own` is true.
    """
    variance = 0.0
    for j in range(fit.used):
        line = fit.components[j]
        if is_modulated(line) and (with_own or overlap(line, site, fit.count) < COUPLED):
            bins = abs(separation(line, site, fit.count)) / (2 * math.pi)
            bins = max(bins - abs(line.exponent[2].imag) / (2 * math.pi), CLOSE)
            variance += roughness(noise, fit, line) * (LOCAL_BINS / 2 / bins) ** 2
    return variance


@lean_kernel
def roughness(noise: NoiseModel, fit: Fit, line: Component) -> float:
    """Return the part of the residual variance near a line that is due to unmodelled modulation."""
    excess = line.leftover - 2 * mean_variance(noise, fit, fit.rss, fit.dof)
    last_terms = max(line.envelope_support, line.phase_support) / (2 * LOCAL_BINS)
    return max(min(excess, last_terms), 0.0)


@lean_kernel
def variance_at(noise: NoiseModel, fit: Fit, site: Component, rss: float, dof: int) -> float:
    """Return the variance against which the significance of the mode `site` is tested.

    It is the noise variance at that frequency, plus the unmodelled sidebands of modulated lines.
    """
    level = mean_variance(noise, fit, rss, dof) * colour(noise, fit, site)
    return level + sidebands(noise, fit, site, False)


@lean_kernel
def deviance(energy: float, numbers: float, penalty: float) -> float:
    """Return the negative log likelihood of `numbers` real Gaussian values with this energy.

    `energy` is in units of the noise variance. Two hypotheses are evaluated, and the smaller result
    is returned. Either the values have the noise variance, or they have a greater, fitted variance,
    which adds `penalty` to the result.
    """
    return min(energy / 2, numbers / 2 * (1 + math.log(max(energy / numbers, 1.0))) + penalty)
