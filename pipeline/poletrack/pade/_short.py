"""A Padé solver for short series, which compiled kernels can call.

The search for modes calls it many times in each window, on the window's sub-bands. It has no Newton
refinement and no dense fallback, because its poles are only starting values for a least-squares
fit.
"""

import cmath
import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    add_inverses,
    exponential,
    inverse,
    kernel,
    lean_kernel,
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
from poletrack.pade._roots import FINE_LAST_STEP, LAST_STEP, find_roots, nearest_distances
from poletrack.pade._vandermonde import find_amplitudes

_MAX_SWEEPS = 40
_DITHER = 1e-6
"""The size of the noise, relative to the samples' RMS, that is added when a vanishing Hankel minor
makes the recurrence for J_n break down.
"""


@kernel
def solve_short(samples: Complexes, poles: Complexes, amplitudes: Complexes) -> None:
    """Write the n poles of 2n samples to `poles`, and their amplitudes to `amplitudes`.

    An amplitude is the value of its pole's term at the first sample, or at the last sample if the
    pole is outside the unit circle. Pass an empty `amplitudes` to skip computing them.
    """
    solved, c, d = _sound_matrix(samples)
    q = characteristic_polynomial(c, d)
    roots = _roots(q)
    residues = find_amplitudes(solved, q, roots) if len(amplitudes) else amplitudes
    for j in range(len(roots)):
        poles[j] = roots[j]
    for j in range(len(residues)):
        amplitudes[j] = residues[j]


@kernel
def nearest_pole_tests(samples: Complexes, targets: Complexes, tests: Floats) -> None:
    """Write to ``tests[j]`` the doublet distance and instability of the pole near ``targets[j]``.

    The doublet distance is the distance to the nearest zero. The instability is how far the pole
    moves when an eighth of the samples is removed. Each target in turn gets the nearest Padé pole
    that is still free.
    """
    if len(targets) == 1:
        q, numerator, head, tail = _tested_polynomials(samples)
        pole, n = _nearest_root(q, targets[0]), len(q) - 1
        tests[0, 0] = n * _distance_to_root(numerator, pole)
        tests[0, 1] = n * max(_distance_to_root(head, pole), _distance_to_root(tail, pole))
        return
    poles, distances, instabilities = short_pole_tests(samples)
    which = np.empty(len(targets), np.int64)
    match_poles(poles, targets, which)
    for j in range(len(targets)):
        tests[j, 0], tests[j, 1] = distances[which[j]], instabilities[which[j]]


@kernel
def short_pole_tests(samples: Complexes) -> tuple[Complexes, Floats, Floats]:
    """Return all the poles of a short series, their doublet distances and their instabilities.

    The doublet distance is the distance to the nearest zero. The instability is how far the pole
    moves when an eighth of the samples is removed.
    """
    q, numerator, head, tail = _tested_polynomials(samples)
    poles, n = _roots(q), len(q) - 1
    distances = nearest_distances(poles, _roots(numerator))
    instabilities = nearest_distances(poles, _roots(head))
    from_tail = nearest_distances(poles, _roots(tail))
    for j in range(n):
        distances[j], instabilities[j] = n * distances[j], n * max(instabilities[j], from_tail[j])
    return poles, distances, instabilities


@kernel
def _tested_polynomials(samples: Complexes) -> tuple[Complexes, Complexes, Complexes, Complexes]:
    """Return the four Padé polynomials whose roots are compared to tell signal poles from noise.

    They are the denominator Q_n, the numerator, the denominator for the samples without their last
    eighth, and the denominator for the samples without their first eighth.
    """
    n = len(samples) // 2
    solved, c, d = _sound_matrix(samples[: 2 * n])
    q, kept = characteristic_polynomial(c, d), n - max(1, round(n / 8))
    head = characteristic_polynomial(c[:kept], d[:kept])
    _, c, d = _sound_matrix(solved[2 * (n - kept) :])
    return q, convolve(q, solved, n), head, characteristic_polynomial(c, d)


@kernel
def _distance_to_root(polynomial: Complexes, z: complex) -> float:
    squared = squared_modulus(_nearest_root(polynomial, z) - z)
    return math.sqrt(squared) if squared < math.inf else math.inf


@kernel
def _nearest_root(polynomial: Complexes, z: complex) -> complex:
    """Return the root of `polynomial` that is nearest to `z`.

    Newton's method finds the root if Kantorovich's condition guarantees convergence from `z`.
    Otherwise all the roots are computed, and the nearest is chosen.
    """
    step, slope = _newton_step(polynomial, z)
    reach = 2 * math.sqrt(squared_modulus(step))
    radius, size, rise, curvature = math.sqrt(squared_modulus(z)) + reach, 0.0, 0.0, 0.0
    for k in range(len(polynomial)):
        curvature, rise = curvature * radius + 2 * rise, rise * radius + size
        size = size * radius + abs(polynomial[k].real) + abs(polynomial[k].imag)
    if (curvature * reach) ** 2 < squared_modulus(slope):
        for _ in range(_MAX_SWEEPS):
            z -= step
            if squared_modulus(step) < FINE_LAST_STEP**2:
                break
            step = _newton_step(polynomial, z)[0]
        return z
    nearest = complex(math.inf, 0)
    for root in _roots(polynomial):
        nearest = root if squared_modulus(root - z) < squared_modulus(nearest - z) else nearest
    return nearest


@lean_kernel
def _newton_step(polynomial: Complexes, z: complex) -> tuple[complex, complex]:
    """Return Newton's step ``p(z) / p'(z)`` and the derivative ``p'(z)`` of the polynomial p."""
    value = slope = 0j
    for k in range(len(polynomial)):
        value, slope = value * z + polynomial[k], slope * z + value
    return value * inverse(slope), slope


@kernel
def _roots(polynomial: Complexes) -> Complexes:
    """Return the roots of a polynomial, by the Ehrlich-Aberth iteration.

    If the degree is at most `WIDTH`, all the roots take their steps at once, each in its own SIMD
    lane. Higher degrees are passed to `find_roots`.
    """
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
    """Write to ``which[j]`` the index of the pole that is matched with ``targets[j]``.

    Each target in turn gets the nearest pole that no earlier target has taken. Poles are used again
    only when all have been taken.
    """
    for j in range(len(targets)):
        least, which[j] = math.inf, 0
        for i in range(len(poles)):
            distance = squared_modulus(poles[i] - targets[j])
            for earlier in range(j if distance < least else 0):
                distance += 1e6 * (which[earlier] == i)
            if distance < least:
                least, which[j] = distance, i


@kernel
def _sound_matrix(samples: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """Return the samples, and ``c`` and ``d`` of their matrix J_n.

    If J_n breaks down, faint noise is added to the samples, and all three results include it.
    """
    c, d = jacobi_matrix(samples)
    if not is_sound(c):
        size = _DITHER * math.sqrt(energy(samples) / len(samples)) or 1.0
        dithered = np.empty(len(samples), np.complex128)
        for k in range(len(samples)):
            dithered[k] = samples[k] + size * cmath.exp(1j * k**3)
        samples = dithered
        c, d = jacobi_matrix(samples)
    return samples, c, d
