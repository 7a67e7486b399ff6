"""A short series solved inside a kernel: for the sub-bands of a window, many times in each.

There is no polish and no dense fallback, because these poles only start a least-squares fit.
"""

import cmath
import math

import numpy as np

from poletrack._jit import kernel, lean_kernel
from poletrack._lanes import (
    WIDTH,
    Complexes,
    Floats,
    add_inverses,
    exponential,
    inverse,
    multiply,
    multiply_add,
    padded,
    ramp,
    spread,
    squared_modulus,
    store,
    subtract,
    times_parts,
    total,
    truncate,
)
from poletrack.pade._jacobi import characteristic_polynomial, is_sound, jacobi_matrix
from poletrack.pade._polynomials import convolve, energy
from poletrack.pade._roots import LAST_STEP, find_roots
from poletrack.pade._vandermonde import find_amplitudes

_MAX_SWEEPS = 40
_DITHER = 1e-6
"""The relative size of the noise that takes J_n past a vanishing minor."""


@kernel
def solve_short(samples: Complexes, poles: Complexes, amplitudes: Complexes) -> None:
    """Write the n poles of 2n samples, and their amplitudes as `Window` holds them."""
    solved, q = _denominator(samples)
    roots = _roots(q)
    residues = find_amplitudes(solved, q, roots)
    for j in range(len(roots)):
        poles[j], amplitudes[j] = roots[j], residues[j]


@kernel
def nearest_pole_tests(samples: Complexes, targets: Complexes, tests: Floats) -> None:
    """Write to ``tests[j]`` the two `pole_tests` of the pole that is nearest to ``targets[j]``."""
    n = len(samples) // 2
    solved, q = _denominator(samples[: 2 * n])
    poles = _roots(q)
    which = np.empty(len(targets), np.int64)
    match_poles(poles, targets, which)
    kept = 2 * (n - max(1, round(n / 8)))
    zeros = _roots(convolve(q, solved, n))
    head = _roots(_denominator(solved[:kept])[1])
    tail = _roots(_denominator(solved[2 * n - kept :])[1])
    for j in range(len(targets)):
        pole = poles[which[j]]
        tests[j, 0] = n * _distance(pole, zeros)
        tests[j, 1] = n * max(_distance(pole, head), _distance(pole, tail))


@lean_kernel
def _distance(pole: complex, others: Complexes) -> float:
    least = math.inf
    for other in others:
        least = min(least, squared_modulus(other - pole))
    return math.sqrt(least)


@kernel
def _roots(polynomial: Complexes) -> Complexes:
    """As `find_roots`. Up to `WIDTH` roots take their Aberth steps at once, each in a lane."""
    n = len(polynomial) - 1
    if n > WIDTH:
        return find_roots(polynomial, LAST_STEP)
    roots, scale = padded(0), inverse(polynomial[0])
    z = exponential(ramp(0.4j - 0.1, 0.02 + 2j * math.pi / n))
    store(roots, 0, z)
    for _ in range(_MAX_SWEEPS):
        value, slope, repulsion = spread(1 + 0j), spread(0j), spread(0j)
        for k in range(n):
            slope = multiply_add(slope, z, value)
            value = multiply_add(value, z, polynomial[k + 1] * scale)
        for k in range(0, n, 2):
            other = subtract(z, roots[k + 1]) if k + 1 < n else spread(0j)
            repulsion = add_inverses(subtract(z, roots[k]), other, repulsion)
        step = multiply(value, add_inverses(subtract(slope, multiply(value, repulsion)), 0j, 0j))
        step = truncate(step, n)
        z = subtract(z, step)
        store(roots, 0, z)
        moved = total(times_parts(step, step))
        if not (moved.real + moved.imag) * n * n > 100 * LAST_STEP**2:
            break
    return roots[:n]


@lean_kernel
def match_poles(poles: Complexes, targets: Complexes, which: np.ndarray) -> None:
    """Give each target in turn the nearest pole that is left, or the nearest if none is."""
    for j in range(len(targets)):
        least, which[j] = math.inf, 0
        for i in range(len(poles)):
            distance = squared_modulus(poles[i] - targets[j])
            for earlier in range(j):
                distance += 1e6 * (which[earlier] == i)
            if distance < least:
                least, which[j] = distance, i


@kernel
def _denominator(samples: Complexes) -> tuple[Complexes, Complexes]:
    """The samples, dithered if J_n breaks down on them as they are, and their Q_n."""
    c, d = jacobi_matrix(samples)
    if not is_sound(c):
        size = _DITHER * math.sqrt(energy(samples) / len(samples)) or 1.0
        dithered = np.empty(len(samples), np.complex128)
        for k in range(len(samples)):
            dithered[k] = samples[k] + size * cmath.exp(1j * k**3)
        samples = dithered
        c, d = jacobi_matrix(samples)
    return samples, characteristic_polynomial(c, d)
