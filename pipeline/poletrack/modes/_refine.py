"""Least-squares refinement of a cluster of modes, by variable projection.

The amplitudes are solved exactly for each trial of the exponents, which Levenberg-Marquardt steps
then move. One step costs a few passes over the samples for each pair of modes in the cluster.
"""

import cmath
import math

import numpy as np

from poletrack._jit import subroutine
from poletrack._lanes import squared_modulus
from poletrack.modes._equations import fill_equations, fit_amplitudes
from poletrack.modes._linalg import backward, cholesky, forward
from poletrack.modes._model import MODE, exponent_at, set_degrees
from poletrack.modes._tuning import (
    MAX_STEPS,
)
from poletrack.modes._workspace import MOVED, Workspace, copy_models, is_overdrawn

UNKNOWN = 1e300
"""The variance of what the samples say nothing about."""


@subroutine
def refine(work: Workspace, cluster: np.ndarray, needed: float, tolerance: float) -> float:
    """Move `cluster` to the nearest best fit of the target, assess it, and return the energy left.

    It stops when a step would gain less than `tolerance` noise variances a mode. It gives up early
    if that energy is not going to fall to the one `needed`.
    """
    moved = work.models[MOVED, : len(cluster)]
    rss = linearise(work, cluster)
    damping, length, promised = 1e-6, 1.0, 0.0
    steps = 0  # that did not halve the residual
    for _ in range(2 * MAX_STEPS):
        promised = solve_step(work, len(cluster), damping)
        variance = max(rss / work.dof, 1e-8 * work.floor)
        falls_short = steps > 1 and rss - 4 * promised > needed
        is_slow = steps >= _most_steps(work)
        if falls_short or is_slow or not promised > tolerance * len(cluster) * variance:
            break
        copy_models(moved, cluster)
        _take_step(work, moved, length)
        gain = rss - fit_amplitudes(work, moved)
        gain = gain if _is_well_conditioned(work, moved) else 0.0
        steps += not gain > rss / 2
        if gain > 0:
            copy_models(cluster, moved)
            if rss - gain < 1e-6 * rss:  # So steep a fall is known only as a bound.
                gain = rss - fit_amplitudes(work, cluster)
            _keep_equations(work, cluster)
            rss, length = rss - gain, 1.0
            damping *= 0.1 if gain > promised / 4 else 4.0
        else:
            damping, length = max(10 * damping, 1e-5), length / 2
    _assess(work, cluster)
    for j in range(len(cluster)):
        cluster[j].pending = promised / len(cluster)
    return rss if _is_well_conditioned(work, cluster) else math.inf


@subroutine
def _most_steps(work: Workspace) -> int:
    if work.effort < 0:
        return 1 if is_overdrawn(work) else 2
    return MAX_STEPS // 3 if work.in_stream else MAX_STEPS


@subroutine
def _is_well_conditioned(work: Workspace, cluster: np.ndarray) -> bool:
    """Whether its components do not cancel so far that the normal equations have no digits left."""
    largest = 0.0
    for j in range(len(cluster)):
        largest = max(largest, squared_modulus(cluster[j].amplitude))
    return largest < 1e6 * max(work.target_rss, work.floor)


@subroutine
def linearise(work: Workspace, cluster: np.ndarray) -> float:
    """Fit the amplitudes, set up the normal equations there, and return the residual's energy."""
    rss = fit_amplitudes(work, cluster)
    if rss < 2e-7 * work.target_rss:  # Rounding may be most of that.
        rss = fit_amplitudes(work, cluster)
    _keep_equations(work, cluster)
    return rss


@subroutine
def solve_step(work: Workspace, size: int, damping: float) -> float:
    """Leave the step in ``work.step``, and return the energy that it promises to remove."""
    step = work.step[: work.unknowns]
    for row in range(len(step)):
        step[row] = work.gradient[row]
    cholesky(work.gram, work.factor, len(step), 2 * size, damping)
    promised = forward(work.factor, step)
    backward(work.factor, step)
    return promised


