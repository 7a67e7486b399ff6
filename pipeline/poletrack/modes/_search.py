"""The search for the modes of one stretch of samples.

Each round takes the peaks of the residual, highest first, and explains each by a new mode or by
another model of an old one. It then refines the fit, and drops what is no longer significant. When
no peak is left, the modes are reviewed. It ends when nothing changes, or its effort is spent.
"""

import math

from poletrack._jit import subroutine
from poletrack._lanes import WIDTH
from poletrack._simd import dots
from poletrack.modes._candidates import try_whole_window
from poletrack.modes._clusters import polish
from poletrack.modes._disturbances import add_disturbance, add_trend
from poletrack.modes._model import MODE, is_collinear, overlap
from poletrack.modes._moves import add_mode, elaborate, simplify
from poletrack.modes._peaks import find_peaks
from poletrack.modes._threshold import group_chance, mode_threshold, sweep_threshold
from poletrack.modes._tuning import (
    COUPLED,
    CROWD,
    EFFORT,
    GATE,
    MAX_MODES,
    WHOLE,
)
from poletrack.modes._waves import copy_series
from poletrack.modes._workspace import (
    FIT,
    OVERHEAD,
    PEAKS,
    RESIDUAL,
    SAMPLES,
    SAVED,
    SAVED_RESIDUAL,
    TARGET,
    TRIAL,
    Workspace,
    copy_models,
    spend,
)


@subroutine
def search(work: Workspace, start: int, stop: int, share: float) -> None:
    """Fit the samples from `start` to `stop`, with a `share` of a whole window's effort.

    The fit is left in `work`. A lone window gets the effort of many more modes than it can hold.
    One of a stream starts with that of a few, and earns more by the modes that it finds.
    """
    _begin(work, start, stop)
    of_a_mode = share * EFFORT * (work.count + OVERHEAD)
    work.reserve = 2 * of_a_mode
    if work.in_stream:  # In a short window modes crowd, and take more steps to part.
        work.effort = of_a_mode * (0.5 + CROWD * WHOLE / max(work.length, WHOLE))
    is_settled, credited = False, 0
    while work.rss > 0 and _may_go_on(work):
        work.epoch += 1
        rss, dof = work.rss, work.dof
        # In noise variances: what one more mode must explain, and what each of a crowd would.
        alone = -dof * math.expm1(-2 * work.mode_penalty / max(dof - 4, 1))
        in_a_crowd = GATE * dof / max(_room(work), 1)
        work.has_passed_over = False
        if is_settled or not _follow_peaks(work, alone, in_a_crowd):
            is_settled = True
            if not _elaborate_all(work):
                break
        polish(work)
        while _simplify_all(work) and work.effort > 0:
            polish(work)
        distinct = 0
        for j in range(work.components):
            distinct += work.models[FIT, j].kind == MODE and not is_collinear(work.models[FIT, j])
        if work.in_stream and distinct > credited:
            spend(work, share * EFFORT * (credited - distinct))
            credited = distinct
        # The periodogram is taken again only if it would show something new.
        gain = (rss - work.rss) / (rss / dof)
        if is_settled and gain < alone:
            break
        is_settled = gain < alone / 2 or (work.rss > 0.9 * rss and not work.has_passed_over)


@subroutine
def _follow_peaks(work: Workspace, alone: float, in_a_crowd: float) -> bool:
    """Make the first of these changes that the peaks call for, and say if there was one."""
    peaks = find_peaks(work, min(GATE * alone, in_a_crowd))
    is_unfinished = peaks > 0 and work.models[PEAKS, 0].support > GATE * alone and work.epoch == 2
    return (
        add_disturbance(work, peaks, alone)
        or (is_unfinished and work.count <= WHOLE and try_whole_window(work, _room(work)))
        or _explain_peaks(work, peaks, GATE * alone)
        or (work.effort > 0 and _add_group(work, peaks))
    )


@subroutine
def _begin(work: Workspace, start: int, stop: int) -> None:
    count = stop - start
    work.count, work.components, work.epoch, work.rss = count, 0, 0, 0.0
    work.fixed, work.dof = 0, count * (2 if work.is_complex else 1)
    work.ceiling, work.effort = math.inf, 2.5 * MAX_MODES * EFFORT * (count + OVERHEAD)
    work.mode_penalty = mode_threshold(count, work.is_complex, work.share, work.false_alarm)
    work.sweep_penalty = sweep_threshold(work.false_alarm)
    for part in range(2):
        samples, residual = work.series[SAMPLES, part, start:stop], work.series[RESIDUAL, part]
        for k in range(count):
            residual[k] = samples[k]
        for k in range(count, count + 2 * WIDTH):
            residual[k] = 0.0
        work.rss += dots((samples,), (samples,))[0]
    if not work.is_complex:
        for k in range(count + 2 * WIDTH):
            work.series[TARGET, 1, k] = work.series[TRIAL, 1, k] = 0.0
        add_trend(work)


