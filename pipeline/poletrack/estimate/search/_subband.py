"""Decimate a narrow band around a mode, and find the Padé poles of that short series.

The window is shifted down by the mode's frequency, and each sample of the sub-band is the sum of
one block of it. Block sums turn an exponential into an exponential, so the poles are exact, and
white noise stays white. The poles are the eigenvalues of the tridiagonal matrix J_n of Perotti and
Wojtylak (2018).
"""

import cmath
import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    exponential,
    lean_kernel,
    load,
    multiply,
    multiply_add,
    ramp,
    scale_add,
    spread,
    squared_modulus,
    store,
    total,
    truncate,
)
from poletrack.estimate.search._model import begin_mode
from poletrack.estimate.search._policy import spend
from poletrack.estimate.search._records import Budget, Component, Out, Series, SubBand
from poletrack.estimate.search._tuning import LOCAL_BINS
from poletrack.pade import solve_short

_LASTS = 4.0
"""The decay, in nepers, after which a mode counts as over. A sub-band omits the later samples."""

_SOLVE_COST = 20
"""The cost of finding the Padé poles of n samples, for the work budget. It equals the cost of a
pass over ``_SOLVE_COST * n^2`` samples."""


@lean_kernel
def decimate(
    band: Out[SubBand], budget: Out[Budget], source: Series, site: Component, least: int
) -> tuple[int, int]:
    """Write the sub-band of `source` around the mode `site` to ``band.samples``.

    Return the number of samples written and the decimation factor. The number is between `least`
    and twice `least`, unless the window is shorter. The samples cover only the part of the window
    in which the mode has not died out. A short window is shifted in frequency but not decimated.
    """
    series, is_complex, taps = source.planes, source.is_complex, band.taps.planes
    p1, count = site.exponent[1], source.count
    span = min(count, max(int(_LASTS * count / max(abs(p1.real), _LASTS)), least))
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
            values = load(series, start + m * decimation + k)
            if is_complex:
                block = multiply_add(values, load(taps, k), block)
            else:
                block = scale_add(load(taps, k), values, block)
        band.samples[m] = phasor * total(block)
        phasor *= turn
    spend(budget, 1)
    return length, decimation


@lean_kernel
def leftover(band: Out[SubBand], budget: Out[Budget], source: Series, site: Component) -> float:
    """Return the variance of a series in a band of about `LOCAL_BINS` bins around the mode `site`.

    The band is widened for a mode that sweeps or is heavily damped.
    """
    swept = min(int(abs(site.exponent[2].imag) / math.pi), 3 * LOCAL_BINS)
    length, decimation = decimate(band, budget, source, site, LOCAL_BINS + swept)
    energy = 0.0
    for m in range(length):
        energy += squared_modulus(band.samples[m])
    return energy / (length * decimation * (2 if source.is_complex else 1))


@lean_kernel
def solve_band(
    band: Out[SubBand], budget: Out[Budget], source: Series, site: Component, least: int
) -> tuple[int, int]:
    """Find the Padé poles of a decimated band around the mode `site`, and their energies.

    Each energy is for the whole window. The results are written to ``band.poles`` and
    ``band.energies``. Return the number of poles and the decimation factor.
    """
    length, decimation = decimate(band, budget, source, site, least)
    _find_poles(band, budget, length, band.residues[:])
    for j in range(length // 2):
        energy = squared_modulus(band.residues[j]) * _norm(band.poles[j], length) / decimation
        band.energies[j] = energy * (1 if source.is_complex else 2) if energy < math.inf else 0
    return length // 2, decimation


@lean_kernel
def _find_poles(
    band: Out[SubBand], budget: Out[Budget], length: int, residues: Out[np.ndarray]
) -> None:
    solve_short(band.samples[:length], band.poles[:], residues)
    band.solved_poles += length // 2
    spend(budget, _SOLVE_COST * length**2 / budget.pass_cost)


@lean_kernel
def as_exponent(pole: complex, site: Component, decimation: int, count: int) -> complex:
    """Convert a pole of the decimated band around the mode `site` to the rate p1 of ``exp(p1 t)``.

    The time t is in windows of `count` samples.
    """
    nepers = math.log(max(squared_modulus(pole), 1e-300)) / 2
    return complex(nepers, cmath.phase(pole)) * (count / decimation) + 1j * site.exponent[1].imag


@lean_kernel
def seed(
    mode: Out[Component], band: Out[SubBand], budget: Out[Budget], source: Series, peak: Component
) -> float:
    """Initialise `mode` from the sub-band pole that best explains a peak, and return its energy.

    Noise perturbs a weak pole's damping more than its frequency. So each pole is also tried with
    the damping that the periodogram peak suggests.
    """
    length, decimation = decimate(band, budget, source, peak, 2 * LOCAL_BINS)
    _find_poles(band, budget, length, band.residues[:0])
    poles = length // 2
    radius = math.exp(peak.exponent[1].real * decimation / source.count)
    best = complex(radius, 0)
    most = _match(band.samples[:length], best)
    for j in range(poles):
        pole = band.poles[j]
        if pole.real > 0 and abs(pole.imag) * poles < math.pi * pole.real:  # within a bin or so
            for trial in (pole, pole * (radius / math.sqrt(squared_modulus(pole)))):
                match = _match(band.samples[:length], trial)
                if match > most:
                    best, most = trial, match
    begin_mode(mode, as_exponent(best, peak, decimation, source.count), source.count)
    return most / decimation * (1 if source.is_complex else 2)


@lean_kernel
def _match(band: np.ndarray, pole: complex) -> float:
    """Return the energy of the projection of the samples `band` on the sequence ``pole**k``."""
    value, norm = 0j, 0.0
    for m in range(len(band) - 1, -1, -1):
        value = value * pole.conjugate() + band[m]
        norm = norm * squared_modulus(pole) + 1
    return squared_modulus(value) / norm


@lean_kernel
def _norm(pole: complex, length: int) -> float:
    """Return the energy of ``pole**k`` for k < `length`, scaled so that its largest term is 1."""
    ratio, norm = min(squared_modulus(pole), 1 / squared_modulus(pole)), 0.0
    for _ in range(length):
        norm = norm * ratio + 1
    return norm
