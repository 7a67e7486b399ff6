"""The tridiagonal matrix J_n of a window, and its characteristic polynomial Q_n.

The eigenvalues of J_n are the poles of the window's Padé approximant (Perotti and Wojtylak, 2018).
J_n has the diagonal ``c``, ones above the diagonal and ``d[1:]`` below it. The characteristic
polynomials of its leading blocks obey ``Q_{k+1}(w) = (w - c_k) Q_k(w) - d_k Q_{k-1}(w)``.
"""

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    get,
    inverse,
    kernel,
    load,
    multiply_add,
    planes,
    put,
    squared_modulus,
    store,
)

_LARGEST_DIAGONAL = 1e7
"""The size of a diagonal element c_k from which the recurrence counts as broken down. A leading
Hankel minor that nearly vanishes makes c_k huge, and amplifies rounding errors by about |c_k|^2.
"""


@kernel
def jacobi_matrix(samples: Complexes) -> tuple[Complexes, Complexes]:
    """Return the diagonal ``c`` and the subdiagonal ``d[1:]`` of J_n, from 2n samples.

    ``d[0]`` is the first sample. The method is Chebyshev's algorithm (see Gautschi, 2004). The
    moments ``m[k, l] = sum_i Q_k[i] s[i + l]`` obey the same recurrence as the polynomials Q_k, and
    vanish for l < k, so that::

        m[k+1, l] = m[k, l+1] - c_k m[k, l] - d_k m[k-1, l]
        c_k = m[k, k+1] / m[k, k] - m[k-1, k] / m[k-1, k-1]
        d_k = m[k, k] / m[k-1, k-1]
    """
    n = len(samples) // 2
    c, d = np.empty(n, np.complex128), np.empty(n, np.complex128)
    row, above = planes(2 * n), planes(2 * n)
    for i in range(2 * n):
        put(row, i, samples[i])
    ratio_above, inverse_pivot_above = 0j, 1 + 0j
    for k in range(n):
        inverse_pivot = inverse(get(row, k))
        ratio = get(row, k + 1) * inverse_pivot
        c_k, d_k = ratio - ratio_above, get(row, k) * inverse_pivot_above
        for i in range((k + 1) // WIDTH * WIDTH, 2 * n - k - 1, WIDTH):
            shifted = multiply_add(load(row, i), -c_k, load(row, i + 1))
            store(above, i, multiply_add(load(above, i), -d_k, shifted))
        c[k], d[k] = c_k, d_k
        row, above = above, row
        ratio_above, inverse_pivot_above = ratio, inverse_pivot
    return c, d


@kernel
def characteristic_polynomial(c: Complexes, d: Complexes) -> Complexes:
    """Return the coefficients of ``det(w - J)``, highest power first.

    J is the tridiagonal matrix with the diagonal `c`, the subdiagonal ``d[1:]`` and ones above.
    """
    n = len(c)
    # Element WIDTH + i is the coefficient of w^i, so loading one place back multiplies by w.
    current, previous = planes(WIDTH + n), planes(WIDTH + n)
    current[0, WIDTH] = 1
    for k in range(n):
        c_k, d_k = c[k], d[k]
        for i in range(WIDTH, WIDTH + k + 2, WIDTH):
            shifted = multiply_add(load(current, i), -c_k, load(current, i - 1))
            store(previous, i, multiply_add(load(previous, i), -d_k, shifted))
        current, previous = previous, current
    q = np.empty(n + 1, np.complex128)
    for i in range(n + 1):
        q[i] = get(current, WIDTH + n - i)
    return q


@kernel
def is_sound(c: Complexes) -> bool:
    """Say whether J_n's diagonal `c` was computed without a breakdown, such as a division by 0."""
    largest = _LARGEST_DIAGONAL**2
    sound = True
    for k in range(len(c)):
        sound &= squared_modulus(c[k]) < largest
    return sound
