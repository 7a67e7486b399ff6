"""Solve one window by the fast method, and try fallbacks in turn until the error is small.

The fast method builds the tridiagonal matrix J_n, finds the roots of its characteristic polynomial
Q_n, solves for the amplitudes, and *polishes* the result by Newton's method. The fallbacks are
listed in `Fallback`.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poletrack._numba import Complexes, kernel, squared_modulus
from poletrack.pade import _dense
from poletrack.pade._jacobi import characteristic_polynomial, is_sound, jacobi_matrix
from poletrack.pade._polynomials import convolve, energy
from poletrack.pade._roots import FINE_LAST_STEP, LAST_STEP, find_roots
from poletrack.pade._vandermonde import find_amplitudes, measure, newton_step, reconstruct

EPSILON = float(np.finfo(float).eps)

MAX_DENSE_SAMPLES = 1024
"""The maximum number of samples for the dense fallback, which takes O(n^3) time. A longer window
skips that fallback, and reports the backward error that it has reached.
"""

_PERTURBATIONS = (1e-8, 1e-5, 1e-6, 1e-4)
"""The relative sizes of the noise that is added, in turn, to a window on which J_n fails. Faint
noise is enough for a spectrum with an extreme dynamic range. A vanishing Hankel minor needs
stronger noise, because it causes an error of about ``eps / size^2``.
"""
_MAX_NEWTON_STEPS = 8


class Fallback(IntEnum):
    """The fallback method, if any, that produced a window's solution.

    `LOWER_DEGREE` returns only the poles of a noise-free sum of a few exponentials. `PERTURBED`
    solves a copy with faint added noise, and polishes the result against the true samples. `DENSE`
    uses dense least squares for the amplitudes, and if necessary the Hankel pencil for the poles.
    """

    NONE = 0
    LOWER_DEGREE = 1
    PERTURBED = 2
    DENSE = 3


class Effort(NamedTuple):
    """The thresholds that decide how much work the solver spends on a window.

    `polish`, `perturb` and `dense` are the backward errors above which the solver applies Newton's
    method, solves a perturbed copy, and uses dense methods. `degree` is the maximum number of
    significant terms for which it checks whether the window is a noise-free sum of exponentials.
    """

    polish: float
    perturb: float
    dense: float
    degree: int


FOR_MODES = Effort(polish=1e-8, perturb=3e-5, dense=1e-3, degree=24)
"""The solver's thresholds when it looks for modes. They are loose, because the poles are only
candidates, which a least-squares fit to the true samples then refines.
"""
THOROUGH = Effort(polish=0.0, perturb=1e-8, dense=1e-8, degree=128)
"""The solver's thresholds for `approximant`, which aims for an error at the level of rounding."""


class Origin(NamedTuple):
    """The samples, possibly perturbed, from which a window's poles were first found.

    `c` and `d` are the diagonals of their matrix J_n, and `q` is its characteristic polynomial.
    """

    samples: Complexes
    c: Complexes
    d: Complexes
    q: Complexes


@dataclass
class Window:
    """The [n-1/n] Padé approximant of 2n samples, in the form ``s_k = sum_j a_j z_j^k``.

    Each of the `amplitudes` is its term's value at the first sample if ``|z| <= 1``, and at the
    last sample otherwise.
    """

    samples: Complexes
    poles: Complexes
    amplitudes: Complexes
    backward_error: float
    fallback: Fallback = Fallback.NONE
    origin: Origin | None = None
    polished: bool = False

    @cached_property
    def numerator(self) -> Complexes:
        """The coefficients of the numerator ``s_0 P_n``, highest power first.

        Each leading sample that is zero makes a leading coefficient vanish, and those are left out.
        """
        if self.origin and self.origin.samples is self.samples and not self.polished:
            return convolve(self.origin.q, self.samples, len(self.poles))
        model = reconstruct(self.poles, self.amplitudes, len(self.samples))
        p = convolve(polynomial_with_roots(self.poles), model, len(self.poles))
        return p[(self.samples != 0).argmax() :]

    @cached_property
    def zeros(self) -> Complexes:
        return zeros_with_constant(self, 0)


def solve_window(samples: NDArray[Any], effort: Effort = FOR_MODES) -> Window:
    """Return the [n-1/n] Padé approximant of finite samples that are scaled to a size of about 1.

    If the number of samples is odd, the last sample is ignored.
    """
    s = np.array(samples[: len(samples) & ~1], np.complex128)
    best = Window(s, s[:0], s[:0], 1.0 if energy(s) else 0.0)
    for size in (0.0, *_PERTURBATIONS):
        if best.backward_error <= effort.perturb:
            return best
        window = _solve_copy(s, size)
        if window is None:
            continue
        if noise_free := _lower_degree(window, size, effort.degree):
            return noise_free
        best = _better(best, _polish(window, effort.polish))
    if best.backward_error > effort.dense and len(s) <= MAX_DENSE_SAMPLES:
        best = _better(best, fit_densely(s, best.poles, Fallback.DENSE))
        if best.backward_error > effort.dense:
            best = _better(best, fit_densely(s, _dense.pencil_poles(s), Fallback.DENSE))
    return best


