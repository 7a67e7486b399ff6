"""Find the peaks of the residual's periodograms, which show where another mode may be.

A damped mode is broad in the periodogram of the whole window, and sharp in that of the window's
first part. Likewise, a growing mode is sharp in the last part. So periodograms are also computed
for the first and the last quarter, sixteenth and so on. A mode of any damping shows about two
thirds of its energy, or more, in one of them. A peak's *height* is its energy in units of the local
noise variance.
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
"""The maximum ratio of a peak's true height to that of its highest bin in the zero-padded FFT."""

_MATCHED = 1.25
"""The decay, in nepers over a segment, at which the segment's periodogram shows the largest
fraction of a mode's energy. A peak found in a segment is given this damping as its starting
value."""

_PROBES = 128
"""The number of frequencies that are sampled to estimate the noise level between modulated
lines."""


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
    """List the residual's periodogram peaks that exceed `least` noise variances, highest first.

    In the periodogram of the whole window the threshold is `least_if_steady` instead, since such
    peaks may be significant as a group. This also updates ``fit.ceiling``, the noise variance away
    from modulated lines.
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
    """Write the bins of the local maxima above `lower` to ``peaks.summits``, and count them.

    The loop is branch-free, because a branch would often be mispredicted.
    """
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
    """Add the periodogram peak at bin k to ``peaks.listed``, if it exceeds `least` noise variances.

    The list stays sorted, highest first.
    """
    listed, site, found = peaks.listed, peaks.site, peaks.found
    cycles, energy = summit(power, k)
    bins = cycles * fit.count
    # Start away from 0 and the Nyquist frequency. There a mode meets its mirror image, and the
    # least-squares cost has a saddle point.
    if not fit.is_complex:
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
    """Set ``fit.ceiling`` to an upper estimate of the noise variance away from modulated lines.

    The unmodelled sidebands of a strong line can hold more energy than all the noise. So the
    periodogram is averaged with low weights near such lines. If no line has such sidebands,
    ``fit.ceiling`` is set to infinity.
    """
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
