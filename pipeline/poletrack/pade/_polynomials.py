"""Arithmetic on polynomials, whose coefficients are stored highest power first.

Powers of a point outside the unit circle overflow. Such a point z is *folded* to 1/z, and meets
the reversed polynomial or the reversed samples there.
"""

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    inverse,
    kernel,
    load,
    multiply_add,
    padded,
    planes,
    put,
    spread,
    squared_modulus,
    store,
)


@kernel
def is_outer(z: complex) -> bool:
    """Whether ``abs(z) > 1``, by the same rounding as numpy's `abs` near the circle."""
    squared = squared_modulus(z)
    return squared > 1 if abs(squared - 1) > 1e-14 else abs(z) > 1


@kernel
def fold(z: complex) -> complex:
    return inverse(z) if is_outer(z) else z


@kernel
def reverse(values: Complexes) -> Complexes:
    result = np.empty(len(values), np.complex128)
    for i in range(len(values)):
        result[i] = values[len(values) - 1 - i]
    return result


@kernel
def derivative(polynomial: Complexes) -> Complexes:
    degree = len(polynomial) - 1
    result = np.empty(degree, np.complex128)
    for i in range(degree):
        result[i] = (degree - i) * polynomial[i]
    return result


@kernel
def energy(values: Complexes) -> float:
    total = 0.0
    for i in range(len(values)):
        total += squared_modulus(values[i])
    return total


@kernel
def convolve(a: Complexes, b: Complexes, count: int) -> Complexes:
    """The first `count` terms of ``result[i] = sum_k a[k] b[i - k]``."""
    margin = 2 * WIDTH
    delayed, result = planes(count + 2 * margin), padded(count + margin)
    for i in range(min(len(b), count)):
        put(delayed, margin + i, b[i])
    for i in range(0, count, margin):
        low = high = spread(0j)  # Two sums, so that neither waits for its own last step.
        for k in range(min(i + margin, len(a))):
            low = multiply_add(load(delayed, margin + i - k), a[k], low)
            high = multiply_add(load(delayed, margin + i - k + WIDTH), a[k], high)
        store(result, i, low)
        store(result, i + WIDTH, high)
    return result[:count]


@kernel
def horner(polynomial: Complexes, points: Complexes, slopes: Complexes) -> None:
    """Replace `points` by the polynomial's values there, and fill `slopes`. Both are padded."""
    for j in range(0, len(points), WIDTH):
        z = load(points, j)
        value = slope = spread(0j)
        for k in range(len(polynomial)):
            slope = multiply_add(slope, z, value)
            value = multiply_add(value, z, polynomial[k])
        store(points, j, value)
        store(slopes, j, slope)


@kernel
def evaluate(inside: Complexes, outside: Complexes, z: Complexes) -> tuple[Complexes, Complexes]:
    """Values and derivatives of `inside` at z where |z| <= 1, and of `outside` at 1/z elsewhere."""
    count = len(z)
    outer_start = count + WIDTH
    work, work_slopes = padded(2 * outer_start), padded(2 * outer_start)
    slots = np.empty(count, np.int64)
    inner_stop, outer_stop = 0, outer_start
    for j in range(count):
        outer = is_outer(z[j])
        slots[j] = outer_stop if outer else inner_stop
        work[slots[j]] = fold(z[j])
        outer_stop += outer
        inner_stop += not outer
    horner(inside, work[:inner_stop], work_slopes)
    horner(outside, work[outer_start:outer_stop], work_slopes[outer_start:])

    values, slopes = np.empty(count, np.complex128), np.empty(count, np.complex128)
    for j in range(count):
        values[j], slopes[j] = work[slots[j]], work_slopes[slots[j]]
    return values, slopes
