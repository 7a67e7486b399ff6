"""A short, decimated copy of the bins round a mode, and J_n's poles of it.

Each of its samples is the sum of a block of the window, shifted down by the mode's frequency. Such
a sum passes an exponential as an exponential, so the poles are exact, and white noise stays white.
"""

import cmath
import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack._lanes import (
    WIDTH,
    exponential,
    load,
    multiply,
    multiply_add,
    ramp,
    spread,
    squared_modulus,
    store,
    total,
    truncate,
)
from poletrack.modes._model import begin_mode
from poletrack.modes._tuning import (
    LOCAL_BINS,
)
from poletrack.modes._workspace import OVERHEAD, SCRATCH, Workspace, spend
from poletrack.pade import solve_short


@subroutine
def decimate(work: Workspace, source: int, site: np.record, least: int) -> tuple[int, int]:
    """Fill ``work.band`` from a series, and return its length and the decimation.

    The band has from `least` to twice as many samples, if the window has. They cover the part of
    the window in which `site` lasts. A short window is so taken whole.
    """
    series, taps = work.series[source], work.series[SCRATCH]
    p1, count = site.exponent[1], work.count
    span = min(count, max(int(4 * count / max(abs(p1.real), 4.0)), least))
    decimation = max(span // least, 1)
    length = span // decimation & ~1
    start = 0 if p1.real <= 0 else count - length * decimation

    shift = -1j * p1.imag / count
    lanes, leap = exponential(ramp(0j, shift)), cmath.exp(WIDTH * shift)
    for k in range(0, decimation, WIDTH):
        store(taps, k, truncate(lanes, decimation - k))
        lanes = multiply(lanes, leap)
    phasor, turn = 1 + 0j, cmath.exp(decimation * shift)
    for m in range(length):
        block = spread(0j)
        for k in range(0, decimation, WIDTH):
            block = multiply_add(load(series, start + m * decimation + k), load(taps, k), block)
        work.band[m] = phasor * total(block)
        phasor *= turn
    spend(work, 1)
    return length, decimation


@subroutine
def leftover(work: Workspace, source: int, site: np.record) -> float:
    """The variance of a series in the bins round `site`."""
    swept = min(int(abs(site.exponent[2].imag) / math.pi), 3 * LOCAL_BINS)
    length, decimation = decimate(work, source, site, LOCAL_BINS + swept)
    energy = 0.0
    for m in range(length):
        energy += squared_modulus(work.band[m])
    return energy / (length * decimation * (2 if work.is_complex else 1))


@subroutine
def solve_band(work: Workspace, source: int, site: np.record, least: int) -> tuple[int, int]:
    """Find the poles of a sub-band, and from their residues the energy of each in the window.

    Returns how many there are, and the decimation.
    """
    length, decimation = decimate(work, source, site, least)
    solve_short(work.band[:length], work.poles[:], work.residues[:])
    for j in range(length // 2):
        energy = squared_modulus(work.residues[j]) * _norm(work.poles[j], length) / decimation
        work.pole_energies[j] = energy * (1 if work.is_complex else 2) if energy < math.inf else 0
    spend(work, 20 * length**2 / (work.count + OVERHEAD))
    return length // 2, decimation


@lean_kernel
def as_exponent(pole: complex, site: np.record, decimation: int, count: int) -> complex:
    """The term p1 of the mode that has this pole in the sub-band round `site`."""
    nepers = math.log(max(squared_modulus(pole), 1e-300)) / 2
    return complex(nepers, cmath.phase(pole)) * (count / decimation) + 1j * site.exponent[1].imag


@subroutine
def seed(work: Workspace, source: int, peak: np.record, mode: np.record) -> float:
    """Begin `mode` at the pole that best explains a peak, and return the energy that it explains.

    Noise moves a weak pole's radius more than its angle, so each is also tried at the peak's.
    """
    poles, decimation = solve_band(work, source, peak, 2 * LOCAL_BINS)
    radius = math.exp(peak.exponent[1].real * decimation / work.count)
    best = complex(radius, 0)
    most = _match(work.band[: 2 * poles], best)
    for j in range(poles):
        pole = work.poles[j]
        if pole.real > 0 and abs(pole.imag) * poles < math.pi * pole.real:  # within a bin or so
            for trial in (pole, pole * (radius / math.sqrt(squared_modulus(pole)))):
                match = _match(work.band[: 2 * poles], trial)
                if match > most:
                    best, most = trial, match
    begin_mode(mode, as_exponent(best, peak, decimation, work.count), work.count)
    return most / decimation * (1 if work.is_complex else 2)


@lean_kernel
def _match(band: np.ndarray, pole: complex) -> float:
    """The energy of the band's projection on the powers of `pole`."""
    value, norm = 0j, 0.0
    for m in range(len(band) - 1, -1, -1):
        value = value * pole.conjugate() + band[m]
        norm = norm * squared_modulus(pole) + 1
    return squared_modulus(value) / norm


@lean_kernel
def _norm(pole: complex, length: int) -> float:
    """The energy of so many powers of `pole`, scaled so that the largest is 1."""
    ratio, norm = min(squared_modulus(pole), 1 / squared_modulus(pole)), 0.0
    for _ in range(length):
        norm = norm * ratio + 1
    return norm
