"""The paper's two ways to tell a signal's poles from those of noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poletrack._numba import Complexes, Floats
from poletrack.pade._jacobi import characteristic_polynomial, is_sound, jacobi_matrix
from poletrack.pade._roots import LAST_STEP, find_roots, nearest_distances
from poletrack.pade._window import Fallback, Window, perturbed

STABLE = 8.0
"""A pole is stable if its zero is so many times as far away as it moves. In a window of noise, of
any colour, that holds for about one pole in 30."""


def pole_tests(window: Window, which: NDArray[Any]) -> tuple[Floats, Floats]:
    """The doublet distance and the instability of ``window.poles[which]``, in units of 1/n.

    The first is the distance to the nearest zero. The second is how far the pole moves when the
    window loses an eighth of its samples, from whichever end moves it more. Both are finite: a
    lone pole has no zero but the origin, which is one of ``w P(w) / Q(w)``.
    """
    n = len(window.samples) // 2
    poles = window.poles[which]
    doublet_distance = n * _distances(poles, window.numerator)
    if window.fallback == Fallback.LOWER_DEGREE:  # Any part of the window has the same poles.
        return doublet_distance, np.zeros_like(doublet_distance)
    head, tail = _shortened(window)
    return doublet_distance, n * np.maximum(_distances(poles, head), _distances(poles, tail))


def _distances(poles: Complexes, polynomial: Complexes) -> Floats:
    """Return the distance from each pole to the nearest root, or to 0 if there is no root."""
    if len(polynomial) < 2:
        return np.abs(poles)
    return nearest_distances(poles, find_roots(polynomial, LAST_STEP))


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
