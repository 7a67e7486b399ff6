"""Decide which modes a window holds: grow a fit while the evidence pays, then prune it."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._candidates import Candidates
from poletrack.modes._chirps import best_chirp, chirps_in, clusters
from poletrack.modes._model import DECAY, SWEEP, TURN
from poletrack.modes._problem import Fit, Problem
from poletrack.modes._unresolved import join_bent_chirps, join_unresolved, pin_real_poles

_WORTH_TRYING = 0.65
"""A change is refined and judged only if its first estimate pays this share of its price."""
_UNEXPLAINED = 2.5
"""A residual with this many times the variance that the weak poles show is searched for a chirp."""
_REBATE = 0.4
_LONGEST_DECAY = 25.0
"""A mode that fills less of the window than this allows is not given a sweep."""

_STEADY = np.array([[True, True, False]])
_SWEPT = np.array([[True, True, True]])


def confirm(candidates: Candidates) -> Fit:
    """Return the best fit that can be reached from the firm poles."""
    problem = candidates.problem
    firm = candidates.poles.shapes[candidates.firm()]
    alone = firm[clusters(firm, problem.count) < 0]
    best = _search(candidates, firm, _steady(problem, firm))
    if len(alone) < len(firm) and not best.are_steady(clusters(best.shapes, problem.count) >= 0):
        # A cluster of firm poles may be the pieces of one chirp, and best found without them.
        afresh = _search(candidates, alone, _steady(problem, alone))
        best = afresh if afresh.beats(best) else best
    best = _merge_chirps(candidates, best)
    return pin_real_poles(join_unresolved(join_bent_chirps(best)))


def _search(candidates: Candidates, shapes: np.ndarray, free: np.ndarray) -> Fit:
    fit = candidates.problem.fit(shapes, free)
    for _ in range(3):
        grown = _grow(candidates, fit)
        fit = _prune(grown)
        if fit is grown:
            break
    return fit


def _merge_chirps(candidates: Candidates, fit: Fit) -> Fit:
    """Search again with each suspect cluster replaced by a chirp, for as long as that is better."""
    labels = clusters(fit.shapes, fit.problem.count)
    for label in set(labels.tolist()) - {-1}:
        members = labels == label
        if fit.problem.effort < 0 or (members.sum() == 2 and fit.are_steady(members)):
            continue
        for chirps in chirps_in(fit.waveform(members), most=1 if members.sum() == 2 else 2):
            shapes = np.concatenate((fit.shapes[~members], chirps))
            free = np.concatenate((fit.free[~members], _SWEPT.repeat(len(chirps), axis=0)))
            merged = _search(candidates, shapes, free)
            if merged.beats(fit):
                return _merge_chirps(candidates, merged) if len(merged) < len(fit) else merged
    return fit


def _grow(candidates: Candidates, fit: Fit) -> Fit:
    price = fit.problem.mode_price
    for _ in range(3 * fit.problem.max_modes):
        if fit.problem.effort < 0:
            break
        trials = _larger_fits(candidates, fit)
        better = next((t for t in trials if t.beats(fit, _rebate(len(t) - len(fit), price))), None)
        if better is None:
            break
        fit = better
    return fit


def _larger_fits(candidates: Candidates, fit: Fit) -> Iterator[Fit]:
    """The promising additions to `fit`. A sweep comes first, because a chirp mimics a cluster."""
    problem = fit.problem
    if swept := _with_sweep(fit):
        yield swept
    if len(fit) == problem.max_modes:
        return
    shapes, gains = candidates.best_for(fit)
    size = _promising(gains, fit.misfit, fit.freedom, problem.least_variance, problem.mode_price)
    bends = fit.assessment["bend_gain"].tolist()
    bend = max(bends, default=0.0)
    worth_splitting = bend > _WORTH_TRYING * 2 * problem.mode_price * fit.variance
    split_first = worth_splitting and (not size or bend > 0.5 * gains[0])
    if split_first:
        yield _with_split(candidates, fit, bends.index(bend))
    if size > 1:
        yield _with_modes(fit, shapes[:size])
    if size:
        yield (added := _with_modes(fit, shapes[:1]))
        if swept := _with_sweep(added):
            yield swept
    if worth_splitting and not split_first:
        yield _with_split(candidates, fit, bends.index(bend))
    near_miss = size and gains[0] > 1.6 * problem.mode_price * fit.variance
    unexplained = fit.variance > _UNEXPLAINED * candidates.noise_variance
    if (near_miss or unexplained) and (chirped := _with_chirp(fit)):
        yield chirped


def _with_chirp(fit: Fit) -> Fit | None:
    """Add the chirp that the residual holds: a wide one leaves no single pole significant."""
    problem = fit.problem
    chirp, energy = best_chirp(fit.residual_samples())
    gain = energy if problem.is_complex else 2 * energy
    price = problem.mode_price + problem.sweep_price
    if not _promising(np.array([gain]), fit.misfit, fit.freedom, problem.least_variance, price):
        return None
    return _with_modes(fit, chirp[None], _SWEPT)


def _with_modes(fit: Fit, shapes: np.ndarray, freedom: np.ndarray = _STEADY) -> Fit:
    free = np.concatenate((fit.free, freedom.repeat(len(shapes), axis=0)))
    return fit.problem.fit(np.concatenate((fit.shapes, shapes)), free)


def _with_sweep(fit: Fit) -> Fit | None:
    least = _WORTH_TRYING * fit.problem.sweep_price * fit.variance
    chosen = _most_swept(fit.shapes, fit.free, fit.assessment, least)
    if chosen < 0 or fit.freedom < 8:
        return None
    free = fit.free.copy()
    free[chosen, SWEEP] = True
    return fit.problem.fit(fit.shapes, free)


def _with_split(candidates: Candidates, fit: Fit, chosen: int) -> Fit:
    """Replace a mode by two: its nearest Padé poles, or the pair that its bend points to."""
    mode = fit.shapes[chosen]
    # exp(s t) + exp(-s t) bends by s^2 / 2.
    half = cmath.sqrt(2 * (fit.assessment["bend"][chosen] + 1j * mode[SWEEP]))
    half *= min(1, (math.pi + abs(mode[DECAY])) / max(abs(half), 1e-9))
    bent = mode * (1, 1, 0) + np.outer((1, -1), (-half.real, half.imag, 0))
    raw = candidates.starts[candidates.poles.origins(np.array([mode, mode]))]
    others = np.arange(len(fit)) != chosen
    shapes, free = fit.shapes[others], np.concatenate((fit.free[others], _STEADY, _STEADY))
    first = fit.problem.fit(np.concatenate((shapes, bent)), free, fit.misfit_after(0.5))
    needed = min(first.misfit, fit.misfit_after(0.5))
    second = fit.problem.fit(np.concatenate((shapes, raw)), free, needed)
    return second if second.misfit < first.misfit else first


def _prune(fit: Fit) -> Fit:
    while smaller := next((trial for trial in _smaller_fits(fit) if not fit.beats(trial)), None):
        fit = smaller
    return fit


def _smaller_fits(fit: Fit) -> Iterator[Fit]:
    """`fit` without each sweep or mode that is in any doubt, the most doubtful first."""
    problem, assessment = fit.problem, fit.assessment
    for j in fit.free[:, SWEEP].nonzero()[0]:
        gain = fit.shapes[j, SWEEP] ** 2 / assessment["sweep_variance"][j]
        if gain < 4 * problem.sweep_price * fit.variance:
            shapes, free = fit.shapes.copy(), fit.free.copy()
            shapes[j, SWEEP], free[j, SWEEP] = 0, False
            yield problem.fit(shapes, free)
    support = assessment["support"]
    for j in support.argsort()[: 3 if problem.effort > 0 else 1]:
        if support[j] < 4 * problem.mode_price * fit.variance:
            yield fit.without(j, fit.misfit_after(-2))


def _steady(problem: Problem, shapes: np.ndarray) -> np.ndarray:
    """Free the damping, and the frequency of all but the real poles of a real window."""
    free = _STEADY.repeat(len(shapes), axis=0)
    if not problem.is_complex:
        free[:, TURN] = shapes[:, TURN] % (math.pi * problem.count)
    return free


@kernel
def _most_swept(shapes: np.ndarray, free: np.ndarray, assessment: np.ndarray, least: float) -> int:
    """The steady mode that would gain most from a sweep, or -1 if none would gain `least`."""
    chosen = -1
    for j in range(len(shapes)):
        eligible = free[j, TURN] and not free[j, SWEEP] and abs(shapes[j, DECAY]) < _LONGEST_DECAY
        if eligible and assessment[j]["sweep_gain"] > least:
            chosen, least = j, assessment[j]["sweep_gain"]
    return chosen


@kernel
def _rebate(modes: int, price: float) -> float:
    """The evidence that a group of modes is spared. Pruning still makes each pay its full price.

    That price allows for a rare event, and a group needs to be rare once, not once for each mode.
    """
    return _REBATE * price * max(modes - 2, 0)


@kernel
def _promising(
    gains: np.ndarray, misfit: float, freedom: int, least_variance: float, price: float
) -> int:
    """How many of the leading candidates to try together.

    Equal modes hide one another: each explains little of a residual that holds the rest.
    """
    size, best, left = 0, 0.0, misfit
    for used in range(1, len(gains) + 1):
        left = max(left - gains[used - 1], 0.02 * misfit)
        spare = freedom - 4 * used
        evidence = min(spare * math.log(misfit / left), (misfit - left) / least_variance) / 2
        profit = evidence - price * (used - 1 + _WORTH_TRYING) + _rebate(used, price)
        if profit > best:
            size, best = used, profit
    return size
