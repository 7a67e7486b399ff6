"""Solve the Vandermonde system ``s_k = sum_j a_j z_j^k`` in O(n^2) time and O(n) memory.

An *outer* pole lies outside the unit circle, and an *inner* pole does not. The amplitude of an
outer pole z is given at the last sample, where it cannot underflow. Such a pole is treated
throughout as the pole 1/z of the time-reversed window.
"""

import math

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
from poletrack.pade._polynomials import (
    convolve,
    derivative,
    energy,
    evaluate,
    fold,
    is_outer,
    reverse,
)

_DECAYED = 1e-30
"""The fraction of its initial size below which a decaying term is dropped. The term would otherwise
become a denormal number, which slows the processor.
"""


@kernel
def find_amplitudes(samples: Complexes, q: Complexes, poles: Complexes) -> Complexes:
    """Return the amplitudes ``a_j = P(z_j) / Q'(z_j)`` of the `poles`, which are the roots of `q`.

    P is the polynomial part of ``Q(w) sum_k s_k w^(-k-1)``. The amplitude of a pole inside the unit
    circle thus comes from the first n samples. A pole outside the circle uses the reversed window,
    and so the last n samples. Each amplitude comes from the half of the window in which its term is
    large, which keeps tiny residues accurate.
    """
    n, q_back = len(poles), reverse(q)
    numerators, _ = evaluate(convolve(q, samples, n), convolve(q_back, reverse(samples), n), poles)
    _, slopes = evaluate(q, q_back, poles)
    for j in range(n):
        numerators[j] *= inverse(slopes[j])
    return numerators


@kernel
def reconstruct(poles: Complexes, amplitudes: Complexes, count: int) -> Complexes:
    """Return the `count` samples of the sum of exponentials with these poles and amplitudes.

    The amplitude of a pole outside the unit circle must be given at the last of these samples.
    """
    stride = 2 * WIDTH
    forward, backward = planes(count + stride), planes(count + stride)
    powers = planes(0)
    for j in range(len(poles)):
        z = fold(poles[j])
        square = z * z
        fourth = square * square
        for i, power in enumerate((1 + 0j, z, square, square * z)):
            put(powers, i, power)
            put(powers, i + 4, power * fourth)
        eighth = fourth * fourth
        low = load(powers, 0)
        high, leap = multiply_add(low, eighth, 0j), eighth * eighth

        model = backward if is_outer(poles[j]) else forward
        term = amplitudes[j]
        negligible = _DECAYED**2 * squared_modulus(term)
        for k in range(0, count, stride):
            store(model, k, multiply_add(low, term, load(model, k)))
            store(model, k + WIDTH, multiply_add(high, term, load(model, k + WIDTH)))
            term *= leap
            if squared_modulus(term) < negligible:
                break
    samples = np.empty(count, np.complex128)
    for k in range(count):
        samples[k] = get(forward, k) + get(backward, count - 1 - k)
    return samples


@kernel
def measure(samples: Complexes, poles: Complexes, amplitudes: Complexes) -> tuple[Complexes, float]:
    """Return the fit's residual, and its backward error ``|residual| / |samples|``.

    The error is infinite, never NaN, if the fit is not finite.
    """
    residual = reconstruct(poles, amplitudes, len(samples))
    for k in range(len(samples)):
        residual[k] = samples[k] - residual[k]
    error = math.sqrt(energy(residual) / energy(samples))
    return residual, error if error < np.inf and energy(poles) < np.inf else np.inf


@kernel
def newton_step(
    residual: Complexes, q: Complexes, poles: Complexes, amplitudes: Complexes
) -> tuple[Complexes, Complexes]:
    """Return the poles and amplitudes after one step of Newton's method on all 2n equations.

    To first order, the residual r and the corrections da and dz are related by
    ``sum_k r_k w^(-k-1) = sum_j da_j / (w - z_j) + a_j dz_j / (w - z_j)^2``. The right side equals
    T/Q^2, where T is the polynomial part of Q^2 times the left side. Partial fractions then give::

        a_j dz_j = T(z_j) / Q'(z_j)^2
        da_j = (T'(z_j) - T(z_j) Q''(z_j) / Q'(z_j)) / Q'(z_j)^2
    """
    n, count = len(poles), len(residual)
    square = convolve(q, q, 2 * n + 1)
    t_forward = convolve(square, residual, 2 * n)
    t_backward = convolve(reverse(square), reverse(residual), 2 * n)
    t, t_slopes = evaluate(t_forward, t_backward, poles)
    q_slopes, q_curvatures = evaluate(derivative(q), derivative(reverse(q)), poles)

    new_poles, new_amplitudes = np.empty(n, np.complex128), np.empty(n, np.complex128)
    for j in range(n):
        scale = inverse(q_slopes[j])
        z = fold(poles[j]) + t[j] * scale * scale * inverse(amplitudes[j])
        a = amplitudes[j] + (t_slopes[j] - t[j] * q_curvatures[j] * scale) * scale * scale
        new_poles[j] = inverse(z) if is_outer(poles[j]) else z
        crossed = is_outer(new_poles[j]) != is_outer(poles[j])
        new_amplitudes[j] = a * z ** (count - 1) if crossed else a
    return new_poles, new_amplitudes
