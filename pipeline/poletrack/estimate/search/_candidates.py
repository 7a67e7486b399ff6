"""Build and test the candidate models that may replace a cluster of modes.

A cluster is a set of modes that overlap in frequency. While it is tested, it is *lifted*: taken out
of the fit into ``trial.current``. The *site* is the mode, or the frequency, on which the test is
centred.
"""

import cmath
import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._chirp import dechirp
from poletrack.estimate.search._clusters import gather
from poletrack.estimate.search._model import (
    MODE,
    begin_mode,
    copy_models,
    parameters,
    room,
    separation,
)
from poletrack.estimate.search._modulation import curvature, may_sweep, modulate
from poletrack.estimate.search._noise import variance_at
from poletrack.estimate.search._penalties import ambiguity
from poletrack.estimate.search._policy import Policy, is_overdrawn
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._refine import refine
from poletrack.estimate.search._selection import (
    begin_selection,
    compare,
    end_selection,
    holds_more_than_noise,
    left_by,
)
from poletrack.estimate.search._subband import as_exponent, solve_band
from poletrack.estimate.search._tuning import (
    CLEARLY,
    CLOSE,
    CLUSTER,
    DECIDED,
    FAR,
    GATE,
    LOCAL_BINS,
    MAX_DEGREE,
    NEIGHBOURS,
)

_HOPEFUL = 4
"""The margin for abandoning a candidate model. Refinement continues while the candidate's residual
energy may still come within this many times ``mode_penalty * variance`` of the best model's."""

_JACOBI_ROUNDING = 1e-10
"""A Padé pole with less than this fraction of the window's energy is ignored, because it may come
from rounding errors in the Jacobi matrix J_n."""


@lean_kernel
def copy_current(trial: Out[Trial]) -> int:
    """Start a candidate model as a copy of the components under test, and return their number.

    The copy goes from ``trial.current`` to ``trial.candidate``.
    """
    copy_models(trial.candidate[:], trial.current[: trial.lifted])
    return trial.lifted


@lean_kernel
def try_candidate(
    trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy, size: int
) -> None:
    """Refine the candidate model, and select it if it beats the best model so far.

    Refinement is abandoned early once the candidate has no prospect of winning.
    """
    if is_overdrawn(trial.budget):
        return
    candidate = trial.candidate[:size]
    spared = parameters(trial.best[: trial.best_size]) - parameters(candidate)
    variance = variance_at(noise, fit, trial.site, trial.best_rss, fit.dof)
    needed = trial.best_rss + (max(spared, -1) + _HOPEFUL) * fit.mode_penalty * variance
    rss = refine(candidate, trial.equations, trial.budget, needed, DECIDED)
    compare(trial, fit, noise, policy, trial.site, size, rss)


@lean_kernel
def try_modulated(
    trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy, size: int, j: int, rss: float
) -> None:
    """Add polynomial terms to the candidate's mode j step by step, and select the best result.

    `rss` is the candidate's residual energy before any term is added.
    """
    candidate = trial.candidate[:size]
    for _ in range(MAX_DEGREE):
        before, rss = rss, modulate(trial, fit, noise, size, j, rss)
        if not rss < before:
            break
        candidate[j].epoch = -1
        compare(trial, fit, noise, policy, candidate[j], size, rss)
        variance = variance_at(noise, fit, candidate[j], rss, fit.dof)
        if not holds_more_than_noise(left_by(trial, candidate, candidate[j]), variance):
            break


@lean_kernel
def try_swept(trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy) -> None:
    """Try a model that gives all the strong modes under test a linear frequency sweep at once.

    Two chirps that cross can be fitted only in this way.
    """
    size, freed = copy_current(trial), 0
    for j in range(size):
        mode = trial.candidate[j]
        if mode.phase_degree == 1 and may_sweep(mode) and mode.energy > trial.site.energy / FAR:
            mode.phase_degree, freed = 2, freed + 1
    if freed > 1:
        try_candidate(trial, fit, noise, policy, size)


@lean_kernel
def try_merged(trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy) -> None:
    """Try a model in which one modulated line replaces the close modes around ``trial.site``."""
    candidate, site, middle = trial.candidate, trial.site, trial.guess
    size, energy, centre = _keep_distant(trial, fit.count, CLOSE), 0.0, 0.0
    for j in range(trial.lifted):
        piece = trial.current[j]
        apart = separation(piece, site, fit.count)
        if piece.kind == MODE and abs(apart) < 2 * math.pi * CLOSE:
            energy, centre = energy + piece.energy, centre + piece.energy * apart
    if size + 1 < trial.lifted and energy > 0:
        begin_mode(middle, 1j * (site.exponent[1].imag + centre / energy), fit.count)
        if dechirp(candidate[size], trial, trial.equations.target, middle) < energy / FAR:
            candidate[size] = middle
        rss = refine(candidate[: size + 1], trial.equations, trial.budget, math.inf, DECIDED)
        compare(trial, fit, noise, policy, site, size + 1, rss)
        try_modulated(trial, fit, noise, policy, size + 1, size, rss)


