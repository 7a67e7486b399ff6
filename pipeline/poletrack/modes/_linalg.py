"""Small dense linear algebra, for systems on which a call to LAPACK costs more than the work."""

import numpy as np

from poletrack._jit import kernel

_DEPENDENT = 1e-13
"""A row with less than this share of its energy outside the rows before it is dropped."""


@kernel
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@kernel
def extend_gram(gram: np.ndarray, rows: np.ndarray, start: int, stop: int) -> None:
    """Fill rows `start` to `stop` of the lower triangle of ``rows @ rows.T``, four at a pass."""
    for i in range(start, stop):
        x = rows[i]
        for j in range(0, i - 2, 4):
            y0, y1, y2, y3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
            s0 = s1 = s2 = s3 = 0.0
            for k in range(len(x)):
                s0 += x[k] * y0[k]
                s1 += x[k] * y1[k]
                s2 += x[k] * y2[k]
                s3 += x[k] * y3[k]
            gram[i, j], gram[i, j + 1], gram[i, j + 2], gram[i, j + 3] = s0, s1, s2, s3
        for j in range((i + 1) // 4 * 4, i + 1):
            gram[i, j] = dot(x, rows[j])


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
            value = gram[i, j]
            for k in range(min(j, pivots)):
                value -= gram[i, k] * gram[j, k]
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
