"""The curves along which the poles move to the zeros as the matrix J_n is perturbed."""

import numpy as np
from numpy.typing import ArrayLike

from poletrack._numba import Complexes
from poletrack.core import InputError
from poletrack.pade._input import checked_samples, unit_of
from poletrack.pade._jacobi import characteristic_polynomial
from poletrack.pade._residues import checked_jacobi, match
from poletrack.pade._roots import FINE_LAST_STEP, find_roots

_MAX_SAMPLES = 1024
_MAX_HALVINGS = 200
"""The maximum number of times that a step in tau is halved between two requested values. A limit is
needed because the curves of real samples meet on the real axis, where no step is short enough to
keep them apart.
"""


def perturbation_curves(samples: ArrayLike, tau: ArrayLike) -> Complexes:
    """Return the curves that lead from the poles of the Padé approximant to its zeros.

    The curves are the eigenvalues of ``J_n + tau e_0 e_0^T`` as functions of tau, where J_n is the
    tridiagonal matrix whose eigenvalues are the poles (Perotti and Wojtylak, 2018). Curve j starts
    at the pole z_j with the slope ``rho_j / (s_0 z_j)``, where rho_j is the pole's residue. As tau
    grows, n - 1 of the curves converge to the zeros, and the remaining curve grows like tau.

    Parameters
    ----------
    samples
        2n real or complex samples, and at most 1,024.
    tau
        m real values. The curves are followed from tau = 0 through these values, in order.

    Returns
    -------
    numpy.ndarray
        A complex array of the shape (m, n), with one curve in each column.

    Examples
    --------
    >>> poletrack.pade.perturbation_curves([3, 1, 4, 1, 5, 9], np.linspace(0, 5, 11)).shape
    (11, 3)
    """
    s = checked_samples(samples, most=_MAX_SAMPLES, method="the function perturbation_curves")
    stops = np.asarray(tau)
    if stops.ndim != 1 or stops.dtype.kind not in "iuf" or not (np.abs(stops) < 1e30).all():
        raise InputError("tau must be a 1-D array of real numbers below 1e30.")
    c, d = checked_jacobi(s / unit_of(s))
    q = characteristic_polynomial(c, d)
    p = np.append(0, characteristic_polynomial(c[1:], d[1:]))

    curves = np.empty((len(stops), len(c)), np.complex128)
    reached, roots = 0.0, find_roots(q, FINE_LAST_STEP)
    for row, stop in enumerate(stops):
        roots = curves[row] = _follow(q, p, roots, reached, float(stop))
        reached = float(stop)
    return curves


def _follow(q: Complexes, p: Complexes, roots: Complexes, start: float, stop: float) -> Complexes:
    """Follow the `roots` of ``Q - tau P`` as tau goes from `start` to `stop`, keeping their order.

    A step is halved until no root moves by more than a third of the distance to its nearest
    neighbour, so that two roots cannot be confused.
    """
    goals, halvings = [stop], 0
    while goals:
        moved = find_roots(q - goals[-1] * p, FINE_LAST_STEP)
        moved = moved[match(roots, moved)]
        gaps = np.partition(np.abs(roots[:, None] - roots), 1, axis=1)[:, 1]
        middle = np.sinh((np.arcsinh(start) + np.arcsinh(goals[-1])) / 2)
        if halvings < _MAX_HALVINGS and (np.abs(moved - roots) > gaps / 3).any():
            goals.append(middle)
            halvings += 1
        else:
            start, roots = goals.pop(), moved
    return roots