@subroutine
def _keep_equations(work: Workspace, cluster: np.ndarray) -> None:
    """Fill the equations, and note each mode's energy and where in the window it lies."""
    gram = work.gram
    fill_equations(work, cluster, gram, work.gradient[: work.unknowns])
    for j in range(len(cluster)):
        mode, sums, a, row = cluster[j], work.direct[j, j], cluster[j].amplitude, 2 * j
        mode.energy = a.real**2 * gram[row, row] + a.imag**2 * gram[row + 1, row + 1]
        mode.energy += 2 * a.real * a.imag * gram[row + 1, row]
        mode.centroid = sums[1].real / sums[0].real
        mode.duration = math.sqrt(abs(sums[2].real / sums[0].real - mode.centroid**2))


@subroutine
def _take_step(work: Workspace, cluster: np.ndarray, length: float) -> None:
    """Move each mode by the step times `length`, but by no more than about its own line width."""
    for j in range(len(cluster)):
        mode = cluster[j]
        if mode.kind != MODE:
            continue
        before = exponent_at(mode, mode.centroid)
        slope = 0j
        for row in range(2 * len(cluster), work.unknowns):
            if work.owner[row] == j:
                power = work.power[row]
                slope += power * mode.centroid ** (power - 1) * work.step[row] * work.unit[row]
        reach = math.pi + abs(mode.exponent[1].real) / 2
        share = min(length, reach / math.sqrt(squared_modulus(slope)))
        for row in range(2 * len(cluster), work.unknowns):
            if work.owner[row] == j:
                mode.exponent[work.power[row]] += share * work.step[row] * work.unit[row]
        set_degrees(mode, mode.envelope_degree, mode.phase_degree, work.count)
        # The mode keeps its value where its energy is, so the amplitude needs little correction.
        change = before - exponent_at(mode, mode.centroid)
        mode.amplitude *= cmath.exp(complex(min(change.real, 1.0), change.imag))


@subroutine
def _assess(work: Workspace, cluster: np.ndarray) -> None:
    """Give each mode its variances and supports, from the inverse of the Gram matrix."""
    cholesky(work.gram, work.factor, work.unknowns, work.unknowns, 0.0)
    for j in range(len(cluster)):
        mode, p = cluster[j], cluster[j].exponent
        if mode.kind != MODE:
            continue
        mode.support = 1 / _variance(work, j, 0, 1 + 0j, mode)
        mode.damping_variance = _variance(work, j, 1, 1 + 0j, mode)
        mode.frequency_variance = _variance(work, j, 1, 1j, mode)
        mode.sweep_variance = mode.covariance = mode.envelope_support = mode.phase_support = 0.0
        if mode.phase_degree > 1:
            mode.sweep_variance = _variance(work, j, 2, 1j, mode)
            both = _variance(work, j, -1, 1j, mode)
            mode.covariance = (both - mode.frequency_variance - mode.sweep_variance) / 2
            last = mode.phase_degree
            mode.phase_support = p[last].imag ** 2 / _variance(work, j, last, 1j, mode)
        if mode.envelope_degree > 1:
            last = mode.envelope_degree
            mode.envelope_support = p[last].real ** 2 / _variance(work, j, last, 1 + 0j, mode)


@subroutine
def _variance(work: Workspace, j: int, power: int, unit: complex, mode: np.record) -> float:
    """The variance of one unknown of mode j, relative to that of the noise.

    Power 0 stands for the logarithm of the envelope at the mode's centroid, and power -1 for the
    sum of the terms in t and t^2.
    """
    weights = work.step[: work.unknowns]
    for row in range(len(weights)):
        weights[row], own = 0.0, work.power[row]
        if work.owner[row] == j:
            if power == 0 and own == 0:
                along = (work.unit[row] * mode.amplitude.conjugate()).real
                weights[row] = along / squared_modulus(mode.amplitude)
            elif work.unit[row] == unit and own > 0:
                is_chosen = own == power or (power < 0 and own < 3)
                weights[row] = mode.centroid**own if power == 0 else 1.0 * is_chosen
    variance = forward(work.factor, weights)
    return variance if 0 < variance < UNKNOWN else UNKNOWN
