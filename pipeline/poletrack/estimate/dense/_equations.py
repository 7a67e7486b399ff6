"""The normal equations for fitting many damped exponentials, in closed form, and their solution.

A mode with the exponent s has the *wave* ``w(k) = exp(s (k - o))``, where the origin o is the end
of the window at which the wave is largest. The mode's amplitude multiplies w. A small change of s
adds a multiple of the *slope* ``t w``, with ``t = (k - o) / N``. The model is analytic in both, so
the unknowns are complex: first the K amplitudes, and then the K coefficients of the slopes.

A matrix is stored as *planes*: one array of real parts and one of imaginary parts, in row-major
order, with rows of `row_length` entries. Only the upper triangle is used, and the right-hand side
is the column after the last. These kernels avoid BLAS, whose rounding depends on the number of
threads, because the results must be reproducible.
"""

import cmath
import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    add,
    get,
    inverse,
    kernel,
    lean_kernel,
    load,
    multiply,
    multiply_add,
    planes,
    put,
    spread,
    squared_modulus,
    store,
    times_parts,
    total,
)
from poletrack.estimate.search import geometric_moments
from poletrack.pade import evaluate, is_outer, reverse

_STRIDE = 2 * WIDTH
"""The number of columns that are processed at once: two SIMD vectors. Two independent sums hide the
latency of each multiply-add."""

_DEPENDENT = 2.0**-42
"""An unknown counts as linearly dependent, and is not changed, if its Cholesky pivot falls to this
fraction of its diagonal entry."""


