"""The matrix J_n by the two recurrences of Perotti and Wojtylak (2018), in their notation.

Both recurrences give the coefficients ``r_1, r_2, ...`` of the continued fraction of the samples'
power series, from which J_n follows. The matrix of the [n/n] approximant is the J_n of the samples
without the first sample.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Rational
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from poletrack._numba import Complexes
from poletrack.core import InputError
from poletrack.pade._input import MAX_SAMPLES, check_choice, checked_samples, unit_of, usable_count
from poletrack.pade._residues import breakdown, checked_jacobi

Recurrence = Literal["fast", "h", "exact"]

MAX_EXACT_SAMPLES = 512
"""The maximum number of samples for the exact recurrence, whose integers grow with every step."""


class JacobiMatrix(NamedTuple):
    """A tridiagonal matrix with the diagonal `c`, the subdiagonal `d`, and ones above."""

    c: NDArray[Any]
    d: NDArray[Any]


def jacobi_matrix(
    samples: Any, *, diagonal: bool = False, recurrence: Recurrence = "fast"
) -> JacobiMatrix:
    """Return the tridiagonal matrix J_n, whose eigenvalues are the Padé approximant's poles.

    The result holds the diagonal `c` and the subdiagonal `d`. The superdiagonal is all ones. The
    matrix is defined in Perotti and Wojtylak (2018).

    Parameters
    ----------
    samples
        Real or complex samples, as for `approximant`. The exact recurrence takes up to 512 real
        numbers: integers, `Fraction` objects, or floats, whose exact binary values are used.
    diagonal
        Return the matrix of the [n/n] approximant, which the paper writes as J_n with a tilde.
    recurrence
        The method: "fast" for Chebyshev's algorithm, "h" for the paper's floating-point
        recurrence, or "exact" for the paper's fraction-free recurrence. The exact recurrence
        returns `Fraction` objects. On a noise-free sum of exponentials, it stops when the
        matrix has one row for each exponential.

    Raises
    ------
    InputError
        If the samples are unusable, or the recurrence would divide by zero.

    Examples
    --------
    >>> poletrack.pade.jacobi_matrix([1, 1, 2, 3], recurrence="exact")[0].tolist()
    [Fraction(1, 1), Fraction(0, 1)]
    """
    check_choice("recurrence", recurrence, get_args(Recurrence))
    if recurrence == "exact":
        return _matrix(_fraction_free_recurrence(_integers(samples, diagonal)), diagonal)
    s = checked_samples(samples, diagonal, MAX_SAMPLES)
    s /= unit_of(s)
    with np.errstate(all="ignore"):
        if recurrence == "h":
            matrix = _matrix(_h_recurrence(s), diagonal)
        else:
            c, d = checked_jacobi(s[1:] if diagonal else s)
            matrix = JacobiMatrix(c, d[1:])
    if not np.isfinite(np.concatenate(matrix)).all():
        raise breakdown()
    return matrix


def _matrix(later_r: Sequence[Any], diagonal: bool) -> JacobiMatrix:
    """Build the tridiagonal (Jacobi) matrix whose eigenvalues give the Padé approximant's poles.

    `later_r` holds the coefficients ``r[1], r[2], ...`` of the samples' continued fraction, and
    ``r[0]`` is 0. Row k of the matrix has ``-(r[2k] + r[2k+1])`` on the diagonal, and
    ``r[2k-1] * r[2k]`` to the left of it. If `diagonal` is true, the matrix is that of the diagonal
    Padé approximant, and every index of r in these two formulas is higher by one.
    """
    r = np.array(later_r if diagonal else [0, *later_r])
    n = len(r) // 2
    even, odd = r[0 : 2 * n : 2], r[1 : 2 * n : 2]
    return JacobiMatrix(-(even + odd), odd[:-1] * even[1:])


def _h_recurrence(s: Complexes) -> list[complex]:
    """Return the continued fraction's coefficients ``r_l = h[l-2, 1]``, in floating point.

    The recurrence is ``h[l, k] = h[l-2, k+1] / h[l-2, 1] - h[l-1, k+1] / h[l-1, 1]``.
    """
    older = -s[1:] / s[0]
    newer = s[1:-1] / s[0] - s[2:] / s[1]
    r = [older[0]]
    while len(newer):
        r.append(newer[0])
        older, newer = newer, older[1:-1] / older[0] - newer[1:] / newer[0]
    return r


def _fraction_free_recurrence(s: list[int]) -> list[Fraction]:
    """Return the continued fraction's coefficients exactly, up to the first that is zero.

    The recurrence starts from ``f[0] = s`` and ``f[-1] = f[-2] = (1, 0, 0, ...)``. Every f is an
    integer, because its division leaves no remainder::

        f[l+1, k] = (-1)^l (f[l, 0] f[l-1, k+1] - f[l-1, 0] f[l, k+1]) / f[l-2, 0]
        r_l = (-1)^(l-1) f[l, 0] f[l-3, 0] / (f[l-2, 0] f[l-1, 0])
    """
    divisor, older, newer, sign = 1, [1] + [0] * len(s), s, 1
    r = []
    while len(newer) > 1 and any(newer):
        if newer[0] == 0:
            raise breakdown()
        following = [
            sign * (newer[0] * older[k] - older[0] * newer[k]) // divisor
            for k in range(1, len(newer))
        ]
        r.append(Fraction(sign * following[0] * divisor, older[0] * newer[0]))
        divisor, older, newer, sign = older[0], newer, following, -sign
    return r


def _integers(samples: Any, diagonal: bool) -> list[int]:
    """Check the samples, and scale them to integers by their least common denominator.

    Scaling does not change the coefficients of the continued fraction.
    """
    values = np.asarray(samples, dtype=object)
    if values.ndim != 1:
        raise InputError(f"The samples have the shape {values.shape}. Pass one flat sequence.")
    count = usable_count(len(values), diagonal, MAX_EXACT_SAMPLES, "exact arithmetic")
    fractions = []
    for k, value in enumerate(values[:count]):
        if isinstance(value, Rational):
            fractions.append(Fraction(int(value.numerator), int(value.denominator)))
        elif isinstance(value, float) and math.isfinite(value):
            fractions.append(Fraction(value))
        else:
            raise InputError(f"Sample {k} is {value!r}. Exact arithmetic needs rational numbers.")
    common = math.lcm(*(value.denominator for value in fractions))
    return [int(value * common) for value in fractions]
