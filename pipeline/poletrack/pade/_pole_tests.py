"""The two tests of Perotti and Wojtylak (2018) that tell signal poles from noise poles.

A noise pole has a zero close beside it, with which it forms a Froissart doublet. A noise pole is
also unstable: it moves when the number of samples changes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poletrack._numba import Complexes, Floats
from poletrack.pade._jacobi import characteristic_polynomial, is_sound, jacobi_matrix
from poletrack.pade._roots import LAST_STEP, find_roots, nearest_distances
from poletrack.pade._window import Fallback, Window, perturbed

STABLE = 8.0
"""The ratio of doublet distance to instability above which a pole counts as stable. In a window of
noise of any colour, about one pole in 30 exceeds this ratio.
"""


def pole_tests(window: Window, which: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the doublet distances and the instabilities of ``window.poles[which]``.

    The doublet distance is the distance from a pole to the nearest zero. The instability is how far
    the pole moves when an eighth of the samples is removed, from whichever end moves it more. Both
    are in units of 1/n, for a window of 2n samples. Both are finite: if the numerator P has no
    roots, the distance is measured to the origin, which is always a zero of the approximant
    ``w P(w) / Q(w)``.
    """
    n = len(window.samples) // 2
    poles = window.poles[which]
    doublet_distance = n * _distances(poles, window.numerator)
    if window.fallback == Fallback.LOWER_DEGREE:  # Any part of the window has the same poles.
        return doublet_distance, np.zeros_like(doublet_distance)
    head, tail = _shortened(window)
    return doublet_distance, n * np.maximum(_distances(poles, head), _distances(poles, tail))


def _distances(poles: Complexes, polynomial: Complexes) -> Floats:
    """Return each pole's distance to the nearest root of `polynomial`, or to 0 if it has none."""
    if len(polynomial) < 2:
        return np.abs(poles)
    return nearest_distances(poles, find_roots(polynomial, LAST_STEP))


def _shortened(window: Window) -> tuple[Complexes, Complexes]:
    """Return the Padé denominators of the window minus its last eighth, and minus its first."""
    n = len(window.samples) // 2
    kept = n - max(1, round(n / 8))
    if origin := window.origin:
        head = characteristic_polynomial(origin.c[:kept], origin.d[:kept])
        return head, _denominator(origin.samples[-2 * kept :])
    return _denominator(window.samples[: 2 * kept]), _denominator(window.samples[-2 * kept :])


def _denominator(samples: Complexes) -> Complexes:
    """Return the Padé denominator for part of a window, adding faint noise if J_n does not exist.

    The recurrence that builds J_n can divide by zero on part of a window, even if it does not on
    the whole window.
    """
    for size in (0.0, 1e-5, 1e-3):
        c, d = jacobi_matrix(perturbed(samples, size))
        if is_sound(c):
            return characteristic_polynomial(c, d)
    return np.ones(1, np.complex128)  # Silence has no poles.
