"""Lift a cluster of modes out of the fit, put it back, and refine the whole fit cluster by cluster.

Modes that are far apart in frequency hardly interact. So each cluster is refined against the common
residual while the others rest, at a cost that does not depend on how many they are.
"""

import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._equations import subtract
from poletrack.modes._model import MODE, fold, overlap
from poletrack.modes._refine import refine
from poletrack.modes._subband import leftover
from poletrack.modes._tuning import (
    CLUSTER,
    CONVERGED,
    COUPLED,
    DECIDED,
    FAR,
    MAX_STEPS,
)
from poletrack.modes._waves import add_wave, copy_series
from poletrack.modes._workspace import (
    CURRENT,
    FIT,
    FIXED,
    RESIDUAL,
    SCRATCH,
    TARGET,
    Workspace,
    spend,
)


@subroutine
def polish(work: Workspace) -> None:
    """Refine in turn each cluster that has something to gain, until none has."""
    fit, coupled = work.models[FIT], 2 * COUPLED
    for sweep in range(MAX_STEPS):
        before = work.rss
        for j in range(work.components):
            work.visited[j] = False
        for j in range(work.components):
            if not work.visited[j] and _is_due(work, fit[j]):
                gather(work, fit[j], CLUSTER if work.effort > 0 else 2, coupled, True)
                cluster = work.models[CURRENT, : work.lifted]
                # The steps of a crowd are dear, and small beside its errors.
                refine(work, cluster, math.inf, DECIDED if len(cluster) > 2 else CONVERGED)
                put_back(work, cluster)
        if work.effort < 0 or not before - work.rss > work.rss / work.dof:
            break
        if sweep > 1 and not work.in_stream:  # The clusters are not as independent as they seemed.
            coupled /= 4
    for j in range(work.components):
        if fit[j].kind == MODE:
            fit[j].leftover = leftover(work, RESIDUAL, fit[j])


@subroutine
def _is_due(work: Workspace, mode: np.record) -> bool:
    """Whether refining a mode again would show in its row."""
    variance = max(work.rss / work.dof, 1e-8 * work.floor)
    if work.in_stream:  # There a line leaves more than noise.
        variance = max(variance, min(mode.leftover, FAR * variance))
    return mode.pending > DECIDED * variance


@subroutine
def gather(work: Workspace, site: np.record, most: int, coupled: float, chain: bool) -> None:
    """Lift the components that overlap `site` most, and if `chain` those that overlap them.

    They go to ``models[CURRENT]``, the nearest first, and the target is the residual plus them.
    """
    fit = work.models[FIT]
    for j in range(work.components):
        is_taken = chain and work.visited[j]
        is_itself = fit[j].exponent[1] == site.exponent[1] and fit[j].amplitude == site.amplitude
        work.coupling[j] = -1.0 if is_taken else overlap(site, fit[j], work.count) + is_itself
    work.lifted, work.target_rss, source = 0, work.rss, RESIDUAL
    while work.lifted < most:
        nearest, coupling = -1, coupled
        for j in range(work.components):
            if work.coupling[j] > coupling:
                nearest, coupling = j, work.coupling[j]
        if nearest < 0:
            break
        member = fit[nearest]
        work.coupling[nearest], work.visited[nearest] = -1.0, True
        work.members[work.lifted], work.models[CURRENT, work.lifted] = nearest, member
        work.target_rss = add_wave(work, TARGET, source, 1.0, member, SCRATCH)
        work.lifted, source = work.lifted + 1, TARGET
        for j in range(work.components if chain else 0):
            if work.coupling[j] >= 0:
                work.coupling[j] = max(work.coupling[j], overlap(member, fit[j], work.count))
    work.leakage = 0.0
    for j in range(work.components):
        work.leakage = max(work.leakage, min(work.coupling[j], COUPLED))
    if source == RESIDUAL:
        copy_series(work, TARGET, RESIDUAL)
    spend(work, 1)


@subroutine
def put_back(work: Workspace, cluster: np.ndarray) -> None:
    """Put `cluster` in the place of the lifted components, however many it has."""
    fit = work.models[FIT]
    for j in range(0 if work.is_complex else len(cluster)):
        fold(cluster[j], work.count)
    work.dof += parameters(work.models[CURRENT, : work.lifted]) - parameters(cluster)
    before, work.rss = work.rss, subtract(work, RESIDUAL, cluster)
    for j in range(work.components):  # What has changed here leaks into the other modes.
        leakage = 0.0
        for i in range(max(len(cluster), work.lifted)):
            changed = cluster[i] if i < len(cluster) else work.models[CURRENT, i]
            is_spike = max(changed.kind, fit[j].kind) > FIXED  # or may be, and is then everywhere
            leakage = max(leakage, overlap(changed, fit[j], work.count), is_spike / work.count)
        fit[j].pending += 4 * leakage * abs(before - work.rss)
    if not len(cluster):
        copy_series(work, RESIDUAL, TARGET)
    for j in range(len(cluster)):
        fit[work.members[j] if j < work.lifted else work.components] = cluster[j]
        work.components += j >= work.lifted
    if len(cluster) < work.lifted:
        for j in range(len(cluster), work.lifted):
            fit[work.members[j]].kind = -1
        kept = 0
        for j in range(work.components):
            if fit[j].kind >= 0:
                if kept < j:
                    fit[kept] = fit[j]
                kept += 1
        work.components = kept


@lean_kernel
def parameters(cluster: np.ndarray) -> int:
    """The real numbers that are fitted."""
    count = 0
    for j in range(len(cluster)):
        count += 2 + cluster[j].envelope_degree + cluster[j].phase_degree
    return count
