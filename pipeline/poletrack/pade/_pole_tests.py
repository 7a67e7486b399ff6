"""The paper's two ways to tell a signal's poles from those of noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poletrack._lanes import Complexes, Floats
from poletrack.pade._jacobi import characteristic_polynomial, is_sound, jacobi_matrix
from poletrack.pade._nearest import nearest_distances, neighbourhoods
from poletrack.pade._window import Fallback, Window, perturbed


def pole_tests(window: Window, which: NDArray[Any]) -> tuple[Floats, Floats]:
    """The doublet distance and the instability of ``window.poles[which]``, in units of 1/n.

    The first is the distance to the nearest zero. The second is how far the pole moves when the
    window loses an eighth of its samples, from whichever end moves it more. Both are finite: a
    lone pole has no zero but the origin, which is one of ``w P(w) / Q(w)``.
    """
    n = len(window.samples) // 2
    near = neighbourhoods(window.poles, np.ascontiguousarray(which, np.int64))
    doublet_distance = n * nearest_distances(window.numerator, *near)
    if window.fallback == Fallback.LOWER_DEGREE:  # Any part of the window has the same poles.
        return doublet_distance, np.zeros_like(doublet_distance)

    head, tail = window.shortened = window.shortened or _shortened(window)
    moved = np.maximum(nearest_distances(head, *near), nearest_distances(tail, *near))
    return doublet_distance, n * moved


def _shortened(window: Window) -> tuple[Complexes, Complexes]:
    """Q of the window without its last eighth, and without its first."""
    n = len(window.samples) // 2
    kept = n - max(1, round(n / 8))
    if origin := window.origin:
        head = characteristic_polynomial(origin.c[:kept], origin.d[:kept])
        return head, _denominator(origin.samples[-2 * kept :])
    return _denominator(window.samples[: 2 * kept]), _denominator(window.samples[-2 * kept :])


def _denominator(samples: Complexes) -> Complexes:
    """Q of part of a window, whose J may break down where that of the whole did not."""
    for size in (0.0, 1e-5, 1e-3):
        c, d = jacobi_matrix(perturbed(samples, size))
        if is_sound(c):
            return characteristic_polynomial(c, d)
    return np.ones(1, np.complex128)  # Silence has no poles.
