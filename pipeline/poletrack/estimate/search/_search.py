"""The main loop of the search for the modes in one segment of samples.

Each round takes the peaks of the residual's periodograms, highest first, and explains each by a new
mode or by a different model of an existing mode. The round then refines the fit, and drops the
modes and terms that are no longer significant. When no peak is left, other models are tried for the
existing modes. The search ends when nothing changes, or when its work budget is spent.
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
"""The work budget of a search that need not keep up with a stream, in units of `EFFORT`, the budget
for one mode."""

_LITTLE_CHANGED = 0.9
"""If a round leaves more than this fraction of the residual energy, it has uncovered no new peak,
so the periodograms are not computed again."""

_STEADY_SHARE = 0.9
"""The fraction of a lightly damped mode's energy that its periodogram peak shows. The value is for
a mode that decays by about one neper in the window."""

_LEAST_LEFT, _MOST_LEFT = 0.02, 0.5
"""Bounds on the fraction of the residual energy that is left after a group of modes is added at
once. The predicted fraction is never taken to be below `_LEAST_LEFT`, and a group is accepted only
if it leaves less than `_MOST_LEFT`."""

_GROUP_ALARMS = 10
"""The factor by which the false-alarm probability allowed for a group of modes is lower than that
for a single mode."""


@lean_kernel
def begin_fit(fit: Out[Fit], samples: Samples, start: int, stop: int) -> None:
    """Reset `fit` to a model with no components, for the samples from `start` to `stop`."""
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
    """Search the samples for modes, and add them to `fit`, which must start with no components.

    The work is limited by a budget of passes over the samples. A search that must keep up with a
    stream starts with a small budget, which grows with each distinct mode found and is scaled by
    `share`. Any other search starts with a fixed budget that is enough for many more modes than the
    window can hold.
    """
    budget = trial.budget
    budget.pass_cost = fit.count + OVERHEAD
    budget.effort = _LONE_EFFORT * EFFORT * budget.pass_cost
    budget.most_steps = MAX_STEPS // 3 if policy.keeps_up else MAX_STEPS
    if not fit.is_complex:
        add_trend(fit, trial, noise, policy)
    of_a_mode = share * EFFORT * budget.pass_cost
    budget.reserve = 2 * of_a_mode
    # In a short window the modes overlap more, and take more steps to separate.
    if policy.keeps_up:
        budget.effort = of_a_mode * (0.5 + CROWD * WHOLE / max(samples.scaled.count, WHOLE))
    is_settled, credited = False, 0
    while fit.rss > 0 and budget.effort > -budget.reserve:
        fit.epoch += 1
        rss, dof = fit.rss, fit.dof
        # The energy that one more mode must explain, in units of the noise variance.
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
        # Compute the periodograms again only if the residual has changed enough to show new peaks.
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
    """Find the residual's peaks, change the fit to explain them, and say whether it changed.

    These changes are tried in order until one succeeds: add a step or a spike, refit a short window
    from all its Padé poles, explain the peaks one by one, or add a group of modes at once.
    """
    # The peak height to expect if the maximum number of equal modes made up the residual.
    in_a_crowd = GATE * fit.dof / max(room(fit), 1)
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
    """Fit the peaks that may be significant, highest first, and say whether the fit changed.

    A peak beside an existing mode may only show that this mode is modelled badly. So other models
    of that mode are tried before a new mode is added.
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
    """Try to add several modes that are significant only together, and say whether they were kept.

    When many modes are equally strong, each fails the test for a single mode, because the others
    inflate the estimate of the noise. The fit is restored if the group is not significant.
    """
    listed, earlier = peaks.modes, peaks.earlier_fit
    # This first test is lenient, because the group is tested strictly once it has been fitted.
    taken, chosen, least, left = 0, 0, fit.mode_penalty, 1.0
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
    # With the group subtracted, weaker modes may be significant alone.
    needed = 2 * fit.mode_penalty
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
    """Try richer models for each mode while the work budget lasts, and say if the fit changed."""
    changed, j = False, 0
    while j < fit.used and trial.budget.effort > 0:
        if fit.components[j].kind == MODE:
            changed |= elaborate(fit, trial, noise, policy, j)
        j += 1
    return changed


@lean_kernel
def _simplify_all(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> bool:
    """Try to drop or simplify each mode, and say whether the fit changed.

    The modes that were added last are tried first, since they are the weakest.
    """
    changed = False
    for j in range(fit.used - 1, -1, -1):
        if j < fit.used and fit.components[j].kind == MODE:
            changed |= simplify(fit, trial, noise, policy, j)
    return changed
