"""The search for the modes of one stretch of samples.

Each round takes the peaks of the residual, highest first, and explains each by a new mode or by
another model of an old one. It then refines the fit, and drops what is no longer significant. When
no peak is left, the modes are reviewed. It ends when nothing changes, or its effort is spent.
"""

import math

from poletrack._numba import WIDTH, dots, lean_kernel
from poletrack.estimate.search._candidates import try_whole_window
from poletrack.estimate.search._clusters import polish
from poletrack.estimate.search._disturbances import add_disturbance, add_trend
from poletrack.estimate.search._model import MODE, copy_models, is_collinear, overlap, room
from poletrack.estimate.search._moves import add_mode, elaborate, simplify
from poletrack.estimate.search._peaks import find_peaks
from poletrack.estimate.search._policy import Policy, spend
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Peaks, Samples, Trial
from poletrack.estimate.search._threshold import group_chance, mode_threshold, sweep_threshold
from poletrack.estimate.search._tuning import (
    COUPLED,
    CROWD,
    EFFORT,
    GATE,
    MAX_MODES,
    MAX_STEPS,
    OVERHEAD,
    WHOLE,
)
from poletrack.estimate.search._waves import copy_series

_LONE_EFFORT = 2.5 * MAX_MODES
"""A search that need not keep up has the effort of this many modes."""

_LITTLE_CHANGED = 0.9
"""A round that leaves this share of the residual uncovers no new peak."""

_STEADY_SHARE = 0.9
"""A steady tone explains this share of a mode that loses a neper or so."""

_LEAST_LEFT, _MOST_LEFT = 0.02, 0.5
"""The share of the residual that a group of modes is expected to leave, and that it may leave."""

_GROUP_ALARMS = 10
"""A group may be a false alarm this many times less often than a single mode."""


@lean_kernel
def begin_fit(fit: Out[Fit], samples: Samples, start: int, stop: int) -> None:
    """Make `fit` an empty model of the samples from `start` to `stop`."""
    count, is_complex, residual = stop - start, samples.filtered.is_complex, fit.residual
    fit.count, fit.is_complex = residual.count, residual.is_complex = count, is_complex
    fit.used, fit.fixed, fit.epoch, fit.ceiling = 0, 0, 0, math.inf
    fit.rss, fit.dof = 0.0, count * (2 if is_complex else 1)
    fit.mode_penalty = mode_threshold(count, is_complex, samples.share, samples.false_alarm)
    fit.sweep_penalty = sweep_threshold(samples.false_alarm)
    for part in range(2):
        values, plane = samples.filtered.planes[part, start:stop], residual.planes[part]
        for k in range(count):
            plane[k] = values[k]
        for k in range(count, count + 2 * WIDTH):
            plane[k] = 0.0
        fit.rss += dots((values,), (values,))[0]


@lean_kernel
def search(
    fit: Out[Fit],
    trial: Out[Trial],
    peaks: Out[Peaks],
    samples: Samples,
    noise: NoiseModel,
    policy: Policy,
    share: float,
) -> None:
    """Give an empty fit its modes, with a `share` of a whole window's effort.

    A search that must keep up starts with the effort of a few modes, and earns more by those that
    it finds. Any other has the effort of many more modes than the window can hold.
    """
    budget = trial.budget
    budget.pass_cost = fit.count + OVERHEAD
    budget.effort = _LONE_EFFORT * EFFORT * budget.pass_cost
    budget.most_steps = MAX_STEPS // 3 if policy.keeps_up else MAX_STEPS
    if not fit.is_complex:
        add_trend(fit, trial, noise, policy)
    of_a_mode = share * EFFORT * budget.pass_cost
    budget.reserve = 2 * of_a_mode
    if policy.keeps_up:  # In a short window modes crowd, and take more steps to separate.
        budget.effort = of_a_mode * (0.5 + CROWD * WHOLE / max(samples.scaled.count, WHOLE))
    is_settled, credited = False, 0
    while fit.rss > 0 and budget.effort > -budget.reserve:
        fit.epoch += 1
        rss, dof = fit.rss, fit.dof
        # One more mode must explain this many variances of the noise.
        needed = -dof * math.expm1(-2 * fit.mode_penalty / max(dof - 4, 1))
        peaks.has_passed_over = False
        if is_settled or not _follow_peaks(fit, trial, peaks, samples, noise, policy, needed):
            is_settled = True
            if not _elaborate_all(fit, trial, noise, policy):
                break
        polish(fit, trial, noise, policy)
        while _simplify_all(fit, trial, noise, policy) and budget.effort > 0:
            polish(fit, trial, noise, policy)
        distinct = 0
        for j in range(fit.used):
            distinct += fit.components[j].kind == MODE and not is_collinear(fit.components[j])
        if policy.keeps_up and distinct > credited:
            spend(budget, share * EFFORT * (credited - distinct))
            credited = distinct
        # The periodogram is taken again only if it would show something new.
        gain = (rss - fit.rss) / (rss / dof)
        if is_settled and gain < needed:
            break
        is_little = fit.rss > _LITTLE_CHANGED * rss and not peaks.has_passed_over
        is_settled = gain < needed / 2 or is_little


