"""Penalties for model complexity: the log likelihood, in nats, that a larger model must gain.

The penalty of a mode is the likelihood-ratio threshold that noise exceeds with the probability
`false_alarm`.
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
    """Return the log likelihood, in nats, that the modes `cluster` must gain to be significant.

    This complexity penalty covers the modes and their sweep and modulation terms.
    """
    total = 0.0
    for j in range(len(cluster)):
        mode = cluster[j]
        if mode.kind == MODE:
            total += fit.mode_penalty
            total += term_penalty(fit, mode.envelope_degree, mode.phase_degree)
    return total


@lean_kernel
def code_length(fit: Fit, cluster: np.ndarray, variance: float) -> float:
    """Return the description length, in nats, of the parameters of the modes `cluster`.

    A strong mode's parameters are known to more digits. So each parameter adds
    ``log(strength) / 2`` to the modes' complexity penalty, where the strength is the mode's energy
    over that of a mode that is just detectable. This adapts the minimum description length
    principle of Rissanen (1978).
    """
    length = penalty(fit, cluster)
    for j in range(len(cluster)):
        if cluster[j].kind == MODE:
            strength = max(cluster[j].energy / (2 * fit.mode_penalty * variance), 1.0)
            length += parameters(cluster[j : j + 1]) / 2 * math.log(strength)
    return length


@lean_kernel
def term_penalty(fit: Fit, envelope_degree: int, phase_degree: int) -> float:
    """Return the complexity penalty, in nats, of a mode's terms beyond a plain damped exponential.

    It is negative for a pole on the real axis, which has no frequency to fit. Two close tones can
    look like one mode with a curved envelope, so such an envelope costs slightly more than a second
    tone.
    """
    terms = TERM_PENALTY * (envelope_degree + phase_degree - 2)
    if envelope_degree > 1:
        return terms + fit.mode_penalty
    return terms + fit.sweep_penalty - TERM_PENALTY if phase_degree > 1 else 2 * terms


@lean_kernel
def ambiguity(cluster: np.ndarray, count: int, policy: Policy, variance: float, sure: float) -> int:
    """Return an extra penalty for close modes that may really be one line that changes.

    The unit is the log likelihood that one mode must gain to be significant. A mode with a close
    neighbour counts 2 if either of these holds:

    - It grows by more than `STEADY` plus `sure` standard deviations (at least one).
    - It is the weaker of the two, and the sum of their poles' standard deviations exceeds `sure`
      times the distance between the poles.

    With ``policy.prefers_lines``, a mode that is much weaker than its neighbour counts 1, as a
    possible sideband. Without that option, the total is at most 2.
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
