"""The refinement of one block of neighbouring modes, while all other modes are held fixed.

The method is variable projection (Golub and Pereyra, 1973), with Levenberg-Marquardt steps. A
mode's *exponent* is the logarithm of its pole.
"""

import cmath
import math

import numpy as np

from poletrack._numba import (
    Complexes,
    Floats,
    inverse,
    kernel,
    lean_kernel,
    planes,
    put,
    squared_modulus,
)
from poletrack.estimate.dense._equations import (
    correlate,
    covariances,
    factorise,
    fill_gram,
    origin,
    row_length,
    solve_part,
)
from poletrack.pade import energy, reconstruct

CONVERGED = 0.05
"""A block's refinement stops when the next step would reduce the residual energy by less than this
many noise variances per mode."""

_MOST_STEPS = 8
_MOST_NEPERS = 20.0
"""The maximum decay or growth of a mode, in nepers per sample. A mode at this limit is already a
one-sample spike, so a larger value would not improve the fit."""


@kernel
def add_waves(
    series: Complexes, sign: float, exponents: Complexes, amplitudes: Complexes
) -> Complexes:
    """Return `series` plus `sign` times the sum of the modes' complex exponentials."""
    waves = reconstruct(_poles(exponents), amplitudes, len(series))
    for k in range(len(series)):
        waves[k] = series[k] + sign * waves[k]
    return waves


@kernel
def refine_block(
    target: Complexes, exponents: Complexes, amplitudes: Complexes, noise: Floats
) -> tuple[Complexes, Complexes, Floats, Floats]:
    """Fit modes to `target` by Levenberg-Marquardt steps, starting from the given values.

    `noise` is the noise variance at each mode's frequency. Return the new exponents and amplitudes,
    the variance of each exponent per unit of noise variance, and each mode's *support*. The support
    is the Wald estimate of how much the residual energy would rise if the mode were dropped.
    """
    size, count = len(exponents), len(target)
    enough = 0.0
    for j in range(size):
        enough += CONVERGED * noise[j]
    regularisation = 1.0
    matrix, amplitudes, rss = _linearise(target, exponents, amplitudes, noise, regularisation)
    for _ in range(_MOST_STEPS):
        slopes, promised = solve_part(matrix, 2 * size, size, 2 * size)
        if not promised > enough:
            break
        moved, carried = _take_step(exponents, amplitudes, slopes, count)
        relaxed = max(regularisation / 10, 1.0)
        trial, fitted, left = _linearise(target, moved, carried, noise, relaxed)
        if left < rss:
            matrix, exponents, amplitudes, rss, regularisation = trial, moved, fitted, left, relaxed
        else:
            regularisation = max(30 * regularisation, promised * CONVERGED / enough)
            matrix, amplitudes, rss = _linearise(
                target, exponents, amplitudes, noise, regularisation
            )
    if regularisation > 1:
        matrix, amplitudes, rss = _linearise(target, exponents, amplitudes, noise, 1.0)

    of_amplitudes, of_slopes, shared = covariances(matrix, size)
    variances, supports = np.empty(size), np.empty(size)
    for j in range(size):
        power = squared_modulus(amplitudes[j])
        is_known = of_amplitudes[j] > 0 and of_slopes[j] > 0 and power > 0
        variances[j] = of_slopes[j] / (power * count * count) if is_known else math.inf
        with_pole_fixed = of_amplitudes[j] - squared_modulus(shared[j]) / of_slopes[j]
        supports[j] = power / with_pole_fixed if is_known and with_pole_fixed > 0 else 0.0
    return exponents, amplitudes, variances, supports


@kernel
def _linearise(
    target: Complexes,
    exponents: Complexes,
    amplitudes: Complexes,
    noise: Floats,
    regularisation: float,
) -> tuple[Floats, Complexes, float]:
    """Return the factorised normal equations, the best amplitudes, and the residual energy.

    The equations are for a Gauss-Newton step in fitting the modes to `target`. They include a
    penalty: moving a pole by about its line width costs `regularisation` noise variances. The
    amplitudes are solved as corrections to the given ones, which preserves precision.
    """
    size, count = len(exponents), len(target)
    width = row_length(2 * size)
    residual = add_waves(target, -1.0, exponents, amplitudes)
    with_waves, with_slopes = correlate(residual, _poles(exponents))
    matrix = planes(2 * size * width)
    fill_gram(matrix, exponents, count)
    for j in range(size):
        put(matrix, j * width + 2 * size, with_waves[j])
        put(matrix, (size + j) * width + 2 * size, with_slopes[j])
        farthest = squared_modulus(amplitudes[j]) * (_reach(exponents[j], count) * count) ** 2
        matrix[0, (size + j) * (width + 1)] += regularisation * noise[j] / max(farthest, 1e-200)
    factorise(matrix, 2 * size)
    fitted, gain = solve_part(matrix, 2 * size, 0, size)
    for j in range(size):
        fitted[j] += amplitudes[j]
    return matrix, fitted, max(energy(residual) - gain, 1e-9 * gain)


@kernel
def _take_step(
    exponents: Complexes, amplitudes: Complexes, slopes: Complexes, count: int
) -> tuple[Complexes, Complexes]:
    """Apply one Gauss-Newton step to the modes, and return their new exponents and amplitudes.

    An exponent is the logarithm of a pole. Each amplitude is adjusted so that its mode keeps about
    the same value at the time where the mode's energy is centred.
    """
    moved, carried = np.empty((2, len(exponents)), np.complex128)
    for j in range(len(exponents)):
        s = exponents[j]
        step = slopes[j] * inverse(amplitudes[j] * count) if amplitudes[j] else 0j
        step *= min(1.0, _reach(s, count) / (abs(step) + 1e-300))
        new = complex(min(max((s + step).real, -_MOST_NEPERS), _MOST_NEPERS), (s + step).imag)
        lasts = min((count - 1) / 2, 0.5 / (abs(s.real) + 1e-300))
        before, after = origin(s, count), origin(new, count)
        anchor = before - lasts if before else lasts  # The wave's energy is centred near here.
        change = s * (anchor - before) - new * (anchor - after)
        moved[j], carried[j] = (
            new,
            amplitudes[j] * cmath.exp(complex(min(change.real, 1.0), change.imag)),
        )
    return moved, carried


@kernel
def overlaps(a: Complexes, b: Complexes, count: int) -> Floats:
    """Return the approximate squared correlation of each mode in `a` with each mode in `b`.

    This is the fraction of one mode's energy that the other could explain in `count` samples.
    """
    shares = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            width_a, width_b = max(abs(a[i].real), 1 / count), max(abs(b[j].real), 1 / count)
            apart = a[i].imag - b[j].imag
            apart -= 2 * math.pi * np.rint(apart / (2 * math.pi))
            shares[i, j] = 4 * width_a * width_b / ((width_a + width_b) ** 2 + apart**2)
    return shares


@lean_kernel
def _reach(exponent: complex, count: int) -> float:
    """Return how far one step of the fit may move `exponent`, the logarithm of a pole.

    The limit is about the mode's line width in `count` samples.
    """
    return math.pi / count + min(abs(exponent.real), 1.0) / 2


@kernel
def _poles(exponents: Complexes) -> Complexes:
    poles = np.empty(len(exponents), np.complex128)
    for j in range(len(exponents)):
        poles[j] = cmath.exp(exponents[j])
    return poles
