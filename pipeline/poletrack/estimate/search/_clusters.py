"""Take clusters of overlapping modes out of the fit, refine them, and put them back.

Modes that are far apart in frequency hardly interact. So each cluster is refined against the shared
residual while all other modes are held fixed, at a cost that does not depend on their number. A
cluster is *lifted* while it is out of the fit. Its *target* is the series that it is fitted to: the
residual plus the cluster's own contribution.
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
"""The temporary `kind` of a component that is about to be removed from the fit."""

_DISTURBED = 4
"""A factor in the estimate of what refitting a mode would gain after another cluster has changed.
The estimate is this factor, times their spectral overlap, times the change in residual energy."""


@lean_kernel
def polish(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> None:
    """Refine each set of spectrally overlapping modes in turn, until the residual stops improving.

    Then update each mode's `leftover`, which is the variance of the residual near its frequency.
    """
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
                # Clusters of three or more modes use a looser tolerance: more iterations are costly
                # and change little.
                tolerance = DECIDED if len(cluster) > 2 else CONVERGED
                refine(cluster, trial.equations, budget, math.inf, tolerance)
                put_back(fit, trial, cluster)
        if budget.effort < 0 or not before - fit.rss > fit.rss / fit.dof:
            break
        # Slow convergence shows that the clusters interact, so form larger clusters.
        if sweep > 1 and not policy.keeps_up:
            coupled /= 4
    for j in range(fit.used):
        if components[j].kind == MODE:
            components[j].leftover = leftover(trial.band, budget, fit.residual, components[j])


@lean_kernel
def _is_due(mode: Component, fit: Fit, noise: NoiseModel, policy: Policy) -> bool:
    """Say whether refining a mode again would noticeably change its reported values."""
    variance = max(fit.rss / fit.dof, NEGLIGIBLE * noise.floor)
    if policy.prefers_lines:  # A modulated line leaves a local residual above the noise.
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
    """Take up to `most` components whose spectra overlap the mode `site` out of the fit.

    The overlap, from 0 to 1, must exceed `coupled`. With `chain`, components that overlap those
    already taken are included too. The components are copied to ``trial.current``, in order of
    falling overlap. The series to fit, ``trial.equations.target``, is set to the residual plus
    these components. `fit` itself is unchanged until `put_back`.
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
    """Replace the components that `gather` took from the fit by `cluster`, and update the residual.

    `cluster` may have more or fewer components than were taken.
    """
    components = fit.components
    for j in range(0 if fit.is_complex else len(cluster)):
        fold(cluster[j], fit.count)
    fit.dof += parameters(trial.current[: trial.lifted]) - parameters(cluster)
    before = fit.rss
    fit.rss = subtract_cluster(fit.residual, trial.equations, trial.budget, cluster)
    for j in range(fit.used):  # The change affects the other modes through spectral leakage.
        other, leakage = components[j], 0.0
        for i in range(max(len(cluster), trial.lifted)):
            changed = cluster[i] if i < len(cluster) else trial.current[i]
            # A step or a spike is broadband, so it affects every mode.
            is_spike = max(changed.kind, other.kind) > TREND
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
