"""Lift a cluster of modes out of the fit, put it back, and refine the whole fit cluster by cluster.

Modes that are far apart in frequency hardly interact. So each cluster is refined against the common
residual while the others rest, at a cost that does not depend on how many they are.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._equations import subtract_cluster
from poletrack.estimate.search._model import MODE, TREND, fold, overlap, parameters
from poletrack.estimate.search._policy import Policy, spend
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._refine import NEGLIGIBLE, refine
from poletrack.estimate.search._subband import leftover
from poletrack.estimate.search._tuning import CLUSTER, CONVERGED, COUPLED, DECIDED, FAR, MAX_STEPS
from poletrack.estimate.search._waves import add_wave, copy_series, fill_wave

_DROPPED = -1

_DISTURBED = 4
"""Refining a mode again may gain this many times its overlap with a change to the fit."""


@lean_kernel
def polish(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> None:
    """Refine in turn each cluster that has something to gain, until none has."""
    components, budget, coupled = fit.components, trial.budget, 2 * COUPLED
    for sweep in range(MAX_STEPS):
        before = fit.rss
        for j in range(fit.used):
            trial.was_lifted[j] = False
        for j in range(fit.used):
            if not trial.was_lifted[j] and _is_due(components[j], fit, noise, policy):
                most = CLUSTER if budget.effort > 0 else 2
                gather(trial, fit, noise, components[j], most, coupled, True)
                cluster = trial.current[: trial.lifted]
                # For three modes or more, further steps are costly and change little.
                tolerance = DECIDED if len(cluster) > 2 else CONVERGED
                refine(cluster, trial.equations, budget, math.inf, tolerance)
                put_back(fit, trial, cluster)
        if budget.effort < 0 or not before - fit.rss > fit.rss / fit.dof:
            break
        if sweep > 1 and not policy.keeps_up:  # The clusters are less independent than they seemed.
            coupled /= 4
    for j in range(fit.used):
        if components[j].kind == MODE:
            components[j].leftover = leftover(trial.band, budget, fit.residual, components[j])


@lean_kernel
def _is_due(mode: Component, fit: Fit, noise: NoiseModel, policy: Policy) -> bool:
    """Say whether refining a mode again would show in its row."""
    variance = max(fit.rss / fit.dof, NEGLIGIBLE * noise.floor)
    if policy.prefers_lines:  # A line that changes leaves more than noise.
        variance = max(variance, min(mode.leftover, FAR * variance))
    return mode.pending > DECIDED * variance


@lean_kernel
def gather(
    trial: Out[Trial],
    fit: Fit,
    noise: NoiseModel,
    site: Component,
    most: int,
    coupled: float,
    chain: bool,
) -> None:
    """Lift the components that overlap `site` most, and if `chain` those that overlap them.

    They go to ``trial.current``, the nearest first, and the target is the residual plus them.
    """
    components, equations, coupling = fit.components, trial.equations, trial.coupling
    for j in range(fit.used):
        other, is_taken = components[j], chain and trial.was_lifted[j]
        is_itself = other.exponent[1] == site.exponent[1] and other.amplitude == site.amplitude
        coupling[j] = -1.0 if is_taken else overlap(site, other, fit.count) + is_itself
    equations.target_rss, equations.dof, equations.floor = fit.rss, fit.dof, noise.floor
    trial.lifted, target, source = 0, equations.target, fit.residual
    while trial.lifted < most:
        nearest, highest = -1, coupled
        for j in range(fit.used):
            if coupling[j] > highest:
                nearest, highest = j, coupling[j]
        if nearest < 0:
            break
        member = components[nearest]
        coupling[nearest], trial.was_lifted[nearest] = -1.0, True
        trial.members[trial.lifted], trial.current[trial.lifted] = nearest, member
        fill_wave(equations, trial.budget, trial.lifted, member, fit.count)
        wave = equations.waves[trial.lifted]
        equations.target_rss = add_wave(target, source, 1.0 * member.amplitude, wave)
        trial.lifted, source = trial.lifted + 1, target
        for j in range(fit.used if chain else 0):
            if coupling[j] >= 0:
                coupling[j] = max(coupling[j], overlap(member, components[j], fit.count))
    trial.leakage = 0.0
    for j in range(fit.used):
        trial.leakage = max(trial.leakage, min(coupling[j], COUPLED))
    if not trial.lifted:
        copy_series(target, source, fit.count)
    spend(trial.budget, 1)


@lean_kernel
def put_back(fit: Out[Fit], trial: Out[Trial], cluster: Out[np.ndarray]) -> None:
    """Put `cluster` in the place of the lifted components, however many it has."""
    components = fit.components
    for j in range(0 if fit.is_complex else len(cluster)):
        fold(cluster[j], fit.count)
    fit.dof += parameters(trial.current[: trial.lifted]) - parameters(cluster)
    before = fit.rss
    fit.rss = subtract_cluster(fit.residual, trial.equations, trial.budget, cluster)
    for j in range(fit.used):  # What has changed here leaks into the other modes.
        other, leakage = components[j], 0.0
        for i in range(max(len(cluster), trial.lifted)):
            changed = cluster[i] if i < len(cluster) else trial.current[i]
            is_spike = max(changed.kind, other.kind) > TREND  # or may be, and is then everywhere
            leakage = max(leakage, overlap(changed, other, fit.count), is_spike / fit.count)
        other.pending += _DISTURBED * leakage * abs(before - fit.rss)
    if not len(cluster):
        copy_series(fit.residual, trial.equations.target, fit.count)
    for j in range(len(cluster)):
        components[trial.members[j] if j < trial.lifted else fit.used] = cluster[j]
        fit.used += j >= trial.lifted
    if len(cluster) < trial.lifted:
        for j in range(len(cluster), trial.lifted):
            components[trial.members[j]].kind = _DROPPED
        kept = 0
        for j in range(fit.used):
            if components[j].kind != _DROPPED:
                if kept < j:
                    components[kept] = components[j]
                kept += 1
        fit.used = kept
