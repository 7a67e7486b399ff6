"""Build the least-squares normal equations for a cluster: a set of overlapping modes.

The derivative of the model with respect to any unknown is ``c t^m w``, where w is a mode's waveform
(its *wave*) and c is a complex number. So the product of two derivatives, summed over a complex
window, is

    Re(conj(c) c' sum t^(m + m') conj(w) w')

For a real window the product is half of this, plus half of the same expression without the
conjugates, which comes from the mirror image at negative frequency.
"""

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._linalg import backward, cholesky, forward
from poletrack.estimate.search._model import MODE, degree
from poletrack.estimate.search._policy import spend
from poletrack.estimate.search._records import Budget, Equations, Out, Series
from poletrack.estimate.search._tuning import MAX_DEGREE, OVERHEAD
from poletrack.estimate.search._waves import (
    add_moments,
    add_wave,
    fill_wave,
    geometric_moments,
    moments,
)

_CANCELLED = 1e-7
"""The relative precision of a difference of two nearly equal energies. A residual energy that is
computed by subtraction is never taken to be below this fraction of the amount subtracted."""


@lean_kernel
def subtract_cluster(
    out: Out[Series], equations: Out[Equations], budget: Out[Budget], cluster: np.ndarray
) -> float:
    """Set `out` to ``equations.target`` minus the cluster's modes, and return the energy of `out`.

    The modes' waveforms stay in ``equations.waves`` for reuse.
    """
    energy, source = equations.target_rss, equations.target
    for j in range(len(cluster)):
        fill_wave(equations, budget, j, cluster[j], source.count)
        energy = add_wave(out, source, -1.0 * cluster[j].amplitude, equations.waves[j])
        source = out
    return energy


@lean_kernel
def fit_amplitudes(
    cluster: Out[np.ndarray], equations: Out[Equations], budget: Out[Budget]
) -> float:
    """Fit the amplitudes in `cluster` to ``equations.target``; return the residual energy.

    The method is linear least squares. To preserve precision, the unknowns are corrections to the
    current amplitudes, and are fitted to the current residual.
    """
    size, is_complex = 2 * len(cluster), equations.target.is_complex
    energy = subtract_cluster(equations.left, equations, budget, cluster)
    _take_moments(equations, budget, cluster)
    _list_unknowns(equations, cluster)
    correction = equations.step[:size]
    fill_equations(equations.factor, correction, budget, equations, cluster)
    cholesky(equations.factor, equations.factor, size, size, 0.0)
    gain = forward(equations.factor, correction)
    backward(equations.factor, correction)

    for j in range(len(cluster)):
        change = complex(correction[2 * j], correction[2 * j + 1])
        cluster[j].amplitude += change
        for i in range(len(cluster)):
            for m in range(degree(cluster[i]) + 1):
                equations.projected[i, m] -= _product(equations, is_complex, i, j, m, change)
    return max(energy - gain, _CANCELLED * gain)


@lean_kernel
def fill_equations(
    gram: Out[np.ndarray],
    gradient: Out[np.ndarray],
    budget: Out[Budget],
    equations: Out[Equations],
    cluster: np.ndarray,
) -> None:
    """Write the normal equations for the first ``len(gradient)`` unknowns.

    `gram` gets the lower triangle of the matrix, and `gradient` the right-hand side.
    """
    factors, is_complex = equations.factors, equations.target.is_complex
    for row in range(len(gradient)):
        i, m = equations.owner[row], equations.power[row]
        factors[row] = equations.unit[row] * (cluster[i].amplitude if m else 1)
        c = factors[row].conjugate()
        gradient[row] = (c * equations.projected[i, m]).real
        for column in range(row + 1):
            j, order = equations.owner[column], m + equations.power[column]
            gram[row, column] = (
                c * _product(equations, is_complex, i, j, order, factors[column])
            ).real
    spend(budget, len(gradient) ** 2 * (len(gradient) + 32) / (16 * budget.pass_cost))


