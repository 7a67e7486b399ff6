"""Where the residual may hold another mode: the peaks of its periodograms.

A damped mode is broad in the periodogram of the whole window, and sharp in that of its first part.
So the first and the last quarter, sixteenth and so on have periodograms too. In one of them, a mode
of any damping shows two thirds of its energy.
"""

import math

from poletrack._numba import Floats, lean_kernel
from poletrack.estimate.search._fft import periodogram, summit
from poletrack.estimate.search._model import begin_mode, is_modulated
from poletrack.estimate.search._noise import (
    colour,
    colour_across,
    mean_variance,
    roughness,
    sidebands,
)
from poletrack.estimate.search._records import (
    Budget,
    Component,
    Fit,
    NoiseModel,
    Out,
    Peaks,
    Spectrum,
)
from poletrack.estimate.search._tuning import MAX_MODES

_BETWEEN_BINS = 1.25
"""A peak between two bins of the padded transform is at most this many times either."""

_MATCHED = 1.25
"""A span shows the largest share of a mode's energy if the mode loses this many nepers in it."""

_PROBES = 128
"""The frequencies at which the noise between modulated lines is measured."""


@lean_kernel
def find_peaks(
    peaks: Out[Peaks],
    fit: Out[Fit],
    spectrum: Out[Spectrum],
    budget: Out[Budget],
    noise: NoiseModel,
    least: float,
    least_if_steady: float,
) -> None:
    """List the peaks that stand `least` variances above the noise, and renew ``fit.ceiling``.

    Those of the whole window need only `least_if_steady`, since they may count as a group.
    """
    count, weight = fit.count, 1 if fit.is_complex else 2
    lowest = noise.lowest if noise.is_coloured else 1.0
    peaks.found, span = 0, count
    while span > 1:
        for is_late in range(1 if span == count else 2):
            size = periodogram(
                spectrum, budget, fit.residual, is_late * (count - span), span, weight
            )
            power = spectrum.power[0, :size]
            if span == count:
                _lower_ceiling(fit, peaks.site, noise, power)
                peaks.bins, kept = size, peaks.periodogram
                for k in range(size):
                    kept[k] = power[k]
            needed = least_if_steady if span == count else least
            variance = mean_variance(noise, fit, fit.rss, fit.dof)
            lower = needed * lowest * variance / _BETWEEN_BINS
            nepers = 0.0 if span == count else _MATCHED * count / span * (1 if is_late else -1)
            for k in peaks.summits[: _list_summits(peaks, power, fit.is_complex, lower)]:
                _note_peak(peaks, fit, noise, power, k, nepers, variance, needed)
        span //= 4
    for k in range(peaks.found):
        peak, mode = peaks.listed[k], peaks.modes[k]
        begin_mode(mode, peak.p1, count)
        mode.energy, mode.support = peak.energy, peak.height


@lean_kernel
def _list_summits(peaks: Out[Peaks], power: Floats, is_complex: bool, lower: float) -> int:
    """List the local maxima above `lower`, and count them. A branch here could not be predicted."""
    count, before, here, size = 0, power[len(power) - 1], power[0], len(power)
    for k in range(size if is_complex else size // 2):
        after, peaks.summits[count] = power[(k + 1) & (size - 1)], k
        count += (here > lower) & (before <= here) & (here >= after)
        before, here = here, after
    return count


@lean_kernel
def _note_peak(
    peaks: Out[Peaks],
    fit: Fit,
    noise: NoiseModel,
    power: Floats,
    k: int,
    nepers: float,
    variance: float,
    least: float,
) -> None:
    """Put bin k in its place in the list, if that peak is high enough."""
    listed, site, found = peaks.listed, peaks.site, peaks.found
    cycles, energy = summit(power, k)
    bins = cycles * fit.count
    if not fit.is_complex:  # On the real axis a mode and its mirror image make a saddle.
        margin = (1 + abs(nepers) / math.pi) / 4
        bins = min(max(bins, margin), fit.count / 2 - margin)
    level = variance * colour_across(noise, fit, 2 * math.pi * bins, abs(nepers))
    if not energy > level * (least if found < MAX_MODES else listed[found - 1].height):
        return
    p1 = complex(nepers, 2 * math.pi * bins)
    if fit.ceiling < math.inf:  # Otherwise no line has sidebands.
        begin_mode(site, p1, fit.count)
        level += sidebands(noise, fit, site, False)
    height = energy / level
    if not height > least:
        return
    place = found
    while place and listed[place - 1].height < height:
        listed[place] = listed[place - 1]
        place -= 1
    listed[place].p1, listed[place].energy, listed[place].height = p1, energy, height
    peaks.found = min(found + 1, MAX_MODES)


@lean_kernel
def _lower_ceiling(fit: Out[Fit], site: Out[Component], noise: NoiseModel, power: Floats) -> None:
    """Measure the noise apart from the sidebands of strong lines, which may outweigh all of it."""
    fit.ceiling, rough = math.inf, 0.0
    for j in range(fit.used):
        if is_modulated(fit.components[j]):
            rough += roughness(noise, fit, fit.components[j])
    if rough == 0:
        return
    variance = mean_variance(noise, fit, fit.rss, fit.dof)
    bins = len(power) if fit.is_complex else len(power) // 2
    weights = weighted = 0.0
    for k in range(0, bins, max(bins // _PROBES, 1)):
        begin_mode(site, 2j * math.pi * fit.count * (k + 0.5) / len(power), fit.count)
        level = colour(noise, fit, site)
        weight = variance / (variance + sidebands(noise, fit, site, True) / level)
        weights += weight**2
        weighted += weight**2 * power[k] / (2 * level)
    fit.ceiling = weighted / weights * (1 + 3 / math.sqrt(weights))
