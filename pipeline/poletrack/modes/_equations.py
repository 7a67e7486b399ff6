"""The normal equations of a cluster of modes, from the moments of their waves.

The model's derivative by any unknown is ``c t^m w``, for a mode's wave w and a complex number c.
So the product of two derivatives, summed over a complex window, is

    Re(conj(c) c' sum t^(m + m') conj(w) w')

A real window holds half of that, and half of the same without conjugates: the mirror image's part.
"""

import numpy as np

from poletrack._jit import subroutine
from poletrack.modes._linalg import backward, cholesky, forward
from poletrack.modes._model import MODE, degree
from poletrack.modes._tuning import (
    MAX_DEGREE,
)
from poletrack.modes._waves import add_wave, geometric_moments, moments
from poletrack.modes._workspace import OVERHEAD, TARGET, TRIAL, WAVES, Workspace, spend


@subroutine
def subtract(work: Workspace, out: int, cluster: np.ndarray) -> float:
    """Set the series `out` to the target less `cluster`, keep the waves, and return its energy."""
    energy, source = work.target_rss, TARGET
    for j in range(len(cluster)):
        energy = add_wave(work, out, source, -1.0, cluster[j], WAVES + j)
        source = out
    return energy


@subroutine
def fit_amplitudes(work: Workspace, cluster: np.ndarray) -> float:
    """Give `cluster` the amplitudes that fit the target best, and return the residual's energy.

    They are solved as corrections, from the residual of the present ones, which keeps precision.
    """
    size = 2 * len(cluster)
    energy = subtract(work, TRIAL, cluster)
    _take_moments(work, cluster)
    _list_unknowns(work, cluster)
    correction = work.step[:size]
    fill_equations(work, cluster, work.factor, correction)
    cholesky(work.factor, work.factor, size, size, 0.0)
    gain = forward(work.factor, correction)
    backward(work.factor, correction)

    for j in range(len(cluster)):
        change = complex(correction[2 * j], correction[2 * j + 1])
        cluster[j].amplitude += change
        for i in range(len(cluster)):
            for m in range(degree(cluster[i]) + 1):
                work.projected[i, m] -= _product(work, i, j, m, change)
    return max(energy - gain, 1e-7 * gain)  # which errs on the high side if the two cancel


@subroutine
def fill_equations(
    work: Workspace, cluster: np.ndarray, gram: np.ndarray, gradient: np.ndarray
) -> None:
    """Write the lower triangle and right-hand side for the first ``len(gradient)`` unknowns."""
    for row in range(len(gradient)):
        i, m = work.owner[row], work.power[row]
        c = (work.unit[row] * (cluster[i].amplitude if m else 1)).conjugate()
        gradient[row] = (c * work.projected[i, m]).real
        for column in range(row + 1):
            j, n = work.owner[column], work.power[column]
            other = work.unit[column] * (cluster[j].amplitude if n else 1)
            gram[row, column] = (c * _product(work, i, j, m + n, other)).real
    spend(work, len(gradient) ** 2 * (len(gradient) + 32) / (16 * (work.count + OVERHEAD)))


@subroutine
def _product(work: Workspace, i: int, j: int, order: int, c: complex) -> complex:
    """The sum of ``t^order conj(wave i)`` times what ``c * wave j`` adds to the samples."""
    direct = c * (work.direct[i, j, order] if j <= i else work.direct[j, i, order].conjugate())
    if work.is_complex:
        return direct
    return 0.5 * (direct + (c * work.mirrored[max(i, j), min(i, j), order]).conjugate())


@subroutine
def _take_moments(work: Workspace, cluster: np.ndarray) -> None:
    for i in range(len(cluster)):
        highest = degree(cluster[i])
        sums = work.projected[i, : highest + 1]
        moments(work.series[WAVES + i], work.series[TRIAL], work.is_complex, work.count, sums)
        spend(work, 1 + highest // 3)
        for j in range(i + 1):
            are_modes = cluster[i].kind == cluster[j].kind == MODE
            if are_modes and highest == degree(cluster[j]) == 1:
                _take_plain_pair(work, cluster, i, j)
            else:
                _take_pair(work, i, j, highest + degree(cluster[j]) + 1)


@subroutine
def _take_plain_pair(work: Workspace, cluster: np.ndarray, i: int, j: int) -> None:
    """The product of two plain exponentials is a third, whose moments need no samples."""
    a, b = cluster[i].exponent, cluster[j].exponent
    p0, p1 = a[0].conjugate() + b[0], a[1].conjugate() + b[1]
    geometric_moments(p0, p1, work.count, work.direct[i, j])
    if not work.is_complex:
        geometric_moments(a[0] + b[0], a[1] + b[1], work.count, work.mirrored[i, j])
    spend(work, (1 if work.is_complex else 2) * OVERHEAD / (work.count + OVERHEAD))


@subroutine
def _take_pair(work: Workspace, i: int, j: int, orders: int) -> None:
    """In a real window, the real and imaginary parts of wave j give both kinds of moment."""
    a, b = work.series[WAVES + i], work.series[WAVES + j]
    direct, mirrored = work.direct[i, j, :orders], work.mirrored[i, j, :orders]
    moments(a, b, work.is_complex, work.count, direct)
    if not work.is_complex:
        moments(a, b[1:], False, work.count, mirrored)
        for m in range(orders):
            of_real, of_imag = direct[m], 1j * mirrored[m]
            direct[m], mirrored[m] = of_real + of_imag, (of_real - of_imag).conjugate()
    spend(work, (1 if work.is_complex else 2) * ((orders + 2) // 3))


@subroutine
def _list_unknowns(work: Workspace, cluster: np.ndarray) -> None:
    """The real and imaginary parts of the amplitudes, and then those of each power of t in turn."""
    used = 0
    for power in range(MAX_DEGREE + 1):
        for j in range(len(cluster)):
            for is_phase in range(2):
                if power <= (cluster[j].phase_degree if is_phase else cluster[j].envelope_degree):
                    work.owner[used], work.power[used] = j, power
                    work.unit[used] = 1j if is_phase else 1
                    used += 1
    work.unknowns = used
