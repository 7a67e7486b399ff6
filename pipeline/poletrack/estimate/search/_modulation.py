"""Add a frequency sweep or polynomial modulation to a mode, where a score test calls for it.

The score test (Rao, 1948) predicts what a new term would gain from the gradient at the current fit,
so terms that would be insignificant are never fitted.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._linalg import cholesky, forward
from poletrack.estimate.search._model import MODE, set_degrees
from poletrack.estimate.search._penalties import term_penalty
from poletrack.estimate.search._records import (
    Budget,
    Component,
    Equations,
    Fit,
    NoiseModel,
    Out,
    Trial,
)
from poletrack.estimate.search._refine import linearise, refine, solve_step
from poletrack.estimate.search._selection import trial_variance
from poletrack.estimate.search._tuning import DECIDED, MAX_DEGREE, MOST_SWEPT

_PROMISED = 0.75
"""The fraction of a term's penalty that its predicted gain must reach before the term is fitted. It
is below 1 because the score test understates the gain."""

_PHASE_FIRST = 10
"""A mode's envelope gets no further term while the evidence for further phase terms is at least
this many times as strong."""


@lean_kernel
def may_sweep(mode: Component) -> bool:
    """Say whether a component is an oscillating mode that lasts long enough to show a sweep."""
    return mode.kind == MODE and mode.phase_degree > 0 and mode.duration > 0.5 / MOST_SWEPT


@lean_kernel
def modulate(
    trial: Out[Trial], fit: Fit, noise: NoiseModel, size: int, j: int, rss: float
) -> float:
    """Add sweep or modulation terms to mode j of the candidate model, and refit that model.

    A score test chooses the terms. The candidate must already be refined, with the residual energy
    `rss`. Return the new residual energy, or infinity if no term is worth adding. Phase terms take
    priority, because an envelope that is freed too early shrinks to hide the samples where the
    phase is still wrong.
    """
    cluster, equations, budget = trial.candidate[:size], trial.equations, trial.budget
    mode = cluster[j]
    envelope, phase = mode.envelope_degree, mode.phase_degree
    if budget.effort < 0 or fit.dof < 2 * MAX_DEGREE + 4 or not may_sweep(mode):
        return math.inf
    most = min(envelope + 2, MAX_DEGREE) if _fills_window(mode) else envelope
    set_degrees(mode, most, min(phase + 2, MAX_DEGREE), fit.count)
    if mode.envelope_degree == envelope and mode.phase_degree == phase:
        return math.inf
    linearise(cluster, equations, budget)
    scores = equations.gradient[: equations.unknowns]
    cholesky(equations.gram, equations.factor, len(scores), len(scores), 0.0)
    left = max(rss - forward(equations.factor, scores), rss / 4)
    variance = trial_variance(trial, fit, noise, mode, left, fit.dof)
    new_envelope, new_phase = _best_degrees(equations, fit, j, envelope, phase, variance)
    if new_envelope == envelope and new_phase == phase:
        return math.inf
    set_degrees(mode, new_envelope, new_phase, fit.count)
    rss = refine(cluster, equations, budget, math.inf, DECIDED)
    return rss if new_envelope == 1 or _fills_window(mode) else math.inf


@lean_kernel
def _fills_window(mode: Component) -> bool:
    """Say whether a mode lasts for about half the window or more.

    Only such a mode may have a polynomial envelope, which would diverge outside a briefer mode.
    """
    return mode.duration > 1 / 8 and abs(mode.exponent[1].real) < MOST_SWEPT


@lean_kernel
def curvature(
    cluster: Out[np.ndarray], equations: Out[Equations], budget: Out[Budget]
) -> tuple[complex, float]:
    """Return the t^2 coefficient that a Gauss-Newton step would give the first mode's exponent.

    Also return the reduction in residual energy that the step predicts.
    """
    mode, count = cluster[0], equations.target.count
    envelope, phase, p2 = mode.envelope_degree, mode.phase_degree, mode.exponent[2]
    set_degrees(mode, 2, 2, count)
    linearise(cluster, equations, budget)
    gain = solve_step(equations, len(cluster), 0.0)
    for row in range(equations.unknowns):
        if equations.owner[row] == 0 and equations.power[row] == 2:
            p2 += equations.step[row] * equations.unit[row]
    set_degrees(mode, envelope, phase, count)
    return p2, gain


@lean_kernel
def _best_degrees(
    equations: Equations, fit: Fit, j: int, envelope: int, phase: int, variance: float
) -> tuple[int, int]:
    """Return the best polynomial degrees for mode j's log envelope and phase.

    The best degrees maximise the predicted gain in log likelihood, minus a penalty for added terms.
    """
    best, most = (envelope, phase), 0.0
    for new_envelope in range(envelope, envelope + 3):
        for new_phase in range(phase, phase + 3):
            of_envelope = of_phase = 0.0
            for row in range(equations.unknowns):
                power, evidence = (
                    equations.power[row],
                    equations.gradient[row] ** 2 / (2 * variance),
                )
                if equations.owner[row] == j and equations.unit[row] == 1:
                    of_envelope += evidence * (envelope < power <= new_envelope)
                elif equations.owner[row] == j:
                    of_phase += evidence * (phase < power <= new_phase)
            cost = term_penalty(fit, new_envelope, new_phase) - term_penalty(fit, envelope, phase)
            margin = of_envelope + of_phase - _PROMISED * cost
            if margin > most and (
                new_envelope == envelope or of_envelope > of_phase / _PHASE_FIRST
            ):
                best, most = (new_envelope, new_phase), margin
    return best
