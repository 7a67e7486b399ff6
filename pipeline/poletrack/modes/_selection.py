"""Model selection for a lifted cluster: each candidate is compared with the best model so far.

A larger model must gain its penalty in log likelihood. The penalty of a mode is the threshold that
noise passes as often as `false_alarm` allows.
"""

import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._clusters import parameters, put_back
from poletrack.modes._equations import subtract
from poletrack.modes._model import MODE, is_modulated, separation
from poletrack.modes._noise import deviance, variance_at
from poletrack.modes._refine import refine
from poletrack.modes._subband import leftover
from poletrack.modes._tuning import (
    CLOSE,
    DECIDED,
    FAR,
    LOCAL_BINS,
    TERM_PENALTY,
)
from poletrack.modes._workspace import (
    BEST,
    CANDIDATE,
    CURRENT,
    TRIAL,
    Workspace,
    copy_models,
)


@subroutine
def begin_selection(work: Workspace) -> None:
    """Make the lifted cluster the best model so far."""
    current = work.models[CURRENT, : work.lifted]
    work.best_size, work.best_rss = work.lifted, work.rss
    pending = 0.0
    for j in range(len(current)):
        pending += current[j].pending
    # A candidate must not be selected merely by being refined.
    work.is_refined = len(current) > 1 and pending > TERM_PENALTY * work.rss / work.dof
    if work.is_refined:
        work.best_rss = refine(work, current, math.inf, DECIDED)
    copy_models(work.models[BEST], current)
    work.has_new_model = False


@subroutine
def end_selection(work: Workspace) -> bool:
    """Put the best model into the fit, and say whether it is a new one."""
    best = work.models[BEST, : work.best_size]
    if work.has_new_model or work.is_refined:
        put_back(work, best)
    return work.has_new_model


@subroutine
def compare(work: Workspace, site: np.record, size: int, rss: float) -> bool:
    """Select the candidate, which leaves `rss`, if its penalised likelihood is the highest yet."""
    best, candidate = work.models[BEST, : work.best_size], work.models[CANDIDATE, :size]
    if not rss < math.inf:
        return False
    fits_closer = rss < work.best_rss
    closer, looser = (candidate, best) if fits_closer else (best, candidate)
    least = min(rss, work.best_rss)
    dof = work.dof + parameters(work.models[CURRENT, : work.lifted])
    dof -= max(parameters(best), parameters(candidate))
    variance = trial_variance(work, site, least, dof)
    gain = abs(rss - work.best_rss) / variance
    evidence = dof / 2 * math.log1p(gain / dof)
    if _has_modulation(looser) and len(closer):
        # What a modulated line leaves may be more modulation. So another model must explain most
        # of what is there, and not merely more than noise would.
        numbers, cost = 2.0 * LOCAL_BINS, work.mode_penalty
        left = numbers * left_by(work, closer, site) / variance
        evidence = min(
            evidence, deviance(left + gain, numbers, cost) - deviance(left, numbers, cost)
        )

    extra = penalty(work, closer) - penalty(work, looser)
    is_swept = _sweeps(closer) != _sweeps(looser)
    if work.in_stream or is_swept or _has_modulation(closer) != _has_modulation(looser):
        # Two steady tones curve the envelope, so against that alone they are preferred. Not so
        # in a stream, where a line that swells is far more common.
        sure = 0.5 if work.in_stream else 2.0 if is_swept else 3.0
        penalties = ambiguity(work, closer, variance, sure) - ambiguity(
            work, looser, variance, sure
        )
        extra += penalties * work.mode_penalty
    is_better = evidence > extra + 1e-3 if fits_closer else evidence < extra - 1e-3
    if is_better and dof > 3:
        select(work, size, rss)
    return is_better and dof > 3


@subroutine
def left_by(work: Workspace, cluster: np.ndarray, site: np.record) -> float:
    """The variance of what a model of the target leaves in the bins round `site`."""
    subtract(work, TRIAL, cluster)
    return leftover(work, TRIAL, site)


