"""The root of a polynomial that is nearest to a pole, in O(n).

The zeros of an approximant, and the poles of a shorter window, are spread much as its own poles
are. So the few poles round one pole start a local Aberth iteration, and the far poles stand in
for the far roots.
"""

import math

import numpy as np

from poletrack._jit import kernel
from poletrack._lanes import (
    WIDTH,
    Complexes,
    Floats,
    Indices,
    inverse,
    padded,
    squared_modulus,
)
from poletrack.pade._polynomials import horner
from poletrack.pade._roots import LAST_STEP, aberth_step, find_roots, sum_inverse_distances

_MAX_STEPS = 20
_MAX_NODES = 128
_NONE_MISSED = 0.03


@kernel
def neighbourhoods(poles: Complexes, which: Indices) -> tuple[Complexes, Complexes]:
    """For each chosen pole, the WIDTH nearest (itself first) and the repulsion of the rest."""
    starts = np.empty((len(which), WIDTH), np.complex128)
    backgrounds = np.empty(len(which), np.complex128)
    gaps = np.empty(WIDTH, np.float64)
    for j in range(len(which)):
        centre, near, background = poles[which[j]], starts[j], 0j
        for slot in range(WIDTH):
            near[slot], gaps[slot] = centre, np.inf
        for pole in poles:
            gap = squared_modulus(centre - pole)
            background += _repulsion(centre, pole)
            if gap < gaps[-1]:
                slot = WIDTH - 1
                while slot > 0 and gap < gaps[slot - 1]:
                    near[slot], gaps[slot] = near[slot - 1], gaps[slot - 1]
                    slot -= 1
                near[slot], gaps[slot] = pole, gap
        for pole in near:
            background -= _repulsion(centre, pole)
        backgrounds[j] = background
    return starts, backgrounds


@kernel
def nearest_distances(polynomial: Complexes, starts: Complexes, backgrounds: Complexes) -> Floats:
    """The distance from each ``starts[j, 0]`` to the nearest root, or to 0 if there is no root.

    All the roots are found only if that is cheaper, or if a local search fails.
    """
    degree = len(polynomial) - 1
    distances = np.empty(len(starts), np.float64)
    roots = padded(0)[: 1 if degree < 1 else 0]
    search_locally = degree >= 2 * WIDTH and 5 * len(starts) < degree
    for j in range(len(starts)):
        distances[j] = _search(polynomial, starts[j], backgrounds[j]) if search_locally else np.nan
        if math.isnan(distances[j]):
            if len(roots) == 0:
                roots = find_roots(polynomial, LAST_STEP)
            centre = starts[j, 0]
            distances[j] = abs(roots[_nearest(roots, centre)] - centre)
    return distances


@kernel
def _search(polynomial: Complexes, starts: Complexes, background: complex) -> float:
    """The distance from ``starts[0]`` to the nearest root, or NaN if it cannot be confirmed."""
    n, centre = len(polynomial) - 1, starts[0]
    z, values, slopes, repulsion = padded(0), padded(0), padded(0), padded(0)
    for j in range(WIDTH):
        z[j] = starts[j]
    node_count = WIDTH
    for _ in range(_MAX_STEPS):
        for j in range(WIDTH):
            values[j] = z[j]
        horner(polynomial, values, slopes)
        sum_inverse_distances(z, z, repulsion)
        for j in range(WIDTH):
            z[j] -= aberth_step(values[j], slopes[j], repulsion[j] + background)
        best = _nearest(z, centre)
        # Far outside the unit circle the powers overflow, and nothing counts as settled.
        residual, slope = squared_modulus(values[best]), squared_modulus(slopes[best])
        if not residual * n * n < LAST_STEP**2 * slope < np.inf:
            continue
        radius = z[best] - centre
        if abs(radius) * n < LAST_STEP:
            return abs(radius)
        missed, hint = _count_missed(polynomial, centre, radius, z, node_count)
        if missed < _NONE_MISSED:
            return abs(radius)
        # Either a root is missing, or many lie just outside the circle and blur the count.
        if missed > 0.5:
            z[_farthest(z, centre)] = hint
        node_count *= 2
        if node_count > _MAX_NODES:
            break
    return np.nan


@kernel
def _count_missed(
    polynomial: Complexes, centre: complex, radius: complex, found: Complexes, node_count: int
) -> tuple[float, complex]:
    """How many roots besides `found` lie in the circle through ``centre + radius``, and near where.

    By the argument principle, that is the mean of ``(w - centre) (p'/p - sum_i 1 / (w - found_i))``
    over the circle. From M nodes w, a root outside it adds about ``(radius / distance)^M``.
    """
    w, values, slopes, repulsion = padded(0), padded(0), padded(0), padded(0)
    half_turn = complex(math.cos(math.pi / node_count), math.sin(math.pi / node_count))
    turn = half_turn * half_turn
    spoke = radius * half_turn  # No node may meet the root that is on the circle.
    total, strongest, hint = 0j, 0.0, centre
    for _ in range(node_count // WIDTH):
        for j in range(WIDTH):
            w[j] = values[j] = centre + spoke
            spoke *= turn
        horner(polynomial, values, slopes)
        sum_inverse_distances(w, found, repulsion)
        for j in range(WIDTH):
            pull = (w[j] - centre) * (slopes[j] * inverse(values[j]) - repulsion[j])
            total += pull
            if pull.real > strongest:
                strongest, hint = pull.real, w[j]
    return abs(total) / node_count, hint


@kernel
def _farthest(points: Complexes, centre: complex) -> int:
    worst = 0
    for i in range(len(points)):
        if squared_modulus(points[i] - centre) > squared_modulus(points[worst] - centre):
            worst = i
    return worst


@kernel
def _nearest(points: Complexes, centre: complex) -> int:
    best, least = 0, np.inf
    for i in range(len(points)):
        gap = squared_modulus(points[i] - centre)
        if gap < least:
            best, least = i, gap
    return best


@kernel
def _repulsion(z: complex, other: complex) -> complex:
    return inverse(z - other) if z != other else 0j
