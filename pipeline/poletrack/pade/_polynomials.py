"""Arithmetic on polynomials, whose coefficients are stored highest power first.

High powers of a point z outside the unit circle overflow. Such an *outer* point is therefore
*folded*: it is replaced by 1/z, and used with the reversed polynomial or the reversed samples.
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
    """Say whether ``abs(z) > 1``, agreeing with numpy's `abs` even within rounding error of 1."""
    squared = squared_modulus(z)
    return squared > 1 if abs(squared - 1) > 1e-14 else abs(z) > 1


@kernel
def fold(z: complex) -> complex:
    """Return 1/z if `z` is outside the unit circle, and `z` otherwise."""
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
    """Return the first `count` terms of the convolution ``result[i] = sum_k a[k] b[i - k]``."""
    margin = 2 * WIDTH
    delayed, result = planes(count + 2 * margin), padded(count + margin)
    for i in range(min(len(b), count)):
        put(delayed, margin + i, b[i])
    for i in range(0, count, margin):
        low = high = spread(0j)  # Two independent sums keep the processor's pipeline full.
        for k in range(min(i + margin, len(a))):
            low = multiply_add(load(delayed, margin + i - k), a[k], low)
            high = multiply_add(load(delayed, margin + i - k + WIDTH), a[k], high)
        store(result, i, low)
        store(result, i + WIDTH, high)
    return result[:count]


@kernel
def horner(polynomial: Complexes, points: Complexes, slopes: Complexes) -> None:
    """Evaluate a polynomial by Horner's rule, overwriting `points` with its values.

    The derivatives are written to `slopes`. Both arrays need the spare room that `padded` gives.
    """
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
    """Return a polynomial's value and derivative for each of the points `z`.

    Where |z| <= 1, the polynomial `inside` is evaluated at z. Elsewhere, the polynomial `outside`
    is evaluated at 1/z.
    """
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
