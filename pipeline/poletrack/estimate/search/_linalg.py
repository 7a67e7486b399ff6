"""Cholesky factorisation, for systems so small that LAPACK's overhead would dominate."""

import math

from poletrack._numba import Floats, lean_kernel
from poletrack.estimate.search._records import Out

_ROUNDING = 2.0**-43
"""A row counts as linearly dependent if its pivot is below this fraction of its diagonal entry."""


@lean_kernel
def cholesky(
    gram: Floats, factor: Out[Floats], size: int, unregularised: int, regularisation: float
) -> None:
    """Write the Cholesky factor L of ``gram = L L^T`` into `factor`.

    The diagonal holds the reciprocals of L's diagonal, or 0 for a linearly dependent row. The first
    `unregularised` unknowns are eliminated exactly. The diagonal of the remaining Schur complement
    is multiplied by ``1 + regularisation``, which is Levenberg-Marquardt damping applied to
    variable projection.
    """
    for i in range(size):
        row = factor[i]
        pivot = complement = gram[i, i]
        for j in range(i):
            value, earlier = gram[i, j], factor[j]
            for k in range(j):
                value -= row[k] * earlier[k]
            row[j] = value = value * earlier[j]
            pivot -= value * value
            if j < unregularised:
                complement = pivot
        if i >= unregularised:
            pivot += regularisation * complement
        row[i] = 1 / math.sqrt(pivot) if pivot > _ROUNDING * abs(gram[i, i]) else 0.0


@lean_kernel
def forward(factor: Floats, x: Out[Floats]) -> float:
    """Overwrite `x` with ``L^-1 x``, and return its squared norm, which is ``x^T gram^-1 x``.

    `factor` holds L, the Cholesky factor of gram, as `cholesky` writes it.
    """
    energy, first = 0.0, 0
    while first < len(x) and x[first] == 0:
        first += 1
    for i in range(first, len(x)):
        value = x[i]
        for k in range(first, i):
            value -= factor[i, k] * x[k]
        x[i] = value * factor[i, i]
        energy += x[i] * x[i]
    return energy


@lean_kernel
def backward(factor: Floats, x: Out[Floats]) -> None:
    """Overwrite `x` with ``L^-T x``, where `factor` holds L as `cholesky` writes it."""
    for i in range(len(x) - 1, -1, -1):
        value = x[i] * factor[i, i]
        for k in range(i + 1, len(x)):
            value -= factor[k, i] * x[k] * factor[i, i]
        x[i] = value