def fit_densely(samples: Complexes, poles: Complexes, fallback: Fallback) -> Window:
    amplitudes = _dense.least_squares_amplitudes(samples, poles)
    return Window(samples, poles, amplitudes, measure(samples, poles, amplitudes)[1], fallback)


def zeros_with_constant(window: Window, constant: complex) -> Complexes:
    """Return the zeros of ``constant + s_0 P_n / Q_n``, given the Padé approximant `window`.

    ``s_0 P_n`` is the approximant's numerator, and Q_n is its denominator.
    """
    p = window.numerator
    if constant:
        q = polynomial_with_roots(window.poles)
        p = constant * q + np.pad(p, (len(q) - len(p), 0))
    return find_roots(p, FINE_LAST_STEP) if len(p) else p


def perturbed(samples: Complexes, size: float) -> Complexes:
    """Return the samples plus complex white noise, whose RMS is `size` times that of the samples.

    The noise has a fixed seed, so the result is reproducible.
    """
    if size == 0:
        return samples
    noise = np.random.default_rng(0).standard_normal(2 * len(samples)).view(np.complex128)
    return samples + size * math.sqrt(energy(samples) / energy(noise)) * noise


def polynomial_with_roots(roots: Complexes) -> Complexes:
    """Return the coefficients of the monic polynomial with these roots.

    The factors are multiplied in an order that steps around the circle by the golden angle. If they
    were taken in order of angle, the partial products would grow exponentially and then cancel.
    """
    golden_turns = np.arange(len(roots)) * (math.sqrt(5) - 1) / 2 % 1
    scattered = np.empty_like(roots)
    scattered[np.argsort(golden_turns)] = roots[np.argsort(np.angle(roots), kind="stable")]
    return characteristic_polynomial(scattered, np.zeros_like(roots))


def _solve_copy(samples: Complexes, size: float) -> Window | None:
    """Solve a copy of the samples with added noise of the relative `size`, which may be 0.

    The backward error is measured against the true samples. Return None if J_n breaks down.
    """
    copy = perturbed(samples, size)
    c, d = jacobi_matrix(copy)
    if not is_sound(c):
        return None
    q = characteristic_polynomial(c, d)
    poles = find_roots(q, LAST_STEP)
    amplitudes = find_amplitudes(copy, q, poles)
    _, error = measure(samples, poles, amplitudes)
    fallback = Fallback.PERTURBED if size else Fallback.NONE
    return Window(samples, poles, amplitudes, error, fallback, Origin(copy, c, d, q))


def _polish(window: Window, goal: float) -> Window:
    """Refine a solution by Newton's method until its backward error is below `goal` or stalls.

    Return the best iterate, because the first steps may raise the error before it falls.
    """
    s, poles, amplitudes = window.samples, window.poles, window.amplitudes
    # Merely rounding the poles causes an error of about half of n * EPSILON.
    goal = max(goal, len(poles) * EPSILON)
    if window.backward_error <= goal:
        return window
    residual, _ = measure(s, poles, amplitudes)
    setbacks = 0
    for _ in range(_MAX_NEWTON_STEPS):
        poles, amplitudes = newton_step(residual, polynomial_with_roots(poles), poles, amplitudes)
        residual, error = measure(s, poles, amplitudes)
        setbacks += error > window.backward_error / 2
        if error < window.backward_error:
            window = Window(s, poles, amplitudes, error, window.fallback, window.origin, True)
        at_rounding = setbacks and window.backward_error < 100 * len(s) * EPSILON
        if error <= goal or error > 0.1 or setbacks > 2 or at_rounding:
            break
    return window


def _lower_degree(window: Window, perturbation: float, most: int) -> Window | None:
    """Return a solution with fewer poles if the window is a noise-free sum of a few exponentials.

    The check is made only if many amplitudes are as small as rounding error or as the added
    `perturbation`, and at most `most` are larger. Return None for any other window.
    """
    s = window.samples
    strong = _count_above(window.amplitudes, max(1e-10, 10 * perturbation, window.backward_error))
    if strong > min(0.9 * len(window.poles), most):
        return None
    rounding = 8 * len(s) * EPSILON  # The phase of a computed tone is rounded too.
    poles = _dense.noise_free_poles(s, strong + 8, rounding)
    if poles is None:
        return None
    lower = fit_densely(s, poles, Fallback.LOWER_DEGREE)
    return lower if lower.backward_error < 100 * rounding else None


def _better(best: Window, other: Window) -> Window:
    return other if other.backward_error < best.backward_error else best


@kernel
def _count_above(values: Complexes, floor: float) -> int:
    count = 0
    for i in range(len(values)):
        count += not squared_modulus(values[i]) <= floor * floor
    return count
