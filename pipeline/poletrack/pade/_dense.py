"""Solvers built on dense linear algebra: the paper's own, and the last resorts of the fast path."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from poletrack._numba import Complexes


def tridiagonal(c: Complexes, d: Complexes) -> Complexes:
    """J as a full matrix."""
    return np.diag(c) + np.diag(d[1:], -1) + np.eye(len(c), k=1) if len(c) else np.diag(c)


def eigenvalues(c: Complexes, d: Complexes) -> Complexes:
    return np.linalg.eigvals(_real_if_possible(tridiagonal(c, d))).astype(np.complex128)


def pencil_poles(samples: Complexes) -> Complexes:
    """The finite eigenvalues of the Hankel pencil ``s[i+j+1] - z s[i+j]``."""
    from scipy.linalg import eigvals

    hankel = sliding_window_view(_real_if_possible(samples), len(samples) // 2)
    with np.errstate(all="ignore"):
        poles = eigvals(hankel[1:], hankel[:-1])
    return poles[np.abs(poles) < 1e100].astype(np.complex128)


def noise_free_poles(samples: Complexes, most: int, tolerance: float) -> Complexes | None:
    """The poles of a window that is a sum of at most `most` exponentials, or None if it is not.

    The Hankel matrix of such a window has that low rank, and the poles are the eigenvalues of a
    shift by one row within its column space. A few columns span the space: some neighbours, which
    no two poles can alias in, and some spread over the window, which tell close poles apart.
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
    """``z_j^k`` for k < count. The column of an outer pole is scaled to end in 1."""
    outer = np.abs(poles) > 1
    folded = np.divide(1, poles, out=poles.copy(), where=outer)
    with np.errstate(under="ignore"):
        matrix = np.vander(folded, count, increasing=True).T
    matrix[:, outer] = matrix[::-1, outer]
    return matrix


def least_squares_amplitudes(samples: Complexes, poles: Complexes) -> Complexes:
    """The solution of the full Vandermonde system, by pivoted QR as in the paper."""
    from scipy.linalg import lstsq

    if len(poles) == 0:
        return poles.copy()
    return lstsq(vandermonde(poles, len(samples)), samples, lapack_driver="gelsy")[0]


def _real_if_possible(values: Complexes) -> NDArray[Any]:
    return values if values.imag.any() else values.real
