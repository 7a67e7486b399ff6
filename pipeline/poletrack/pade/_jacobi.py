"""The tridiagonal matrix J_n of a window, and its characteristic polynomial Q_n.

J_n has the diagonal ``c``, ones above it and ``d[1:]`` below it. Its leading blocks have the
characteristic polynomials ``Q_{k+1}(w) = (w - c_k) Q_k(w) - d_k Q_{k-1}(w)``.
"""

from poletrack.pade._kernel import kernel
from poletrack.pade._lanes import (
    WIDTH,
    Complexes,
    inverse,
    load,
    multiply_add,
    padded,
    squared_modulus,
    store,
)
from poletrack.pade._polynomials import reverse

# A leading Hankel minor that nearly vanishes shows as a huge c_k, and costs about |c_k|^2 ulps.
_LARGEST_DIAGONAL = 1e7


@kernel
def jacobi_matrix(samples: Complexes) -> tuple[Complexes, Complexes]:
    """``c`` and ``d`` of J_n from 2n samples, by Chebyshev's algorithm. ``d[0]`` is s_0.

    The moments ``m[k, l] = sum_i Q_k[i] s[i + l]`` obey the recurrence of the Q_k and vanish for
    l < k, so that::

        m[k+1, l] = m[k, l+1] - c_k m[k, l] - d_k m[k-1, l]
        c_k = m[k, k+1] / m[k, k] - m[k-1, k] / m[k-1, k-1]
        d_k = m[k, k] / m[k-1, k-1]
    """
    n = len(samples) // 2
    c, d = padded(n)[:n], padded(n)[:n]
    row, above = padded(2 * n), padded(2 * n)
    for i in range(2 * n):
        row[i] = samples[i]
    ratio_above, inverse_pivot_above = 0j, 1 + 0j
    for k in range(n):
        inverse_pivot = inverse(row[k])
        ratio = row[k + 1] * inverse_pivot
        c_k, d_k = ratio - ratio_above, row[k] * inverse_pivot_above
        for i in range(k + 1, 2 * n - k - 1, WIDTH):
            shifted = multiply_add(load(row, i), -c_k, load(row, i + 1))
            store(above, i, multiply_add(load(above, i), -d_k, shifted))
        c[k], d[k] = c_k, d_k
        row, above = above, row
        ratio_above, inverse_pivot_above = ratio, inverse_pivot
    return c, d


@kernel
def characteristic_polynomial(c: Complexes, d: Complexes) -> Complexes:
    """The coefficients of ``det(w - J)``, highest power first."""
    n = len(c)
    # Element i + 1 multiplies w^i, so that loading from i multiplies by w.
    current, previous = padded(n + 2), padded(n + 2)
    current[1] = 1
    for k in range(n):
        c_k, d_k = c[k], d[k]
        for i in range(1, k + 3, WIDTH):
            shifted = multiply_add(load(current, i), -c_k, load(current, i - 1))
            store(previous, i, multiply_add(load(previous, i), -d_k, shifted))
        current, previous = previous, current
    return reverse(current[1 : n + 2])


@kernel
def is_sound(c: Complexes) -> bool:
    """Whether the recurrence reached the end of this diagonal without breaking down."""
    largest = _LARGEST_DIAGONAL**2
    sound = True
    for k in range(len(c)):
        sound &= squared_modulus(c[k]) < largest
    return sound
