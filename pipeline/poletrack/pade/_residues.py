"""The other residue formulas of Perotti and Wojtylak (2018), for comparison with the default.

Each formula takes the samples, the poles and the zeros. It returns the amplitudes
``a_j = rho_j / z_j``, which are the terms' values at the first sample. The amplitude of an *outer*
pole, which lies outside the unit circle, is tiny. Every formula but `square` loses such amplitudes
in rounding error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poletrack._numba import Complexes, Indices
from poletrack.core import InputError
from poletrack.pade._dense import least_squares_amplitudes, tridiagonal
from poletrack.pade._jacobi import jacobi_matrix

Wide = NDArray[Any]
"""An array of amplitudes, in the platform's widest complex type if it must hold high powers of
poles outside the unit circle.
"""


def square(samples: Complexes, poles: Complexes, _: Complexes) -> Wide:
    """Return the amplitudes that solve the first n equations of the Vandermonde system."""
    n = len(poles)
    return shift_outer(least_squares_amplitudes(samples[:n], poles), poles, 1 - n)


def product(samples: Complexes, poles: Complexes, zeros: Complexes) -> Wide:
    """Return the amplitudes ``s_0 prod_i (z_j - zero_i) / prod_{i != j} (z_j - z_i)``.

    The products are computed as sums of logarithms, so that they cannot overflow.
    """
    if len(zeros) != len(poles) - 1 or samples[0] == 0:
        raise breakdown()
    logarithms = [
        np.log(z - zeros).sum() - np.log(z - np.delete(poles, j)).sum() for j, z in enumerate(poles)
    ]
    return samples[0] * np.exp(logarithms)


def polynomial(samples: Complexes, poles: Complexes, _: Complexes) -> Wide:
    """Return each pole's amplitude, from the polynomials of the Padé approximant.

    The amplitude of the pole z is ``s_0 P(z) / Q'(z)``. Here s_0 is the first sample, P and Q are
    the approximant's numerator and denominator, and Q' is the derivative of Q. They are evaluated
    by three-term recurrences.
    """
    c, d = checked_jacobi(samples[: 2 * len(poles)])
    zero, one = np.zeros_like(poles), np.ones_like(poles)
    previous, current = np.array([zero, one, zero]), np.array([one, poles - c[0], one])
    for c_k, d_k in zip(c[1:], d[1:], strict=True):
        following = (poles - c_k) * current - d_k * previous
        following[2] += current[1]
        # Rescaling prevents overflow, and keeps the ratio P/Q'.
        size = np.abs(following).max(axis=0)
        previous, current = current / size, following / size
    p, _, q_slope = current
    return samples[0] * p / q_slope


def eigenvector(samples: Complexes, poles: Complexes, _: Complexes) -> Wide:
    """Return the amplitudes ``s_0 T[0, j] T^-1[j, 0]``, where T holds J_n's eigenvectors."""
    values, vectors = np.linalg.eig(tridiagonal(*checked_jacobi(samples[: 2 * len(poles)])))
    try:
        first_column = np.linalg.solve(vectors, np.eye(len(poles), 1))[:, 0]
    except np.linalg.LinAlgError as error:
        raise breakdown() from error
    return (samples[0] * vectors[0] * first_column)[match(poles, values)]


def perturbation(samples: Complexes, poles: Complexes, _: Complexes) -> Wide:
    """Return the amplitudes ``s_0 dz_j/dtau``, by a central difference at tau = 0.

    The z_j are the eigenvalues of ``J_n + tau e_0 e_0^T``.
    """
    tau = 1e-5 * abs(samples[0]) / np.abs(samples).max()  # dz/dtau is about max|s| / |s_0|.
    matrix = tridiagonal(*checked_jacobi(samples[: 2 * len(poles)]))
    corner = matrix[0, 0]

    def moved(by: float) -> Complexes:
        matrix[0, 0] = corner + by
        values = np.linalg.eigvals(matrix).astype(np.complex128)
        return values[match(poles, values)]

    return samples[0] * (moved(tau) - moved(-tau)) / (2 * tau)


FORMULAS: dict[str, Callable[[Complexes, Complexes, Complexes], Wide]] = {
    formula.__name__: formula
    for formula in (square, product, polynomial, eigenvector, perturbation)
}


def shift_outer(amplitudes: Wide, poles: Complexes, count: int) -> Wide:
    """Return the amplitudes, multiplied by ``z**count`` for each pole z outside the unit circle.

    This moves the sample at which such a pole's amplitude is given `count` samples later.
    """
    outer = (np.abs(poles) > 1) & (amplitudes != 0)
    shifted = amplitudes.astype(np.clongdouble)
    terms, power = shifted[outer], poles[outer].astype(np.clongdouble)
    with np.errstate(all="ignore"):
        if count < 0:
            power = 1 / power
        # Repeated squaring is far faster than numpy's power function on long doubles.
        for bit in reversed(f"{abs(count):b}"):
            if bit == "1":
                terms *= power
            power *= power
    shifted[outer] = terms
    return shifted


def match(poles: Complexes, others: Complexes) -> Indices:
    """Return the indices that pair `others` one to one with `poles`, at minimum total distance."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(np.abs(poles[:, None] - others))[1]


def checked_jacobi(samples: Complexes) -> tuple[Complexes, Complexes]:
    """Return ``c`` and ``d`` of the matrix J_n, or raise `InputError` if J_n does not exist."""
    c, d = jacobi_matrix(samples)
    if not (np.isfinite(c).all() and np.isfinite(d).all()):
        raise breakdown()
    return c, d


def breakdown() -> InputError:
    return InputError(
        "J_n does not exist for these samples, because the first sample or a leading Hankel "
        "minor is zero. Use approximant() with its default methods, which can solve such samples."
    )
