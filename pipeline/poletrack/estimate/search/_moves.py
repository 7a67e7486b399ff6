"""The changes that the search makes to a fit: add a mode, simplify it, or extend its model."""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._candidates import (
    copy_current,
    try_candidate,
    try_merged,
    try_modulated,
    try_poles,
    try_split,
    try_swept,
)
from poletrack.estimate.search._chirp import dechirp
from poletrack.estimate.search._clusters import gather
from poletrack.estimate.search._model import (
    begin_mode,
    copy_models,
    degree,
    is_collinear,
    is_modulated,
    room,
    set_degrees,
)
from poletrack.estimate.search._noise import variance_at
from poletrack.estimate.search._penalties import ambiguity, term_penalty
from poletrack.estimate.search._policy import Policy
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._refine import refine
from poletrack.estimate.search._selection import (
    begin_selection,
    compare,
    end_selection,
    holds_more_than_noise,
    left_by,
    select,
)
from poletrack.estimate.search._subband import seed
from poletrack.estimate.search._tuning import (
    CLEARLY,
    CONVERGED,
    COUPLED,
    DECIDED,
    FAR,
    GATE,
    LOCAL_BINS,
    NEIGHBOURS,
)

_LEAKAGE = 4
"""A periodogram peak is dismissed as another mode's spectral leakage if its energy is over this
many times the energy that the best pole at its frequency explains."""

_SAME_EVIDENCE = 0.8, 1.25
"""The range of factors by which a mode's significance may change and still count as unchanged. A
mode that survived an attempt to simplify it is not tested again until it leaves this range."""


@lean_kernel
def add_mode(
    fit: Out[Fit],
    trial: Out[Trial],
    noise: NoiseModel,
    policy: Policy,
    peak: Component,
    is_forced: bool,
) -> bool:
    """Fit a new mode to a peak of the residual, and say whether the mode was kept.

    The mode is kept if it is significant. With `is_forced`, that test is skipped.
    """
    candidate, mode, budget = trial.candidate, trial.site, trial.budget
    gain = seed(mode, trial.band, budget, fit.residual, peak)
    if gain < peak.energy / _LEAKAGE:
        return False
    most = NEIGHBOURS if budget.effort > 0 and not is_forced else 0
    gather(trial, fit, noise, mode, most, COUPLED, False)
    variance = variance_at(noise, fit, mode, fit.rss - gain, fit.dof)
    is_too_weak = gain < 2 * GATE * fit.mode_penalty * variance and not trial.lifted
    if is_too_weak and not (_is_broad(mode) or is_forced):
        return False
    begin_selection(trial, fit)
    size = copy_current(trial) + 1
    candidate[size - 1] = mode
    added, tolerance = candidate[size - 1], DECIDED if size > 1 else CONVERGED
    rss = refine(candidate[:size], trial.equations, budget, math.inf, tolerance)
    if is_forced:
        select(trial, fit, size, rss)
        return end_selection(fit, trial)
    compare(trial, fit, noise, policy, added, size, rss)

    # A chirp must be recognised here, or its other peaks would be fitted as separate modes. A
    # single pole explains at most two thirds of a chirp that is several bins wide.
    if budget.effort > 0:
        gain, left = fit.rss - rss, left_by(trial, candidate[:size], added)
        is_partial = FAR * LOCAL_BINS * left > gain and holds_more_than_noise(left, variance)
        may_be_chirp = is_partial or _is_broad(added)
        if may_be_chirp and GATE * dechirp(added, trial, fit.residual, peak) > gain:
            try_candidate(trial, fit, noise, policy, size)

    # A neighbour's modulation may only have imitated the new mode, so try removing it.
    for j in range(trial.lifted):
        if is_modulated(trial.current[j]):
            copy_current(trial)
            candidate[size - 1] = mode
            set_degrees(candidate[j], 1, 1, fit.count)
            candidate[j].tested_variance = math.inf
            try_candidate(trial, fit, noise, policy, size)
            break
    return end_selection(fit, trial)


@lean_kernel
def _is_broad(mode: Component) -> bool:
    """Say whether a mode's damping makes its spectral line wider than one FFT bin."""
    return abs(mode.exponent[1].real) > math.pi