@subroutine
def _may_go_on(work: Workspace) -> bool:
    return work.effort > -work.reserve


@subroutine
def _room(work: Workspace) -> int:
    """How many more modes the fit may have."""
    numbers = 2 * work.count if work.is_complex else work.count - 2
    modes = work.components - work.fixed
    return min(min(numbers // 6, MAX_MODES) - modes, (work.dof - 4) // 4)


@subroutine
def _explain_peaks(work: Workspace, peaks: int, least: float) -> bool:
    """Take the peaks that may be significant, highest first, and say whether the fit changed.

    A peak beside a mode may only show that the mode needs another model, so that is tried first.
    """
    changed = False
    for k in range(peaks):
        peak = work.models[PEAKS, k]
        if peak.support < least or not _may_go_on(work):
            break
        nearest, most, is_stale = -1, COUPLED, False
        for j in range(work.components):
            mode = work.models[FIT, j]
            closeness = overlap(mode, peak, work.count) if mode.kind == MODE else 0.0
            is_stale |= mode.epoch == work.epoch and closeness > 2 * COUPLED
            if closeness > COUPLED and closeness * mode.energy > most * peak.energy:
                nearest, most = j, closeness * mode.energy / peak.energy
        if is_stale:  # The fit has changed here since the periodogram was taken.
            work.has_passed_over = True
            continue
        if nearest >= 0 and work.effort < 0:
            continue
        if nearest >= 0 and elaborate(work, work.models[FIT, nearest], _room(work)):
            changed = True
        elif _room(work) > 0:
            changed |= add_mode(work, peak, False)
    return changed


@subroutine
def _add_group(work: Workspace, peaks: int) -> bool:
    """Add modes that are significant only together: among equals, each looks like noise."""
    listed = work.models[PEAKS]
    size, dof, rss = work.components, work.dof, work.rss
    taken, chosen, least, left = 0, 0, work.mode_penalty, 1.0  # lenient: the fit decides
    for k in range(peaks):
        if listed[k].exponent[1].real == 0 and taken < _room(work):
            listed[taken], taken = listed[k], taken + 1
            # A steady tone explains nine tenths of a mode that loses a neper or so.
            left = max(left - listed[k].support / (0.9 * dof), 0.02)
            if taken > 1 and left < 0.5:
                chance = group_chance(work.count, work.is_complex, dof, taken, left)
                if chance < least + 1:
                    chosen, least = taken, min(chance, least)
    if not chosen or rss < 2 * dof * work.floor:
        return False

    copy_models(work.models[SAVED], work.models[FIT, :size])
    copy_series(work, SAVED_RESIDUAL, RESIDUAL)
    for k in range(chosen):
        add_mode(work, listed[k], True)
    polish(work)
    alone = 2 * work.mode_penalty  # Those that the crowd still hid now stand alone.
    work.epoch += 1
    _explain_peaks(work, find_peaks(work, alone), alone)
    left = max(work.rss, work.dof * work.floor) / rss
    added = work.components - size
    if added > 1 and left < 0.5:
        chance = group_chance(work.count, work.is_complex, dof, added, left)
        if chance < math.log(work.false_alarm / 10):
            return True
    copy_models(work.models[FIT], work.models[SAVED, :size])
    copy_series(work, RESIDUAL, SAVED_RESIDUAL)
    work.components, work.dof, work.rss = size, dof, rss
    return False


@subroutine
def _elaborate_all(work: Workspace) -> bool:
    changed, j = False, 0
    while j < work.components and work.effort > 0:
        if work.models[FIT, j].kind == MODE:
            changed |= elaborate(work, work.models[FIT, j], _room(work))
        j += 1
    return changed


@subroutine
def _simplify_all(work: Workspace) -> bool:
    """The latest modes go first, since they are the weakest."""
    changed = False
    for j in range(work.components - 1, -1, -1):
        if j < work.components and work.models[FIT, j].kind == MODE:
            changed |= simplify(work, work.models[FIT, j])
    return changed
