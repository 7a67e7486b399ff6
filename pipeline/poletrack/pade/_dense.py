"""Solvers that use dense linear algebra.

They are the methods of Perotti and Wojtylak (2018), and the fallbacks of the fast solver.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from poletrack._numba import Complexes


def tridiagonal(c: Complexes, d: Complexes) -> Complexes:
    """Return the dense matrix with the diagonal `c`, the subdiagonal ``d[1:]`` and ones above."""
    return np.diag(c) + np.diag(d[1:], -1) + np.eye(len(c), k=1) if len(c) else np.diag(c)


def eigenvalues(c: Complexes, d: Complexes) -> Complexes:
    return np.linalg.eigvals(_real_if_possible(tridiagonal(c, d))).astype(np.complex128)


def pencil_poles(samples: Complexes) -> Complexes:
    """Return the finite eigenvalues z of the Hankel matrix pencil ``s[i+j+1] - z s[i+j]``."""
    from scipy.linalg import eigvals

    hankel = sliding_window_view(_real_if_possible(samples), len(samples) // 2)
    with np.errstate(all="ignore"):
        poles = eigvals(hankel[1:], hankel[:-1])
    return poles[np.abs(poles) < 1e100].astype(np.complex128)


def noise_free_poles(samples: Complexes, most: int, tolerance: float) -> Complexes | None:
    """Return the poles of a noise-free sum of at most `most` exponentials, or None for other input.

    The rank of such a window's Hankel matrix is the number of exponentials. As in ESPRIT (Roy and
    Kailath, 1989), the poles are the eigenvalues of the operator that shifts the column space by
    one row. Only a few columns are needed to span that space. Consecutive columns prevent two poles
    from aliasing, and columns spread over the window resolve close poles. Singular values below
    `tolerance` times the largest count as zero.
    """
    n = len(samples) // 2
    lags = np.union1d(np.arange(min(most + 1, n)), np.linspace(0, n - 1, 8).astype(int))
    columns = sliding_window_view(_real_if_possible(samples), n)[:, lags]
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    rank = np.count_nonzero(strengths > tolerance * strengths[0])
    if rank > min(most, n - 1):
        return None
    shift = np.linalg.lstsq(basis[:-1, :rank], basis[1:, :rank])[0]
    return np.linalg.eigvals(shift).astype(np.complex128) if np.isfinite(shift).all() else None


def vandermonde(poles: Complexes, count: int) -> Complexes:
    """Return the Vandermonde matrix ``z_j^k`` for k < `count`, with one column for each pole.

    The column of a pole outside the unit circle is scaled to end in 1, so that it cannot overflow.
    """
    outer = np.abs(poles) > 1
    folded = np.divide(1, poles, out=poles.copy(), where=outer)
    with np.errstate(under="ignore"):
        matrix = np.vander(folded, count, increasing=True).T
    matrix[:, outer] = matrix[::-1, outer]
    return matrix


def least_squares_amplitudes(samples: Complexes, poles: Complexes) -> Complexes:
    """Return the least-squares solution of the full Vandermonde system, by pivoted QR."""
    from scipy.linalg import lstsq

    if len(poles) == 0:
        return poles.copy()
    return lstsq(vandermonde(poles, len(samples)), samples, lapack_driver="gelsy")[0]


def _real_if_possible(values: Complexes) -> NDArray[Any]:
    return values if values.imag.any() else values.real