@lean_kernel
def _follow_peaks(
    fit: Out[Fit],
    trial: Out[Trial],
    peaks: Out[Peaks],
    samples: Samples,
    noise: NoiseModel,
    policy: Policy,
    needed: float,
) -> bool:
    """Make the first of these changes that the peaks call for, and say if there was one."""
    in_a_crowd = GATE * fit.dof / max(room(fit), 1)  # what each of the most modes would explain
    least = GATE * needed
    find_peaks(peaks, fit, trial.spectrum, trial.budget, noise, least, min(least, in_a_crowd))
    is_unfinished = peaks.found > 0 and peaks.modes[0].support > least and fit.epoch == 2
    return (
        add_disturbance(fit, trial, peaks, noise, policy, needed)
        or (is_unfinished and fit.count <= WHOLE and try_whole_window(fit, trial, noise, policy))
        or _explain_peaks(fit, trial, peaks, noise, policy, least)
        or (trial.budget.effort > 0 and _add_group(fit, trial, peaks, samples, noise, policy))
    )


@lean_kernel
def _explain_peaks(
    fit: Out[Fit],
    trial: Out[Trial],
    peaks: Out[Peaks],
    noise: NoiseModel,
    policy: Policy,
    least: float,
) -> bool:
    """Take the peaks that may be significant, highest first, and say whether the fit changed.

    A peak beside a mode may only show that the mode needs another model, so that is tried first.
    """
    changed, budget = False, trial.budget
    for k in range(peaks.found):
        peak = peaks.modes[k]
        if peak.support < least or not budget.effort > -budget.reserve:
            break
        nearest, most, is_stale = -1, COUPLED, False
        for j in range(fit.used):
            mode = fit.components[j]
            closeness = overlap(mode, peak, fit.count) if mode.kind == MODE else 0.0
            is_stale |= mode.epoch == fit.epoch and closeness > 2 * COUPLED
            if closeness > COUPLED and closeness * mode.energy > most * peak.energy:
                nearest, most = j, closeness * mode.energy / peak.energy
        if is_stale:  # The fit has changed here since the periodogram was taken.
            peaks.has_passed_over = True
            continue
        if nearest >= 0 and budget.effort < 0:
            continue
        if nearest >= 0 and elaborate(fit, trial, noise, policy, nearest):
            changed = True
        elif room(fit) > 0:
            changed |= add_mode(fit, trial, noise, policy, peak, False)
    return changed


@lean_kernel
def _add_group(
    fit: Out[Fit],
    trial: Out[Trial],
    peaks: Out[Peaks],
    samples: Samples,
    noise: NoiseModel,
    policy: Policy,
) -> bool:
    """Add modes that are significant only together: among equals, each looks like noise."""
    listed, earlier = peaks.modes, peaks.earlier_fit
    taken, chosen, least, left = 0, 0, fit.mode_penalty, 1.0  # This is lenient: the fit decides.
    for k in range(peaks.found):
        if listed[k].exponent[1].real == 0 and taken < room(fit):
            listed[taken], taken = listed[k], taken + 1
            left = max(left - listed[k].support / (_STEADY_SHARE * fit.dof), _LEAST_LEFT)
            if taken > 1 and left < _MOST_LEFT:
                chance = group_chance(fit.count, fit.is_complex, fit.dof, taken, left)
                if chance < least + 1:
                    chosen, least = taken, min(chance, least)
    if not chosen or fit.rss < 2 * fit.dof * noise.floor:
        return False

    _copy_fit(earlier, fit)
    for k in range(chosen):
        add_mode(fit, trial, noise, policy, listed[k], True)
    polish(fit, trial, noise, policy)
    needed = 2 * fit.mode_penalty  # Those that the crowd still hid now stand alone.
    fit.epoch += 1
    find_peaks(peaks, fit, trial.spectrum, trial.budget, noise, needed, needed)
    _explain_peaks(fit, trial, peaks, noise, policy, needed)
    left, added = max(fit.rss, fit.dof * noise.floor) / earlier.rss, fit.used - earlier.used
    if added > 1 and left < _MOST_LEFT:
        chance = group_chance(fit.count, fit.is_complex, earlier.dof, added, left)
        if chance < math.log(samples.false_alarm / _GROUP_ALARMS):
            return True
    _copy_fit(fit, earlier)
    return False


@lean_kernel
def _copy_fit(out: Out[Fit], fit: Fit) -> None:
    copy_models(out.components[:], fit.components[: fit.used])
    copy_series(out.residual, fit.residual, fit.count)
    out.used, out.dof, out.rss, out.count = fit.used, fit.dof, fit.rss, fit.count


@lean_kernel
def _elaborate_all(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> bool:
    changed, j = False, 0
    while j < fit.used and trial.budget.effort > 0:
        if fit.components[j].kind == MODE:
            changed |= elaborate(fit, trial, noise, policy, j)
        j += 1
    return changed


@lean_kernel
def _simplify_all(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> bool:
    """The latest modes go first, since they are the weakest."""
    changed = False
    for j in range(fit.used - 1, -1, -1):
        if j < fit.used and fit.components[j].kind == MODE:
            changed |= simplify(fit, trial, noise, policy, j)
    return changed
