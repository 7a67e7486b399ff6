"""What a mode is judged against: the noise's variance and colour, and what other modes leave."""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._model import is_modulated, overlap, separation
from poletrack.estimate.search._records import Component, Fit, NoiseModel
from poletrack.estimate.search._tuning import CLOSE, COUPLED, LOCAL_BINS

_LORENTZIAN = -3.1, -0.73, 0.0, 0.73, 3.1
"""The middles of the five equal parts of a line's energy, in half widths from its centre."""


@lean_kernel
def mean_variance(noise: NoiseModel, fit: Fit, rss: float, dof: int) -> float:
    """The variance of the noise over all frequencies, if a fit leaves `rss`.

    A background that overstates part of the spectrum leaves a notch there, which lowers the mean.
    So the usual level is believed, unless the window has less than half of it.
    """
    own = min(rss / max(dof, 1), fit.ceiling)
    return max(noise.margin * own, min(noise.usual, 2 * own), noise.floor)


@lean_kernel
def colour(noise: NoiseModel, fit: Fit, mode: Component) -> float:
    """The noise's variance across a mode's line width and sweep, relative to its mean."""
    p1 = mode.exponent[1]
    return colour_across(noise, fit, p1.imag, abs(p1.real) + abs(mode.exponent[2].imag) / 4)


@lean_kernel
def colour_across(
    noise: NoiseModel, fit: Fit, angular_frequency: float, half_width: float
) -> float:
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
    cycles = angular_frequency * (1 / (2 * math.pi * fit.count))
    return min(int((cycles - np.floor(cycles)) * noise.table_size), noise.table_size - 1)


@lean_kernel
def sidebands(noise: NoiseModel, fit: Fit, site: Component, with_own: bool) -> float:
    """The variance at `site` of what modulated lines leave unexplained.

    A line's sidebands are no stronger than the last term of its modulation, nor than what it
    leaves in the bins round it. Like all leakage, they fall with the square of the distance.
    The lines of the site's own cluster count only `with_own`.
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
    """The variance in the bins round a line that is due to modulation beyond its last terms."""
    excess = line.leftover - 2 * mean_variance(noise, fit, fit.rss, fit.dof)
    last_terms = max(line.envelope_support, line.phase_support) / (2 * LOCAL_BINS)
    return max(min(excess, last_terms), 0.0)


@lean_kernel
def variance_at(noise: NoiseModel, fit: Fit, site: Component, rss: float, dof: int) -> float:
    """The variance of all that a mode at `site` has to stand out from."""
    level = mean_variance(noise, fit, rss, dof) * colour(noise, fit, site)
    return level + sidebands(noise, fit, site, False)


@lean_kernel
def deviance(energy: float, numbers: float, penalty: float) -> float:
    """Minus the log likelihood of so many `numbers` with that energy, in variances of the noise.

    They are that noise, or for a `penalty` they have whatever greater variance fits them.
    """
    return min(energy / 2, numbers / 2 * (1 + math.log(max(energy / numbers, 1.0))) + penalty)
