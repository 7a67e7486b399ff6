"""Undo the distinctions in a fit that the window cannot support."""

import math

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._model import DECAY, TURN, separation
from poletrack.modes._problem import Fit

_RESOLVED = 2.0
"""Poles are told apart from this many times the sum of their standard deviations."""
_PINNED = 5.0
"""The evidence with which a frequency escapes being fixed at zero or Nyquist."""
_TOLERATED = 1e-3
"""The share of a mode's energy that may go unexplained for the sake of keeping it in one piece."""
_BENT = 5e-3
"""The same for a chirp."""


def join_unresolved(fit: Fit) -> Fit:
    """Make one mode of each pair whose poles cannot be told apart.

    A strong line is never quite an exponential. Two poles a hair apart fit its envelope better than
    one, but their separate frequencies, dampings and amplitudes mean nothing.
    """
    for _ in range(len(fit) - 1):
        weaker, stronger = _least_resolved(
            fit.shapes, fit.assessment, fit.variance, fit.problem.count
        )
        if weaker < 0:
            break
        joined = fit.without(weaker)
        if joined.misfit - fit.misfit > _TOLERATED * _pair_energy(fit, weaker, stronger):
            break
        fit = joined
    return fit


def join_bent_chirps(fit: Fit) -> Fit:
    """Make one chirp of each close pair of like strength in which one grows as the other decays.

    Such a pair is a chirp whose envelope is a little curved, far more often than it is two modes.
    """
    for _ in range(len(fit) // 2):
        first, second = _handing_over(fit.shapes, fit.assessment, fit.variance, fit.problem.count)
        if first < 0:
            break
        shapes, free = fit.shapes.copy(), fit.free.copy()
        shapes[second], free[second] = (shapes[first] + shapes[second]) / 2, True
        joined = fit.problem.fit(np.delete(shapes, first, 0), np.delete(free, first, 0))
        if joined.misfit - fit.misfit > _BENT * _pair_energy(fit, first, second):
            break
        fit = joined
    return fit


def pin_real_poles(fit: Fit) -> Fit:
    """Fix at zero or Nyquist the frequency of each real mode that cannot be told from there."""
    problem = fit.problem
    if problem.is_complex:
        return fit
    nyquist = math.pi * problem.count
    for j, turn in enumerate(fit.shapes[:, TURN].tolist()):
        edge = round(turn / nyquist) * nyquist
        if abs(turn - edge) < math.pi and fit.free[j, TURN]:
            shapes, free = fit.shapes.copy(), fit.free.copy()
            shapes[j, TURN:], free[j, TURN:] = (edge, 0), False
            pinned = problem.fit(shapes, free)
            if fit.evidence_over(pinned) < _PINNED:
                fit = pinned
    return fit


def _pair_energy(fit: Fit, first: int, second: int) -> float:
    """The whitened energy of two modes together, which may nearly cancel."""
    pair = np.array([first, second])
    together, alone = (np.sum(np.abs(fit.waveform(part)) ** 2) for part in (pair, pair[1:]))
    return fit.assessment["energy"][second] * together / alone if alone else 0.0


@kernel
def _handing_over(
    shapes: np.ndarray, assessment: np.ndarray, variance: float, count: int
) -> tuple[int, int]:
    """A surely growing mode and a decaying one of like strength beside it, or -1 if none."""
    for i in range(len(shapes)):
        if shapes[i, DECAY] < -max(0.5, 2 * math.sqrt(variance * assessment[i]["decay_variance"])):
            for j in range(len(shapes)):
                close = separation(shapes[i], shapes[j], count) < 2 * math.pi
                ratio = assessment[i]["energy"] / assessment[j]["energy"]
                if shapes[j, DECAY] > 0 and close and 0.1 < ratio < 10:
                    return i, j
    return -1, -1


@kernel
def _least_resolved(
    shapes: np.ndarray, assessment: np.ndarray, variance: float, count: int
) -> tuple[int, int]:
    """The weaker and the stronger mode of the pair that is least resolved, or -1 if all are."""
    pair, least = (-1, -1), _RESOLVED
    for i in range(len(shapes)):
        for j in range(i):
            a, b = assessment[i], assessment[j]
            apart = separation(shapes[i], shapes[j], count)
            distance = math.hypot(apart, shapes[i, DECAY] - shapes[j, DECAY])
            spread = math.sqrt(variance * a["decay_variance"])
            spread += math.sqrt(variance * b["decay_variance"])
            if distance < min(least * spread, 2 * math.pi):
                pair = (i, j) if a["energy"] < b["energy"] else (j, i)
                least = distance / spread
    return pair