@lean_kernel
def _product(
    equations: Equations, is_complex: bool, i: int, j: int, order: int, c: complex
) -> complex:
    """Return the sum over the window of ``t^order * conj(w_i) * y``, from precomputed sums.

    Here t is the time, and w_i is the waveform of mode i. y is ``c * w_j`` for complex samples, and
    the real part of that for real samples.
    """
    later, earlier = max(i, j), min(i, j)
    sums = equations.direct[later, earlier, order]
    direct = c * complex(sums.real, sums.imag if j <= i else -sums.imag)
    if is_complex:
        return direct
    both = direct + (c * equations.mirrored[later, earlier, order]).conjugate()
    return complex(both.real / 2, both.imag / 2)


@lean_kernel
def _take_moments(equations: Out[Equations], budget: Out[Budget], cluster: np.ndarray) -> None:
    """Compute the moments of each mode's waveform with the residual, and of each pair of waveforms.

    The moments of two series a and b are the sums of ``t^m conj(a) b`` over the times t of the
    window.
    """
    left = equations.left
    for i in range(len(cluster)):
        highest = degree(cluster[i])
        sums = equations.projected[i, : highest + 1]
        moments(equations.waves[i].planes, left.planes, left.is_complex, left.count, sums)
        spend(budget, 1 + highest // 3)
        for j in range(i + 1):
            are_modes = cluster[i].kind == cluster[j].kind == MODE
            if are_modes and highest == degree(cluster[j]) == 1:
                _take_plain_pair(equations, budget, cluster, i, j)
            else:
                _take_pair(equations, budget, i, j, highest + degree(cluster[j]) + 1)


@lean_kernel
def _take_plain_pair(
    equations: Out[Equations], budget: Out[Budget], cluster: np.ndarray, i: int, j: int
) -> None:
    """Compute the moments of the product of two plain damped exponentials, modes i and j.

    A moment is the sum over the window of a power of the time times that product. The product is
    itself an exponential, so these sums need no pass over the samples.
    """
    a, b, target = cluster[i].exponent, cluster[j].exponent, equations.target
    p0, p1 = a[0].conjugate() + b[0], a[1].conjugate() + b[1]
    geometric_moments(p0, p1, target.count, equations.direct[i, j])
    if not target.is_complex:
        geometric_moments(a[0] + b[0], a[1] + b[1], target.count, equations.mirrored[i, j])
    spend(budget, (1 if target.is_complex else 2) * OVERHEAD / budget.pass_cost)


@lean_kernel
def _take_pair(equations: Out[Equations], budget: Out[Budget], i: int, j: int, orders: int) -> None:
    """Compute the moments of the product of waveforms i and j, by passes over the samples.

    A moment is the sum over the window of a power of the time times that product. Real-valued
    samples need moments both with and without conjugation. Both are assembled from the moments with
    the real part and with the imaginary part of waveform j.
    """
    a, b, target = equations.waves[i].planes, equations.waves[j].planes, equations.target
    direct, mirrored = equations.direct[i, j, :orders], equations.mirrored[i, j, :orders]
    moments(a, b, target.is_complex, target.count, direct)
    if not target.is_complex:
        if i == j:  # The two products of a real with an imaginary part are the same.
            for m in range(orders):
                mirrored[m] = -direct[m].imag
            add_moments(mirrored, -1j, (a[1],), (b[1],), 1.0, target.count)
        else:
            moments(a, b[1:], False, target.count, mirrored)
        for m in range(orders):
            of_real, of_imag = direct[m], 1j * mirrored[m]
            direct[m], mirrored[m] = of_real + of_imag, (of_real - of_imag).conjugate()
    spend(budget, (1 if target.is_complex else 2) * ((orders + 2) // 3))


@lean_kernel
def _list_unknowns(equations: Out[Equations], cluster: np.ndarray) -> None:
    """Record which mode, power of the time t and factor (1 or i) each unknown of a fit belongs to.

    The unknowns are real numbers. The real and imaginary parts of the amplitudes come first,
    followed by the coefficients of t, of t^2, and so on in the modes' exponents.
    """
    used = 0
    for power in range(MAX_DEGREE + 1):
        for j in range(len(cluster)):
            for is_phase in range(2):
                if power <= (cluster[j].phase_degree if is_phase else cluster[j].envelope_degree):
                    equations.owner[used], equations.power[used] = j, power
                    equations.unit[used] = 1j if is_phase else 1
                    used += 1
    equations.unknowns = used
