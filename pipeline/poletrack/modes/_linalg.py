"""Small dense linear algebra, for systems on which a call to LAPACK costs more than the work."""

import numpy as np

from poletrack._jit import kernel
from poletrack._simd import dots

_STRETCH = 512
_DEPENDENT = 1e-13
"""A row with less than this share of its energy outside the rows before it is dropped."""


@kernel
def dot(x: np.ndarray, y: np.ndarray) -> float:
    return dots((x,), (y,))[0]


@kernel
def extend_gram(gram: np.ndarray, rows: np.ndarray, start: int, stop: int) -> None:
    """Fill rows `start` to `stop` of the lower triangle of ``rows @ rows.T``.

    It goes by blocks of 2 by 4 entries, and by stretches of the rows that stay in the cache.
    """
    for i in range(start, stop):
        for j in range(i + 1):
            gram[i, j] = 0.0
    for begin in range(0, rows.shape[1], _STRETCH):
        end = begin + _STRETCH
        for top in range(start, stop, 2):
            low = min(top + 1, stop - 1)
            xs = (rows[top, begin:end], rows[low, begin:end])
            for j in range(0, low + 1, 4):
                b, c, d = min(j + 1, low), min(j + 2, low), min(j + 3, low)
                ys = (
                    rows[j, begin:end],
                    rows[b, begin:end],
                    rows[c, begin:end],
                    rows[d, begin:end],
                )
                block = dots(xs, ys)
                for i in range(top, low + 1):
                    for column in range(j, min(j + 4, i + 1)):
                        gram[i, column] += block[4 * (i - top) + column - j]


@kernel
def eliminate(gram: np.ndarray, start: int, stop: int, pivots: int) -> None:
    """Continue Cholesky's method in place on rows `start` to `stop`, over `pivots` columns.

    The leading block becomes its factor L, with reciprocals on the diagonal and 0 there for a
    dependent row. The block that remains becomes the Gram matrix of what the later rows hold
    outside the span of the leading ones.
    """
    for i in range(start, stop):
        energy = gram[i, i]
        for j in range(i + 1):
            done = min(j, pivots)
            value = gram[i, j] - dot(gram[i, :done], gram[j, :done])
            if j < min(i, pivots):
                gram[i, j] = value * gram[j, j]
            elif j == i and not value > _DEPENDENT * energy:
                gram[i, i] = 0.0
            else:
                gram[i, j] = 1 / np.sqrt(value) if j < pivots else value


@kernel
def solve_factored(factor: np.ndarray, x: np.ndarray) -> None:
    """Overwrite `x` with the solution of ``L L^T y = x``, for a factor from `eliminate`."""
    size = len(x)
    for i in range(size):
        value = x[i]
        for k in range(i):
            value -= factor[i, k] * x[k]
        x[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = x[i] = x[i] * factor[i, i]
        for k in range(i):
            x[k] -= factor[i, k] * value


@kernel
def invert_factor(factor: np.ndarray, size: int) -> np.ndarray:
    """Return ``L^-T``: the dot product of its rows i and j is entry (i, j) of ``(L L^T)^-1``."""
    inverse = np.zeros((size, size))
    for j in range(size):
        inverse[j, j] = factor[j, j]
        for i in range(j + 1, size):
            value = 0.0
            for k in range(j, i):
                value -= factor[i, k] * inverse[j, k]
            inverse[j, i] = value * factor[i, i]
    return inverse
