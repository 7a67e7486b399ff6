"""Give a line the sweep and the modulation that the residual shows, by score tests."""

import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._linalg import cholesky, forward
from poletrack.modes._model import MODE, set_degrees
from poletrack.modes._refine import linearise, refine, solve_step
from poletrack.modes._selection import term_penalty, trial_variance
from poletrack.modes._tuning import (
    DECIDED,
    MAX_DEGREE,
    MOST_SWEPT,
)
from poletrack.modes._workspace import Workspace


@lean_kernel
def may_sweep(mode: np.record) -> bool:
    return mode.kind == MODE and mode.phase_degree > 0 and mode.duration > 0.5 / MOST_SWEPT


@subroutine
def modulate(work: Workspace, cluster: np.ndarray, j: int, rss: float) -> float:
    """Give mode j of a refined cluster the next terms that are due, and return the energy left.

    That is infinite if there are none. Phase comes first, since an envelope that is freed too soon
    shuts out what the phase has missed.
    """
    mode = cluster[j]
    envelope, phase = mode.envelope_degree, mode.phase_degree
    if work.effort < 0 or work.dof < 2 * MAX_DEGREE + 4 or not may_sweep(mode):
        return math.inf
    most = min(envelope + 2, MAX_DEGREE) if _fills_window(mode) else envelope
    set_degrees(mode, most, min(phase + 2, MAX_DEGREE), work.count)
    if mode.envelope_degree == envelope and mode.phase_degree == phase:
        return math.inf
    linearise(work, cluster)
    scores = work.gradient[: work.unknowns]
    cholesky(work.gram, work.factor, len(scores), len(scores), 0.0)
    left = max(rss - forward(work.factor, scores), rss / 4)
    variance = trial_variance(work, mode, left, work.dof)
    new_envelope, new_phase = _best_degrees(work, j, envelope, phase, variance)
    if new_envelope == envelope and new_phase == phase:
        return math.inf
    set_degrees(mode, new_envelope, new_phase, work.count)
    rss = refine(work, cluster, math.inf, DECIDED)
    return rss if new_envelope == 1 or _fills_window(mode) else math.inf


@lean_kernel
def _fills_window(mode: np.record) -> bool:
    """Whether it lasts for about half the window. A polynomial's envelope runs wild beyond that."""
    return mode.duration > 1 / 8 and abs(mode.exponent[1].real) < MOST_SWEPT


@subroutine
def curvature(work: Workspace, cluster: np.ndarray, j: int) -> tuple[complex, float]:
    """The term p2 that a Gauss-Newton step would give mode j, and the energy it would remove."""
    mode = cluster[j]
    envelope, phase, p2 = mode.envelope_degree, mode.phase_degree, mode.exponent[2]
    set_degrees(mode, 2, 2, work.count)
    linearise(work, cluster)
    gain = solve_step(work, len(cluster), 0.0)
    for row in range(work.unknowns):
        if work.owner[row] == j and work.power[row] == 2:
            p2 += work.step[row] * work.unit[row]
    set_degrees(mode, envelope, phase, work.count)
    return p2, gain


@subroutine
def _best_degrees(
    work: Workspace, j: int, envelope: int, phase: int, variance: float
) -> tuple[int, int]:
    """The degrees for mode j's envelope and phase whose scores most outweigh their penalty.

    Scores understate the gain, so three quarters of the penalty are enough for a candidate.
    """
    best, most = (envelope, phase), 0.0
    for new_envelope in range(envelope, envelope + 3):
        for new_phase in range(phase, phase + 3):
            of_envelope = of_phase = 0.0
            for row in range(work.unknowns):
                power, evidence = work.power[row], work.gradient[row] ** 2 / (2 * variance)
                if work.owner[row] == j and work.unit[row] == 1:
                    of_envelope += evidence * (envelope < power <= new_envelope)
                elif work.owner[row] == j:
                    of_phase += evidence * (phase < power <= new_phase)
            cost = term_penalty(work, new_envelope, new_phase) - term_penalty(work, envelope, phase)
            margin = of_envelope + of_phase - 0.75 * cost
            if margin > most and (new_envelope == envelope or of_envelope > of_phase / 10):
                best, most = (new_envelope, new_phase), margin
    return best
