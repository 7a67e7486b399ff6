"""Model selection for a lifted cluster: each candidate is compared with the best model so far."""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._clusters import put_back
from poletrack.estimate.search._equations import subtract_cluster
from poletrack.estimate.search._model import copy_models, is_modulated, parameters
from poletrack.estimate.search._noise import deviance, variance_at
from poletrack.estimate.search._penalties import ambiguity, penalty
from poletrack.estimate.search._policy import Policy
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._refine import refine
from poletrack.estimate.search._subband import leftover
from poletrack.estimate.search._tuning import DECIDED, LOCAL_BINS, TERM_PENALTY

_TIE = 1e-3
"""Of two models within this many nats, the one that came first is kept."""

_SURE_IN_A_LINE, _SURE_IN_A_SWEEP, _SURE = 0.5, 2.0, 3.0
"""The `sure` of `ambiguity`. Two steady tones curve the envelope, so against that alone they are
preferred. That is not so in a stream, where a line that swells is far more common."""

_LEAKED = 3
"""Of what a new model gains, its `leakage` over this number comes back from the other modes."""


@lean_kernel
def begin_selection(trial: Out[Trial], fit: Fit) -> None:
    """Make the lifted cluster the best model so far."""
    current, pending = trial.current[: trial.lifted], 0.0
    trial.best_size, trial.best_rss, trial.has_new_model = trial.lifted, fit.rss, False
    for j in range(len(current)):
        pending += current[j].pending
    # A candidate must not be selected merely by being refined.
    trial.is_refined = len(current) > 1 and pending > TERM_PENALTY * fit.rss / fit.dof
    if trial.is_refined:
        trial.best_rss = refine(current, trial.equations, trial.budget, math.inf, DECIDED)
    copy_models(trial.best[:], current)


@lean_kernel
def end_selection(fit: Out[Fit], trial: Out[Trial]) -> bool:
    """Put the best model into the fit, and say whether it is a new one."""
    if trial.has_new_model or trial.is_refined:
        put_back(fit, trial, trial.best[: trial.best_size])
    return trial.has_new_model


@lean_kernel
def compare(
    trial: Out[Trial],
    fit: Fit,
    noise: NoiseModel,
    policy: Policy,
    site: Component,
    size: int,
    rss: float,
) -> None:
    """Select the candidate, which leaves `rss`, if its penalised likelihood is the highest yet."""
    best, candidate = trial.best[: trial.best_size], trial.candidate[:size]
    if not rss < math.inf:
        return
    fits_closer = rss < trial.best_rss
    closer, looser = (candidate, best) if fits_closer else (best, candidate)
    dof = fit.dof + parameters(trial.current[: trial.lifted])
    dof -= max(parameters(best), parameters(candidate))
    variance = trial_variance(trial, fit, noise, site, min(rss, trial.best_rss), dof)
    gain = abs(rss - trial.best_rss) / variance
    evidence = dof / 2 * math.log1p(gain / dof)
    if _has_modulation(looser) and len(closer):
        # What a modulated line leaves may be more modulation. So another model must explain most
        # of what is there, and not merely more than noise would.
        numbers, cost = 2.0 * LOCAL_BINS, fit.mode_penalty
        left = numbers * left_by(trial, closer, site) / variance
        local = deviance(left + gain, numbers, cost) - deviance(left, numbers, cost)
        evidence = min(evidence, local)

    extra = penalty(fit, closer) - penalty(fit, looser)
    is_swept = _sweeps(closer) != _sweeps(looser)
    if policy.prefers_lines or is_swept or _has_modulation(closer) != _has_modulation(looser):
        sure = _SURE_IN_A_LINE if policy.prefers_lines else _SURE_IN_A_SWEEP if is_swept else _SURE
        penalties = ambiguity(closer, fit.count, policy, variance, sure)
        penalties -= ambiguity(looser, fit.count, policy, variance, sure)
        extra += penalties * fit.mode_penalty
    if (evidence > extra + _TIE if fits_closer else evidence < extra - _TIE) and dof > 3:
        select(trial, fit, size, rss)


@lean_kernel
def select(trial: Out[Trial], fit: Fit, size: int, rss: float) -> None:
    """Make the candidate the best model."""
    for j in range(size):
        mode = trial.candidate[j]
        if mode.epoch < 0:
            mode.epoch = fit.epoch
        trial.best[j] = mode
    trial.best_size, trial.best_rss, trial.has_new_model = size, rss, True


@lean_kernel
def left_by(trial: Out[Trial], cluster: np.ndarray, site: Component) -> float:
    """Return the variance of what a model of the target leaves in the bins round `site`."""
    subtract_cluster(trial.equations.left, trial.equations, trial.budget, cluster)
    return leftover(trial.band, trial.budget, trial.equations.left, site)


@lean_kernel
def holds_more_than_noise(left: float, variance: float) -> bool:
    """Say whether the bins round a mode hold enough for even a sweep to pass."""
    return left > variance * (1 + 2 / LOCAL_BINS)


@lean_kernel
def trial_variance(
    trial: Trial, fit: Fit, noise: NoiseModel, site: Component, rss: float, dof: int
) -> float:
    """Return the variance that a candidate has to stand out from.

    The modes outside the cluster had adapted to its old model. Until they are refined again, a
    share of what the new one gains comes back as their leakage, and must not be fitted.
    """
    leaked = trial.leakage * max(fit.rss - rss, 0.0) / _LEAKED
    return variance_at(noise, fit, site, rss, dof) + leaked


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
