"""Where the residual may hold another mode: the peaks of its periodograms.

A damped mode is broad in the periodogram of the whole window, and sharp in that of its first part.
So the first and the last quarter, sixteenth and so on have periodograms too. In one of them, a mode
of any damping shows two thirds of its energy.
"""

import math

from poletrack._jit import subroutine
from poletrack._lanes import Floats
from poletrack.modes._fft import periodogram, summit
from poletrack.modes._model import begin_mode, is_modulated
from poletrack.modes._noise import colour, colour_across, mean_variance, roughness, sidebands
from poletrack.modes._tuning import (
    MAX_MODES,
)
from poletrack.modes._workspace import FIT, MOVED, PEAKS, RESIDUAL, Workspace


@subroutine
def find_peaks(work: Workspace, least: float) -> int:
    """List the peaks that stand `least` variances above the noise, highest first, and count them.

    Each is a mode in ``models[PEAKS]``, with its `energy`, and with that height as its `support`.
    """
    count = work.count
    lowest = 1.0
    for k in range(work.table_size if work.is_coloured else 0):
        lowest = min(lowest, work.colour[k])
    found, span = 0, count
    while span > 1:
        for is_late in range(1 if span == count else 2):
            size = periodogram(work, RESIDUAL, is_late * (count - span), span, work.is_complex)
            power = work.spectrum[0, :size]
            if span == count:
                _lower_ceiling(work, power)
            # A peak between two bins of the padded transform is at most 1.25 times either.
            lower = least * lowest * mean_variance(work, work.rss, work.dof) / 1.25
            nepers = 0.0 if span == count else 1.25 * count / span * (1 if is_late else -1)
            for k in range(size if work.is_complex else size // 2):
                if power[k] > lower and power[k - 1] <= power[k] >= power[(k + 1) % size]:
                    found = _note_peak(work, power, k, nepers, least, found)
        span //= 4
    for k in range(found):
        peak, mode = work.peaks[k], work.models[PEAKS, k]
        begin_mode(mode, peak.p1, count)
        mode.energy, mode.support = peak.energy, peak.height
    return found


@subroutine
def _note_peak(
    work: Workspace, power: Floats, k: int, nepers: float, least: float, found: int
) -> int:
    """Put bin k in its place in the list, if that peak is high enough."""
    peaks, site = work.peaks, work.models[MOVED, 0]
    cycles, energy = summit(power, k)
    bins = cycles * work.count
    if not work.is_complex:  # On the real axis a mode and its mirror image make a saddle.
        margin = (1 + abs(nepers) / math.pi) / 4
        bins = min(max(bins, margin), work.count / 2 - margin)
    noise = mean_variance(work, work.rss, work.dof)
    noise *= colour_across(work, 2 * math.pi * bins, abs(nepers))
    if not energy > noise * (least if found < MAX_MODES else peaks[found - 1].height):
        return found
    p1 = complex(nepers, 2 * math.pi * bins)
    begin_mode(site, p1, work.count)
    height = energy / (noise + sidebands(work, site, False))
    if not height > least:
        return found
    place = found
    while place and peaks[place - 1].height < height:
        peaks[place] = peaks[place - 1]
        place -= 1
    peaks[place].p1, peaks[place].energy, peaks[place].height = p1, energy, height
    return min(found + 1, MAX_MODES)


@subroutine
def _lower_ceiling(work: Workspace, power: Floats) -> None:
    """Measure the noise apart from the sidebands of strong lines, which may outweigh all of it."""
    site = work.models[MOVED, 0]
    work.ceiling, rough = math.inf, 0.0
    for j in range(work.components):
        if is_modulated(work.models[FIT, j]):
            rough += roughness(work, work.models[FIT, j])
    if rough == 0:
        return
    variance = mean_variance(work, work.rss, work.dof)
    bins = len(power) if work.is_complex else len(power) // 2
    weights = weighted = 0.0
    for k in range(0, bins, max(bins // 128, 1)):
        begin_mode(site, 2j * math.pi * work.count * (k + 0.5) / len(power), work.count)
        level = colour(work, site)
        weight = variance / (variance + sidebands(work, site, True) / level)
        weights += weight**2
        weighted += weight**2 * power[k] / (2 * level)
    work.ceiling = weighted / weights * (1 + 3 / math.sqrt(weights))