@lean_kernel
def try_poles(
    trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy, variance: float
) -> None:
    """Try a model in which the strongest Padé poles of a sub-band replace the modes in that band.

    The sub-band is centred on ``trial.site``. The candidate has one mode more than the model that
    it would replace, or several more if the extra poles are far above the detection threshold.
    """
    site, pole, band, count = trial.site, trial.guess, trial.band, fit.count
    reach = LOCAL_BINS / 2 + abs(site.exponent[1].real) / math.pi
    size, grows = _keep_distant(trial, count, reach), False
    poles, decimation = solve_band(band, trial.budget, trial.equations.target, site, 4 * LOCAL_BINS)
    while size < trial.lifted + min(room(fit), NEIGHBOURS):
        strongest = 0
        for j in range(poles):
            if band.energies[j] > band.energies[strongest]:
                strongest = j
        energy, band.energies[strongest] = band.energies[strongest], 0.0
        least = 2 * fit.mode_penalty * variance * (GATE if size <= trial.lifted else 2 * FAR)
        if not energy > least:
            break
        p1 = as_exponent(band.poles[strongest], site, decimation, count)
        begin_mode(pole, p1, count)
        is_mirrored = not fit.is_complex and math.sin(p1.imag / count) < 0
        is_near = abs(separation(pole, site, count)) < 2 * math.pi * reach
        if is_near and not is_mirrored and abs(p1.real) < 2 * math.pi * reach:
            trial.candidate[size], size, grows = pole, size + 1, grows or p1.real > math.pi / 2
    is_line = trial.best[0].phase_degree > 2 or policy.prefers_lines
    if size > trial.lifted and not (grows and is_line):
        try_candidate(trial, fit, noise, policy, size)


@lean_kernel
def try_split(
    trial: Out[Trial], fit: Fit, noise: NoiseModel, policy: Policy, variance: float
) -> None:
    """Try a model in which the mode under test is split into two close modes.

    The two modes start at ``p1 - s`` and ``p1 + s``, where ``exp(p1 t + p2 t^2)`` is the mode's
    waveform and ``p2 = s^2 / 2``. The reason is that ``exp(st) + exp(-st)`` is about
    ``2 exp(s^2 t^2 / 2)``.
    """
    candidate, size, p1 = trial.candidate, copy_current(trial), trial.site.exponent[1]
    p2, gain = curvature(candidate[:size], trial.equations, trial.budget)
    half = cmath.sqrt(2 * p2)
    is_curved = trial.site.phase_degree > 1 or gain > fit.mode_penalty * variance
    if is_curved and 0 < abs(half) < math.inf:
        half *= min(1.0, (math.pi + abs(p1.real)) / abs(half))
        begin_mode(candidate[0], p1 - half, fit.count)
        begin_mode(candidate[size], p1 + half, fit.count)
        try_candidate(trial, fit, noise, policy, size + 1)


@lean_kernel
def _keep_distant(trial: Out[Trial], count: int, bins: float) -> int:
    """Start a candidate model from the components under test, minus the modes near ``trial.site``.

    A mode is near if it is within `bins` FFT bins. Return the number of components that were kept.
    """
    size = 0
    for j in range(trial.lifted):
        member = trial.current[j]
        if member.kind != MODE or abs(separation(member, trial.site, count)) >= 2 * math.pi * bins:
            trial.candidate[size], size = member, size + 1
    return size


@lean_kernel
def try_whole_window(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> bool:
    """Try to replace a short window's modes by its prominent Padé poles, and say if that was done.

    When many modes overlap, the Padé approximant finds all of them at once, whereas adding them one
    by one can end in a wrong local optimum.
    """
    if fit.used >= CLUSTER:
        return False
    site, band, budget, count = trial.site, trial.band, trial.budget, fit.count
    begin_mode(site, 0j, count)
    gather(trial, fit, noise, site, CLUSTER, 0.0, False)
    begin_selection(trial, fit)
    poles, _ = solve_band(band, budget, trial.equations.target, site, count)
    prominent = FAR**2 * max(_lower_third(band.energies[:poles]), FAR * noise.floor)
    prominent = max(prominent, _JACOBI_ROUNDING * trial.equations.target_rss)
    size = _keep_distant(trial, count, math.inf)
    for j in range(poles):
        p1 = as_exponent(band.poles[j], site, 1, count)
        # Noise gives heavily damped poles that cancel each other, and whose energy grows with their
        # damping. So the threshold grows with the damping too.
        is_prominent = band.energies[j] > prominent * max(abs(p1.real) / 2, 1.0)
        if is_prominent and (fit.is_complex or p1.imag > 1) and size < CLUSTER:
            begin_mode(trial.candidate[size], p1, count)
            size += 1
    candidate, is_larger = trial.candidate[:size], trial.lifted < size <= trial.lifted + room(fit)
    if is_larger and not (policy.prefers_lines and _has_growing_piece(candidate, count)):
        # Do not charge this refinement to the budget: it runs once, and may save all other work.
        effort, budget.effort = budget.effort, math.inf
        rss = refine(candidate, trial.equations, budget, fit.rss, DECIDED)
        budget.effort, variance = effort, variance_at(noise, fit, site, rss, fit.dof)
        if not ambiguity(candidate, count, policy, variance, CLEARLY):
            compare(trial, fit, noise, policy, site, size, rss)
    return end_selection(fit, trial)


@lean_kernel
def _lower_third(values: np.ndarray) -> float:
    """Return the lower tercile: the smallest value that a third of the values do not exceed."""
    third = math.inf
    for value in values:
        below = 0
        for other in values:
            below += other <= value
        if 3 * below >= len(values):
            third = min(third, value)
    return third


@lean_kernel
def _has_growing_piece(cluster: np.ndarray, count: int) -> bool:
    """Say whether one of the modes in `cluster` grows and is close in frequency to another.

    That is a sign that the modes together imitate one line of changing frequency or amplitude.
    """
    for i in range(len(cluster)):
        for j in range(len(cluster)):
            apart = abs(separation(cluster[i], cluster[j], count))
            grows = cluster[i].exponent[1].real > min(apart, math.pi) / 2
            if i != j and grows and apart < 2 * math.pi * CLOSE:
                return True
    return False