@lean_kernel
def row_length(size: int) -> int:
    return (size // _STRIDE + 1) * _STRIDE


@lean_kernel
def origin(exponent: complex, count: int) -> int:
    """Return the sample index that a mode's amplitude refers to: the last if it grows, else 0."""
    return count - 1 if is_outer(cmath.exp(exponent)) else 0


def norms(exponents: Complexes, count: int) -> Floats:
    """Return the energy in `count` samples of each exponential, scaled to a peak magnitude of 1."""
    decay = -2 * np.maximum(abs(exponents.real), 1e-300)
    return np.expm1(decay * count) / np.expm1(decay)


@kernel
def correlate(series: Complexes, poles: Complexes) -> tuple[Complexes, Complexes]:
    """Correlate `series` with each pole's exponential w, and with its derivative ``t w``.

    Return the sums of ``conj(w) series`` and of ``t conj(w) series``. The time t is in window
    lengths, from the end of the window at which w is largest.
    """
    points = np.empty(len(poles), np.complex128)
    for j in range(len(poles)):
        points[j] = poles[j].conjugate()
    values, slopes = evaluate(reverse(series), series, points)
    for j in range(len(poles)):
        z = points[j]
        slopes[j] *= (-inverse(z) if is_outer(z) else z) * (1 / len(series))
    return values, slopes


@kernel
def fill_gram(matrix: Floats, exponents: Complexes, count: int) -> None:
    """Write the inner products of the modes' waveforms and their derivatives to `matrix`.

    A mode's waveform is an exponential w over N = `count` samples. Its derivative with respect to
    the exponent is proportional to ``t w``, where t is the time in window lengths.

    The sums over the samples have closed forms. For two modes with the waveforms w and w' and the
    times t and t', ``f = conj(w) w'`` is a geometric series. Let q be its ratio, let ``d = 1/N``,
    and let ``[g]`` be the value of g at sample 0 minus its value at sample N. Then::

        (1 - q) sum f      = [f]
        (1 - q) sum t f    = [t f] + d q sum f
        (1 - q) sum t t' f = [t t' f] + d q (sum t f + sum t' f + d sum f)
    """
    size, d = len(exponents), 1 / count
    width = row_length(2 * size)
    poles, first, beyond = np.empty((3, size), np.complex128)
    starts = np.empty(size)  # The values of t at the first sample.
    for j in range(size):
        s, o = exponents[j], origin(exponents[j], count)
        poles[j], first[j], beyond[j] = cmath.exp(s), _wave(s * -o), _wave(s * (count - o))
        starts[j] = -o * d
    for i in range(size):
        for j in range(i, size):
            q, t, u = poles[i].conjugate() * poles[j], starts[i], starts[j]
            if squared_modulus(1 - q) * count * count < 4:
                plain, by_t, by_u, by_both = _close_pair(exponents[i], exponents[j], t, u, count)
            else:
                head, tail = first[i].conjugate() * first[j], beyond[i].conjugate() * beyond[j]
                scale = inverse(1 - q)
                plain = (head - tail) * scale
                by_t = (t * head - (t + 1) * tail + d * q * plain) * scale
                by_u = (u * head - (u + 1) * tail + d * q * plain) * scale
                ends = t * u * head - (t + 1) * (u + 1) * tail
                by_both = (ends + d * q * (by_t + by_u + d * plain)) * scale
            put(matrix, i * width + j, plain)
            put(matrix, i * width + size + j, by_u)
            put(matrix, j * width + size + i, by_t.conjugate())
            put(matrix, (size + i) * width + size + j, by_both)


@lean_kernel
def _wave(logarithm: complex) -> complex:
    """Return ``exp(logarithm)``, or 0 if it is so small that products would be slow denormals."""
    return cmath.exp(logarithm) if logarithm.real > -100 else 0j


@kernel
def _close_pair(
    a: complex, b: complex, t: float, u: float, count: int
) -> tuple[complex, complex, complex, complex]:
    """Return the four Gram matrix entries of two modes for which `fill_gram` is imprecise.

    Its closed forms divide by ``1 - q``, where q is one pole's conjugate times the other pole. This
    function is for the pairs whose q is close to 1.
    """
    s = a.conjugate() + b
    s -= 2j * math.pi * np.rint(s.imag / (2 * math.pi))
    middle = (count - 1) / 2
    sums = np.empty(3, np.complex128)
    geometric_moments((a.conjugate() * t + b * u) * count + s * middle, s * count, count, sums)
    t, u = t + middle / count, u + middle / count
    by_both = sums[2] + (t + u) * sums[1] + t * u * sums[0]
    return sums[0], sums[1] + t * sums[0], sums[1] + u * sums[0], by_both


@lean_kernel
def factorise(matrix: Floats, size: int) -> None:
    """Compute the Cholesky factorisation ``G = R^H R`` of the normal equations in place.

    G is overwritten with R, and the right-hand side g with ``R^-H g``. The diagonal stores the
    reciprocals of R's diagonal. A row that depends linearly on the earlier rows becomes 0.
    """
    width = row_length(size)
    for i in range(size):
        row, diagonal, scale = i * width, matrix[0, i * width + i], 0.0
        for column in range(i // _STRIDE * _STRIDE, width, _STRIDE):
            low, high = load(matrix, row + column), load(matrix, row + column + WIDTH)
            for above in range(0, row, width):
                factor = -get(matrix, above + i).conjugate()
                low = multiply_add(load(matrix, above + column), factor, low)
                high = multiply_add(load(matrix, above + column + WIDTH), factor, high)
            if column <= i:
                store(matrix, row + column, low)
                store(matrix, row + column + WIDTH, high)
                pivot = matrix[0, row + i]
                scale = 1 / math.sqrt(pivot) if pivot > _DEPENDENT * diagonal else 0.0
            store(matrix, row + column, multiply(low, scale))
            store(matrix, row + column + WIDTH, multiply(high, scale))
        for column in range(i // _STRIDE * _STRIDE, i):
            put(matrix, row + column, 0j)
        put(matrix, row + i, complex(scale, 0))


@kernel
def solve_part(matrix: Floats, size: int, start: int, stop: int) -> tuple[Complexes, float]:
    """Solve a factorised system for the unknowns from `start` to `stop`.

    The earlier unknowns are free to adjust, and the later ones are held fixed. Also return the
    reduction in residual energy that these unknowns give, beyond that of the earlier ones.
    """
    width, gain = row_length(size), 0.0
    solution = np.empty(stop - start, np.complex128)
    for i in range(stop - 1, start - 1, -1):
        value = get(matrix, i * width + size)
        gain += squared_modulus(value)
        for j in range(i + 1, stop):
            value -= get(matrix, i * width + j) * solution[j - start]
        solution[i - start] = value * matrix[0, i * width + i]
    return solution, gain


@kernel
def covariances(matrix: Floats, modes: int) -> tuple[Floats, Floats, Complexes]:
    """Return three arrays of entries from the inverse of the factorised normal equations.

    Each mode has two unknowns: the coefficients of its exponential w and of the derivative ``t w``.
    The arrays hold the variance of the first, the variance of the second, and their covariance, all
    per unit of noise variance.
    """
    size = 2 * modes
    width = row_length(size)
    root = planes(size * width)  # This holds R^-1. The covariances are products of its rows.
    for i in range(size - 1, -1, -1):
        row, scale = i * width, matrix[0, i * width + i]
        root[0, row + i] = 1
        for column in range(i // _STRIDE * _STRIDE, size, _STRIDE):
            low, high = load(root, row + column), load(root, row + column + WIDTH)
            for k in range(i + 1, min(column + _STRIDE, size)):
                factor = -get(matrix, row + k)
                low = multiply_add(load(root, k * width + column), factor, low)
                high = multiply_add(load(root, k * width + column + WIDTH), factor, high)
            store(root, row + column, multiply(low, scale))
            store(root, row + column + WIDTH, multiply(high, scale))

    of_amplitudes, of_slopes, shared = (
        np.empty(modes),
        np.empty(modes),
        np.empty(modes, np.complex128),
    )
    for j in range(modes):
        first = second = both = spread(0j)
        for column in range(0, size, WIDTH):
            a, b = load(root, j * width + column), load(root, (modes + j) * width + column)
            first, second = add(first, times_parts(a, a)), add(second, times_parts(b, b))
            both = multiply_add(a, times_parts(b, 1 - 1j), both)
        of_amplitudes[j] = total(first).real + total(first).imag
        of_slopes[j], shared[j] = total(second).real + total(second).imag, total(both)
    return of_amplitudes, of_slopes, shared