@lean_kernel
def holds_more_than_noise(left: float, variance: float) -> bool:
    """Whether the bins round a mode hold enough for even a sweep to pass."""
    return left > variance * (1 + 2 / LOCAL_BINS)


@subroutine
def trial_variance(work: Workspace, site: np.record, rss: float, dof: int) -> float:
    """What a candidate has to stand out from.

    The modes outside the cluster had adapted to its old model. Until they are refined again, a
    share of what the new one gains comes back as their leakage, and must not be fitted.
    """
    return variance_at(work, site, rss, dof) + work.leakage * max(work.rss - rss, 0.0) / 3


@subroutine
def select(work: Workspace, size: int, rss: float) -> None:
    """Make the candidate the best model."""
    for j in range(size):
        mode = work.models[CANDIDATE, j]
        if mode.epoch < 0:
            mode.epoch = work.epoch
        work.models[BEST, j] = mode
    work.best_size, work.best_rss, work.has_new_model = size, rss, True


@subroutine
def penalty(work: Workspace, cluster: np.ndarray) -> float:
    total = 0.0
    for j in range(len(cluster)):
        mode = cluster[j]
        if mode.kind == MODE:
            total += work.mode_penalty
            total += term_penalty(work, mode.envelope_degree, mode.phase_degree)
    return total


@subroutine
def code_length(work: Workspace, cluster: np.ndarray, variance: float) -> float:
    """The nats that write down a cluster: its penalty, and the more digits the stronger it is."""
    length = penalty(work, cluster)
    for j in range(len(cluster)):
        if cluster[j].kind == MODE:
            strength = max(cluster[j].energy / (2 * work.mode_penalty * variance), 1.0)
            length += parameters(cluster[j : j + 1]) / 2 * math.log(strength)
    return length


@subroutine
def term_penalty(work: Workspace, envelope_degree: int, phase_degree: int) -> float:
    """What a mode's terms cost beyond those of a plain one. Pinning it to the real axis saves some.

    A curved envelope is what two close tones make, so it costs a little more than a second tone.
    """
    terms = TERM_PENALTY * (envelope_degree + phase_degree - 2)
    if envelope_degree > 1:
        return terms + work.mode_penalty
    return terms + work.sweep_penalty - TERM_PENALTY if phase_degree > 1 else 2 * terms


@subroutine
def ambiguity(work: Workspace, cluster: np.ndarray, variance: float, sure: float) -> int:
    """How much close modes look like the pieces of one changing line, in penalties of a mode.

    They do if one of them grows, or if their poles cannot be told apart, by `sure` standard
    deviations. In a stream, a far weaker one is also half taken for a sideband.
    """
    penalties = 0
    for i in range(len(cluster)):
        a, own = cluster[i], 0
        for j in range(len(cluster)):
            b = cluster[j]
            apart = abs(separation(a, b, work.count))
            if i != j and a.kind == b.kind == MODE and apart < 2 * math.pi * CLOSE:
                error_a = math.sqrt(variance * a.damping_variance)
                error_b = math.sqrt(variance * b.damping_variance)
                distance = math.hypot(apart, a.exponent[1].real - b.exponent[1].real)
                is_unresolved = sure * distance < error_a + error_b and a.energy <= b.energy
                if is_unresolved or a.exponent[1].real > 0.5 + max(sure, 1.0) * error_a:
                    own = 2
                elif work.in_stream and a.energy < b.energy / FAR:
                    own = max(own, 1)
        penalties += own
    return penalties if work.in_stream else min(penalties, 2)


@lean_kernel
def _has_modulation(cluster: np.ndarray) -> bool:
    found = False
    for j in range(len(cluster)):
        found |= is_modulated(cluster[j])
    return found


@lean_kernel
def _sweeps(cluster: np.ndarray) -> int:
    count = 0
    for j in range(len(cluster)):
        count += cluster[j].phase_degree > 1
    return count
