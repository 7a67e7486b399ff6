"""All the roots of a polynomial in O(n^2), by the Ehrlich-Aberth iteration."""

import math

import numpy as np

from poletrack._jit import kernel
from poletrack.pade._lanes import (
    WIDTH,
    Complexes,
    inverse,
    invert_add,
    load,
    padded,
    spread,
    squared_modulus,
    store,
    subtract,
)
from poletrack.pade._polynomials import energy, evaluate, is_outer, reverse

_MAX_SWEEPS = 100
# In units of 1/n. Convergence is cubic, so a step this short leaves only rounding error.
_LAST_STEP = 1e-5
_ROUNDING = 2.0**-53


@kernel
def find_roots(polynomial: Complexes) -> Complexes:
    """The roots of a polynomial whose first coefficient is not zero.

    Each sweep moves every unsettled root by ``-1 / (p'/p - sum_{i != j} 1 / (z_j - z_i))``.
    """
    n = len(polynomial) - 1
    backward = reverse(polynomial)
    noise_floor = _ROUNDING**2 * energy(polynomial)
    roots = _ring(n)
    z, repulsion = padded(n), padded(0)
    unsettled = np.empty(n, np.int64)
    for j in range(n):
        unsettled[j] = j

    count = n
    for _ in range(_MAX_SWEEPS):
        for j in range(count):
            z[j] = roots[unsettled[j]]
        values, slopes = evaluate(polynomial, backward, z[:count])
        left = 0
        for j in range(count):
            if j % WIDTH == 0:
                sum_inverse_distances(z[j:], roots, repulsion)
            step = aberth_step(z[j], values[j], slopes[j], repulsion[j % WIDTH], n)
            roots[unsettled[j]] -= step
            moving = squared_modulus(step) * n * n > _LAST_STEP**2 * max(1, squared_modulus(z[j]))
            unsettled[left] = unsettled[j]
            left += moving and squared_modulus(values[j]) > noise_floor
        count = left
        if count == 0:
            break
    return roots


@kernel
def aberth_step(z: complex, value: complex, slope: complex, repulsion: complex, n: int) -> complex:
    """``p / (p' - p * repulsion)`` from what `evaluate` gives, or 0 if that is not finite.

    Outside the circle, ``p(z) = z^n r(u)`` with ``u = 1/z``, so ``p'/p = u (n - u r'/r)``.
    """
    if is_outer(z):
        u = inverse(z)
        slope = u * (n * value - u * slope)
    step = value * inverse(slope - value * repulsion)
    return step if squared_modulus(step) < np.inf else 0j


@kernel
def sum_inverse_distances(z: Complexes, others: Complexes, sums: Complexes) -> None:
    """``sums[j] = sum_i 1 / (z[j] - others[i])`` for j < WIDTH, without the terms 1/0."""
    lanes, total = load(z, 0), spread(0j)
    for i in range(len(others)):
        total = invert_add(subtract(lanes, others[i]), total)
    store(sums, 0, total)


@kernel
def _ring(n: int) -> Complexes:
    """Starting points. Noise puts its poles near the roots of unity.

    The ring is turned and roughened, because the iteration cannot break a symmetry.
    """
    points = np.empty(n, np.complex128)
    spacing = 2 * math.pi / max(n, 1)
    turn = complex(math.cos(spacing), math.sin(spacing))
    point = complex(math.cos(0.3 * spacing), math.sin(0.3 * spacing))
    for j in range(n):
        points[j] = point * (1 + (0.5 if j % 2 else -0.5) / (n + 1))
        point *= turn
    return points
