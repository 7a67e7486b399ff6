"""Solve one window: the fast path, then each fallback in turn until the measured error is small."""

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

# Longer windows skip the O(n^3) fallback, and report the error that they have.
MAX_DENSE_SAMPLES = 1024

# Relative sizes of the noise added to a window that J_n cannot take. A faint floor is enough for
# a spectrum of extreme range. A vanishing minor needs more, because it costs eps / size^2.
_PERTURBATIONS = (1e-8, 1e-5, 1e-6, 1e-4)
_MAX_NEWTON_STEPS = 8


class Fallback(IntEnum):
    """The step that produced a solution."""

    NONE = 0
    LOWER_DEGREE = 1
    PERTURBED = 2
    DENSE = 3


class Effort(NamedTuple):
    """The backward error above which each step is taken, and the highest true degree to seek."""

    polish: float
    perturb: float
    dense: float
    degree: int


# The poles of a stream are only candidates, which are then fitted to the true samples.
FOR_MODES = Effort(polish=1e-8, perturb=3e-5, dense=1e-3, degree=24)
THOROUGH = Effort(polish=0.0, perturb=1e-8, dense=1e-8, degree=128)


class Origin(NamedTuple):
    """The samples that the poles were first found from, with their J_n and Q_n."""

    samples: Complexes
    c: Complexes
    d: Complexes
    q: Complexes


@dataclass
class Window:
    """The [n-1/n] approximant of 2n samples, as ``s_k = sum_j a_j z_j^k``.

    An amplitude is held at the first sample if ``|z| <= 1``, and at the last otherwise.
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
        """``s_0 P_n``, without the leading coefficients that vanish with the first samples."""
        if self.origin and self.origin.samples is self.samples and not self.polished:
            return convolve(self.origin.q, self.samples, len(self.poles))
        model = reconstruct(self.poles, self.amplitudes, len(self.samples))
        p = convolve(polynomial_with_roots(self.poles), model, len(self.poles))
        return p[(self.samples != 0).argmax() :]

    @cached_property
    def zeros(self) -> Complexes:
        return zeros_with_constant(self, 0)


def solve_window(samples: NDArray[Any], effort: Effort = FOR_MODES) -> Window:
    """Solve finite samples that are scaled to about 1. An odd last sample is left out."""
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
    """The zeros of ``constant + s_0 P_n / Q_n``."""
    p = window.numerator
    if constant:
        q = polynomial_with_roots(window.poles)
        p = constant * q + np.pad(p, (len(q) - len(p), 0))
    return find_roots(p, FINE_LAST_STEP) if len(p) else p


def perturbed(samples: Complexes, size: float) -> Complexes:
    """The samples plus complex white noise of the relative `size`: the same noise every time."""
    if size == 0:
        return samples
    noise = np.random.default_rng(0).standard_normal(2 * len(samples)).view(np.complex128)
    return samples + size * math.sqrt(energy(samples) / energy(noise)) * noise


def polynomial_with_roots(roots: Complexes) -> Complexes:
    """The monic polynomial with these roots.

    Each factor is taken a golden angle round the circle from the last. In order of angle, the
    partial products would grow exponentially and cancel.
    """
    golden_turns = np.arange(len(roots)) * (math.sqrt(5) - 1) / 2 % 1
    scattered = np.empty_like(roots)
    scattered[np.argsort(golden_turns)] = roots[np.argsort(np.angle(roots), kind="stable")]
    return characteristic_polynomial(scattered, np.zeros_like(roots))


def _solve_copy(samples: Complexes, size: float) -> Window | None:
    """Solve a perturbed copy, and measure the result against the true samples."""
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
    """The best of Newton's iterates. The first steps may raise the error before it falls."""
    s, poles, amplitudes = window.samples, window.poles, window.amplitudes
    goal = max(goal, len(poles) * EPSILON)  # Rounding the poles costs about half of this.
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
    """The solution of true degree, if the window is a few exponentials and nothing else.

    The sign is that many poles hold only rounding error, or only the noise that was added.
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