@lean_kernel
def simplify(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy, j: int) -> bool:
    """Try simpler models of mode j, and say whether one of them replaced it.

    The candidates drop the mode's highest polynomial term, make its pole real (at 0 or the Nyquist
    frequency, for real samples), or drop the whole mode.
    """
    mode, candidate = fit.components[j], trial.candidate
    nat = 2 * variance_at(noise, fit, mode, fit.rss, fit.dof)  # the energy worth one nat
    margin = CLEARLY if is_collinear(mode) else 1 + 2 * fit.mode_penalty / fit.dof
    is_marginal = mode.support < margin * fit.mode_penalty * nat
    envelope, phase = _supported_degrees(fit, mode, nat)
    nyquist = math.pi * fit.count
    axis = nyquist * np.rint(mode.exponent[1].imag / nyquist)
    is_near_axis = abs(mode.exponent[1].imag - axis) < math.pi + abs(mode.exponent[1].real) / 2
    may_pin = is_near_axis and phase > 0 and not fit.is_complex
    is_simpler = envelope + phase < mode.envelope_degree + mode.phase_degree
    is_unchanged = _SAME_EVIDENCE[0] < mode.support / nat / mode.tested_support < _SAME_EVIDENCE[1]
    is_costly = mode.support > fit.mode_penalty * nat / 2 and is_collinear(mode)
    if is_unchanged or (trial.budget.effort < 0 and is_costly):
        return False
    if not (is_marginal or is_simpler or may_pin):
        return False

    mode.tested_support = mode.support / nat
    size = _lift(trial, fit, noise, mode)
    if is_simpler:
        copy_current(trial)
        set_degrees(candidate[0], envelope, phase, fit.count)
        try_candidate(trial, fit, noise, policy, size)
    if may_pin:
        copy_current(trial)
        begin_mode(candidate[0], complex(trial.site.exponent[1].real, axis), fit.count)
        candidate[0].exponent[0] += 1j * axis * (0.5 - 0.5 / fit.count)  # real at every sample
        candidate[0].phase_degree = 0
        try_candidate(trial, fit, noise, policy, size)
    if is_marginal:
        copy_models(candidate[:], trial.current[1:size])
        try_candidate(trial, fit, noise, policy, size - 1)
    return end_selection(fit, trial)


@lean_kernel
def _supported_degrees(fit: Fit, mode: Component, nat: float) -> tuple[int, int]:
    """Return the polynomial degrees of a mode's log envelope and phase, lowering at most one by 1.

    A degree is lowered if its highest term is insignificant. `nat` is the energy that corresponds
    to one nat of log likelihood.
    """
    envelope, phase = mode.envelope_degree, mode.phase_degree
    cost = term_penalty(fit, envelope, phase)
    if envelope > 1 and mode.envelope_support / nat < cost - term_penalty(fit, envelope - 1, phase):
        return envelope - 1, phase
    if phase > 1 and mode.phase_support / nat < cost - term_penalty(fit, envelope, phase - 1):
        return envelope, phase - 1
    return envelope, phase


@lean_kernel
def elaborate(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy, j: int) -> bool:
    """Try other models of mode j and its neighbours, and say whether the fit changed.

    They are tried if the residual near the mode is above the noise, or if the mode may be part of
    one line that changes. The candidates merge close modes, add sweeps or modulation, split the
    mode in two, or use the Padé poles of the surrounding sub-band.
    """
    mode = fit.components[j]
    variance = variance_at(noise, fit, mode, fit.rss, fit.dof)
    # Try again only once the local residual has halved, as nothing new can show before that.
    if not max(mode.leftover, variance) < mode.tested_variance / 2:
        return False
    is_unexplained = holds_more_than_noise(mode.leftover, variance)
    if not (is_unexplained or is_collinear(mode) or is_modulated(mode)):
        return False
    if policy.keeps_up and 2 * LOCAL_BINS * mode.leftover > mode.energy and not is_collinear(mode):
        return False  # Other modes surround this one, so remodelling it would explain little.
    mode.tested_variance = max(mode.leftover, variance)
    size = _lift(trial, fit, noise, mode)
    current_rss = trial.best_rss
    is_suspect = ambiguity(trial.current[:size], fit.count, policy, variance, 1.0) > 0
    if is_suspect:
        try_merged(trial, fit, noise, policy)
    if size > 1 and (is_unexplained or is_suspect):
        try_swept(trial, fit, noise, policy)
    if is_unexplained:
        try_modulated(trial, fit, noise, policy, copy_current(trial), 0, current_rss)

    # More modes cannot improve on a line that phase modulation alone explains. To save time, a
    # search that must keep up with a stream assumes this of the first better model that it finds.
    best = trial.best[: trial.best_size]
    is_open = not (policy.keeps_up and trial.has_new_model)
    is_left = is_open and holds_more_than_noise(left_by(trial, best, trial.site), variance)
    is_unsettled = is_left or is_suspect or best[0].envelope_degree > 1
    if room(fit) > 0 and (is_unsettled or (is_open and size > 1)):
        if trial.site.phase_degree in (1, 2):
            try_split(trial, fit, noise, policy, variance)
        if is_unsettled or degree(best[0]) > 1:
            try_poles(trial, fit, noise, policy, variance)
    return end_selection(fit, trial)


@lean_kernel
def _lift(trial: Out[Trial], fit: Fit, noise: NoiseModel, mode: Component) -> int:
    """Take a mode and its neighbours out of the fit for model selection, and return their number.

    The mode itself becomes the first member of ``trial.current``.
    """
    trial.site = mode
    gather(trial, fit, noise, mode, NEIGHBOURS + 1, COUPLED / 2, False)
    begin_selection(trial, fit)
    return trial.lifted
