"""Choose between models of a cluster of overlapping modes, by penalised likelihood.

The cluster is first taken out of the fit by `gather`. A selection then runs from `begin_selection`,
through any number of calls of `compare`, to `end_selection`. Each call compares one candidate with
the best model so far.
"""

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
"""The margin, in nats, by which a candidate must beat the best model so far to replace it."""

_SURE_IN_A_LINE, _SURE_IN_A_SWEEP, _SURE = 0.5, 2.0, 3.0
"""The values of the argument `sure` of `ambiguity`. A higher value makes close modes less likely to
be penalised as parts of one changing line. `_SURE_IN_A_LINE` applies in a stream, where a line of
changing amplitude is far more common than two close tones. Elsewhere, `_SURE_IN_A_SWEEP` applies if
the two models differ in their sweeps, and `_SURE` if they differ only in modulation. `_SURE` is the
highest, because two steady tones are a natural explanation of a curved envelope."""

_LEAKED = 3
"""A divisor in the estimate of the spurious variance that modes outside a cluster cause until they
are refitted. The estimate is the new model's gain in energy, times their overlap, over this
value."""


@lean_kernel
def begin_selection(trial: Out[Trial], fit: Fit) -> None:
    """Start a comparison of models, with the modes in ``trial.current`` as the best so far."""
    current, pending = trial.current[: trial.lifted], 0.0
    trial.best_size, trial.best_rss, trial.has_new_model = trial.lifted, fit.rss, False
    for j in range(len(current)):
        pending += current[j].pending
    # Refine the current model if needed, so that no candidate wins merely by being more converged.
    trial.is_refined = len(current) > 1 and pending > TERM_PENALTY * fit.rss / fit.dof
    if trial.is_refined:
        trial.best_rss = refine(current, trial.equations, trial.budget, math.inf, DECIDED)
    copy_models(trial.best[:], current)


@lean_kernel
def end_selection(fit: Out[Fit], trial: Out[Trial]) -> bool:
    """Put the best model into the fit, and say whether a candidate beat the original model."""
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
    """Make the candidate the best model if its penalised likelihood is the highest so far.

    The candidate has `size` components and the residual energy `rss`. The noise is evaluated at the
    frequency of `site`.
    """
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
        # The residual of a modulated line may be further modulation. So a rival model must explain
        # most of the local residual, and not merely more than it would explain of noise.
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
    """Record ``trial.candidate`` as the best model so far, with the residual energy `rss`."""
    for j in range(size):
        mode = trial.candidate[j]
        if mode.epoch < 0:
            mode.epoch = fit.epoch
        trial.best[j] = mode
    trial.best_size, trial.best_rss, trial.has_new_model = size, rss, True


@lean_kernel
def left_by(trial: Out[Trial], cluster: np.ndarray, site: Component) -> float:
    """Return the residual variance that the modes `cluster` leave near the mode `site`."""
    subtract_cluster(trial.equations.left, trial.equations, trial.budget, cluster)
    return leftover(trial.band, trial.budget, trial.equations.left, site)


@lean_kernel
def holds_more_than_noise(left: float, variance: float) -> bool:
    """Say whether the residual variance `left` near a mode is enough above the noise `variance`.

    The excess must be large enough for at least a frequency sweep to be significant.
    """
    return left > variance * (1 + 2 / LOCAL_BINS)


@lean_kernel
def trial_variance(
    trial: Trial, fit: Fit, noise: NoiseModel, site: Component, rss: float, dof: int
) -> float:
    """Return the variance against which a candidate model's drop in residual energy is tested.

    This is the local noise variance plus an allowance for leakage. The candidate replaces only some
    modes, and the other modes were fitted together with the replaced ones. Until those others are
    refitted, their errors leak into the candidate's band, in proportion to the drop, and must not
    be fitted as signal.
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
