"""What a mode is judged against: the noise's variance and colour, and what other modes leave."""

import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._model import is_modulated, overlap, separation
from poletrack.modes._tuning import (
    CLOSE,
    COUPLED,
    LOCAL_BINS,
)
from poletrack.modes._workspace import FIT, Workspace


@subroutine
def mean_variance(work: Workspace, rss: float, dof: int) -> float:
    """The variance of the noise over all frequencies, if a fit leaves `rss`.

    A background that overstates part of the spectrum leaves a notch there, which lowers the mean.
    So the usual level is believed, unless the window has less than half of it.
    """
    own = min(rss / max(dof, 1), work.ceiling)
    return max(work.margin * own, min(work.usual, 2 * own), work.floor)


@subroutine
def colour(work: Workspace, mode: np.record) -> float:
    """The noise's variance across a mode's line width and sweep, relative to its mean."""
    p1 = mode.exponent[1]
    return colour_across(work, p1.imag, abs(p1.real) + abs(mode.exponent[2].imag) / 4)


@subroutine
def colour_across(work: Workspace, angular_frequency: float, half_width: float) -> float:
    if not work.is_coloured:
        return 1.0
    if half_width == 0:
        return work.colour[table_index(work, angular_frequency)]
    level = 0.0
    for quantile in (-3.1, -0.73, 0.0, 0.73, 3.1):  # of a Lorentzian line
        level += work.colour[table_index(work, angular_frequency + quantile * half_width)]
    return level / 5


@subroutine
def table_index(work: Workspace, angular_frequency: float) -> int:
    cycles = angular_frequency * (1 / (2 * math.pi * work.count))
    return min(int((cycles - np.floor(cycles)) * work.table_size), work.table_size - 1)


@subroutine
def sidebands(work: Workspace, site: np.record, with_own: bool) -> float:
    """The variance at `site` of what modulated lines leave unexplained.

    A line's sidebands are no stronger than the last term of its modulation, nor than what it
    leaves in the bins round it. Like all leakage, they fall with the square of the distance.
    The lines of the site's own cluster count only `with_own`.
    """
    variance = 0.0
    for j in range(work.components):
        line = work.models[FIT, j]
        if is_modulated(line) and (with_own or overlap(line, site, work.count) < COUPLED):
            bins = abs(separation(line, site, work.count)) / (2 * math.pi)
            bins = max(bins - abs(line.exponent[2].imag) / (2 * math.pi), CLOSE)
            variance += roughness(work, line) * (LOCAL_BINS / 2 / bins) ** 2
    return variance


@subroutine
def roughness(work: Workspace, line: np.record) -> float:
    """The variance in the bins round a line that is due to modulation beyond its last terms."""
    excess = line.leftover - 2 * mean_variance(work, work.rss, work.dof)
    last_terms = max(line.envelope_support, line.phase_support) / (2 * LOCAL_BINS)
    return max(min(excess, last_terms), 0.0)


@subroutine
def variance_at(work: Workspace, site: np.record, rss: float, dof: int) -> float:
    """The variance of all that a mode at `site` has to stand out from."""
    noise = mean_variance(work, rss, dof) * colour(work, site)
    return noise + sidebands(work, site, False)


@lean_kernel
def deviance(energy: float, numbers: float, penalty: float) -> float:
    """Minus the log likelihood of so many `numbers` with that energy, in variances of the noise.

    They are that noise, or for a `penalty` they have whatever greater variance fits them.
    """
    return min(energy / 2, numbers / 2 * (1 + math.log(max(energy / numbers, 1.0))) + penalty)
