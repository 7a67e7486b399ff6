"""All the roots of a polynomial in O(n^2) time, by the Ehrlich-Aberth iteration.

The sources are Ehrlich (1967) and Aberth (1973). A *sweep* takes one step for each root that has
not yet converged.
"""

import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    Indices,
    add_inverses,
    inverse,
    kernel,
    load,
    padded,
    spread,
    squared_modulus,
    store,
    subtract,
)
from poletrack.pade._polynomials import energy, evaluate, is_outer, reverse

LAST_STEP = 3e-5
"""The step length, in units of 1/n, below which a root counts as converged. Convergence is cubic,
so the remaining error is about as large as the error that the matrix J_n already has.
"""
FINE_LAST_STEP = 1e-8
"""A stricter convergence threshold on the step, in units of 1/n. It leaves only rounding error."""

_MAX_SWEEPS = 100
_PAIRED_SWEEPS = 5
_ROUNDING = 2.0**-53


@kernel
def find_roots(polynomial: Complexes, last_step: float) -> Complexes:
    """Return the roots of a polynomial whose leading coefficient is not zero.

    A root has converged once its step is shorter than ``last_step / n``, where n is the degree. If
    the coefficients are real, the first iterations save time by moving only half of the roots and
    taking the other half as their conjugates. Pairs that have not converged by then move
    independently, because such a pair may turn out to be two roots on the real axis.
    """
    n = len(polynomial) - 1
    backward = reverse(polynomial)
    roots = _ring(n)
    noise_floor = _ROUNDING**2 * energy(polynomial)
    is_real = n > 2 * WIDTH
    for k in range(n + 1):
        is_real &= polynomial[k].imag == 0
    paired_sweeps = _PAIRED_SWEEPS if is_real else 0

    unsettled = _scattered((n + 1) // 2 if is_real else n)
    for sweep in range(_MAX_SWEEPS):
        paired = sweep < paired_sweeps
        unsettled = _sweep(polynomial, backward, roots, unsettled, paired, last_step, noise_floor)
        if sweep + 1 == paired_sweeps:
            unsettled = _free_pairs(roots, unsettled)
        if len(unsettled) == 0:
            break
    return roots


@kernel
def _sweep(
    polynomial: Complexes,
    backward: Complexes,
    roots: Complexes,
    unsettled: Indices,
    paired: bool,
    last_step: float,
    noise_floor: float,
) -> Indices:
    """Take one Ehrlich-Aberth step for each `unsettled` root, and return those not yet converged.

    A root also counts as converged once the polynomial's squared modulus there is below
    `noise_floor`, because further steps would be only rounding error. If `paired` is true, root
    n-1-i is kept as the conjugate of root i.
    """
    n, count = len(roots), len(unsettled)
    z, repulsion = padded(count), padded(0)
    for j in range(count):
        z[j] = roots[unsettled[j]]
    values, slopes = evaluate(polynomial, backward, z[:count])

    left = 0
    for j in range(count):
        if j % WIDTH == 0:
            sum_inverse_distances(z[j:], roots, repulsion)
        slope = slopes[j]
        # Outside the unit circle, p(z) = z^n r(u) for u = 1/z and the reversed polynomial r. So
        # p'/p = u (n - u r'/r).
        if is_outer(z[j]):
            u = inverse(z[j])
            slope = u * (n * values[j] - u * slope)
        step = aberth_step(values[j], slope, repulsion[j % WIDTH])
        i = unsettled[j]
        roots[i] -= step
        moving = squared_modulus(step) * n * n > last_step**2 * max(1, squared_modulus(z[j]))
        moving &= squared_modulus(values[j]) > noise_floor
        if paired:
            roots[n - 1 - i] = roots[i].conjugate()
            moving |= abs(roots[i].imag) * n < 0.1
        unsettled[left] = i
        left += moving
    return unsettled[:left]


@kernel
def aberth_step(value: complex, slope: complex, repulsion: complex) -> complex:
    """Return the Ehrlich-Aberth step for one root of a polynomial p, or 0 if it is not finite.

    This is Newton's step for p with its other roots divided out: ``p / (p' - p * repulsion)``,
    where ``repulsion = sum_{i != j} 1 / (z_j - z_i)``.
    """
    step = value * inverse(slope - value * repulsion)
    return step if squared_modulus(step) < np.inf else 0j


@kernel
def sum_inverse_distances(z: Complexes, others: Complexes, sums: Complexes) -> None:
    """Set ``sums[j] = sum_i 1 / (z[j] - others[i])`` for j < WIDTH, skipping any term 1/0."""
    lanes, total = load(z, 0), spread(0j)
    for i in range(len(others) // 2):
        even, odd = subtract(lanes, others[2 * i]), subtract(lanes, others[2 * i + 1])
        total = add_inverses(even, odd, total)
    if len(others) % 2:
        total = add_inverses(subtract(lanes, others[-1]), 0j, total)
    store(sums, 0, total)


@kernel
def nearest_distances(points: Complexes, roots: Complexes) -> Floats:
    """Return the distance from each of the `points` to the nearest of the `roots`."""
    x, y, least = np.empty(len(points)), np.empty(len(points)), np.empty(len(points))
    for j in range(len(points)):
        x[j], y[j], least[j] = points[j].real, points[j].imag, math.inf
    for root in roots:
        for j in range(len(points)):
            squared = (x[j] - root.real) ** 2 + (y[j] - root.imag) ** 2
            least[j] = squared if squared < least[j] else least[j]
    for j in range(len(points)):
        least[j] = math.sqrt(least[j])
    return least


@kernel
def _ring(n: int) -> Complexes:
    """Return `n` starting points for the roots. Point n-1-j is close to the conjugate of point j.

    The points lie near the unit circle, as the poles of noise do. Their radii alternate and their
    angles are slightly asymmetric, because the iteration cannot break an exact symmetry.
    """
    points = np.empty(n, np.complex128)
    angle = math.pi / (n + 0.3)
    point = complex(math.cos(angle), math.sin(angle))
    turn = point * point
    for j in range(n):
        points[j] = point * (1 + (0.5 if min(j, n - 1 - j) % 2 else -0.5) / (n + 1))
        point *= turn
    return points


@kernel
def _scattered(count: int) -> Indices:
    """Return the order 0, 4, 8, ..., 1, 5, 9, ... in which to update `count` roots.

    A root converges sooner if its neighbours have been updated earlier in the same pass over the
    roots.
    """
    order = np.empty(count, np.int64)
    i = 0
    for first in range(4):
        for j in range(first, count, 4):
            order[i] = j
            i += 1
    return order


@kernel
def _free_pairs(roots: Complexes, unsettled: Indices) -> Indices:
    """Return the indices of the `unsettled` roots and of their conjugates.

    Each conjugate is moved slightly outwards in `roots`, which breaks the symmetry of its pair.
    """
    n = len(roots)
    both = np.empty(2 * len(unsettled), np.int64)
    count = 0
    for i in unsettled:
        both[count] = i
        count += 1
        if n - 1 - i != i:
            roots[n - 1 - i] *= 1 + 0.3 / n
            both[count] = n - 1 - i
            count += 1
    return both[:count]
