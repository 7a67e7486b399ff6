"""What a model costs, in nats of log likelihood. A larger one must gain that much to be chosen.

The penalty of a mode is the threshold that noise passes as often as `false_alarm` allows.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._model import MODE, parameters, separation
from poletrack.estimate.search._policy import Policy
from poletrack.estimate.search._records import Fit
from poletrack.estimate.search._tuning import CLOSE, FAR, STEADY, TERM_PENALTY


@lean_kernel
def penalty(fit: Fit, cluster: np.ndarray) -> float:
    total = 0.0
    for j in range(len(cluster)):
        mode = cluster[j]
        if mode.kind == MODE:
            total += fit.mode_penalty
            total += term_penalty(fit, mode.envelope_degree, mode.phase_degree)
    return total


@lean_kernel
def code_length(fit: Fit, cluster: np.ndarray, variance: float) -> float:
    """Return a cluster's description length: its penalty, and more digits for stronger modes."""
    length = penalty(fit, cluster)
    for j in range(len(cluster)):
        if cluster[j].kind == MODE:
            strength = max(cluster[j].energy / (2 * fit.mode_penalty * variance), 1.0)
            length += parameters(cluster[j : j + 1]) / 2 * math.log(strength)
    return length


@lean_kernel
def term_penalty(fit: Fit, envelope_degree: int, phase_degree: int) -> float:
    """Return what a mode's terms cost beyond those of a plain one. A real pole costs less.

    A curved envelope is what two close tones make, so it costs a little more than a second tone.
    """
    terms = TERM_PENALTY * (envelope_degree + phase_degree - 2)
    if envelope_degree > 1:
        return terms + fit.mode_penalty
    return terms + fit.sweep_penalty - TERM_PENALTY if phase_degree > 1 else 2 * terms


@lean_kernel
def ambiguity(cluster: np.ndarray, count: int, policy: Policy, variance: float, sure: float) -> int:
    """Return how much close modes look like the pieces of one line, in penalties of a mode.

    They do if one of them grows, or if their poles cannot be told apart, by `sure` standard
    deviations. Where lines are preferred, a far weaker one is also half taken for a sideband.
    """
    penalties = 0
    for i in range(len(cluster)):
        a, own = cluster[i], 0
        for j in range(len(cluster)):
            b = cluster[j]
            apart = abs(separation(a, b, count))
            if i != j and a.kind == b.kind == MODE and apart < 2 * math.pi * CLOSE:
                error_a = math.sqrt(variance * a.damping_variance)
                error_b = math.sqrt(variance * b.damping_variance)
                distance = math.hypot(apart, a.exponent[1].real - b.exponent[1].real)
                is_unresolved = sure * distance < error_a + error_b and a.energy <= b.energy
                if is_unresolved or a.exponent[1].real > STEADY + max(sure, 1.0) * error_a:
                    own = 2
                elif policy.prefers_lines and a.energy < b.energy / FAR:
                    own = max(own, 1)
        penalties += own
    return penalties if policy.prefers_lines else min(penalties, 2)
