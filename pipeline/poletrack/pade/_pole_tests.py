"""The paper's two ways to tell a signal's poles from those of noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poletrack.pade._jacobi import denominator
from poletrack.pade._lanes import Complexes, Floats
from poletrack.pade._roots import find_roots
from poletrack.pade._window import Fallback, Window, perturbed


def pole_tests(window: Window, which: NDArray[Any]) -> tuple[Floats, Floats]:
    """The doublet distance and the instability of ``window.poles[which]``, in units of 1/n.

    The first is the distance to the nearest zero. The second is how far the pole moves when the
    window loses an eighth of its samples, from whichever end moves it more. Both are finite.
    """
    poles = window.poles[which]
    n = len(window.samples) // 2
    doublet_distance = n * _distances(window.numerator, poles)
    if window.fallback == Fallback.LOWER_DEGREE:  # Any part of the window has the same poles.
        return doublet_distance, np.zeros(len(poles))
    samples = perturbed(window.samples, window.perturbation)
    lost = 2 * max(1, round(n / 8))
    head = _distances(_robust_denominator(samples[:-lost]), poles)
    tail = _distances(_robust_denominator(samples[lost:]), poles)
    return doublet_distance, n * np.maximum(head, tail)


def _robust_denominator(samples: Complexes) -> Complexes:
    for size in (0.0, 1e-5, 1e-3):
        q = denominator(perturbed(samples, size))
        if len(q):
            break
    return q


def _distances(polynomial: Complexes, points: Complexes) -> Floats:
    if len(polynomial) < 2:
        return np.abs(points)
    return np.abs(points[:, None] - find_roots(polynomial)).min(axis=1)
