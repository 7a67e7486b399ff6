"""Refine a cluster of overlapping modes by nonlinear least squares, using variable projection.

For each trial value of the exponents, the amplitudes are solved exactly by linear least squares
(Golub and Pereyra, 1973). The exponents are then updated by Levenberg-Marquardt steps (Marquardt,
1963). One step costs a few passes over the samples for each pair of modes in the cluster.
"""

import cmath
import math

import numpy as np

from poletrack._numba import lean_kernel, squared_modulus
from poletrack.estimate.search._equations import fill_equations, fit_amplitudes
from poletrack.estimate.search._linalg import backward, cholesky, forward
from poletrack.estimate.search._model import MODE, copy_models, exponent_at, set_degrees
from poletrack.estimate.search._policy import is_overdrawn
from poletrack.estimate.search._records import Budget, Component, Equations, Out
from poletrack.estimate.search._tuning import MAX_STEPS

UNKNOWN = 1e300
"""The variance that is assigned to a parameter which the samples do not determine."""

NEGLIGIBLE = 1e-8
"""The lower limit on the noise variance in convergence tests, as a fraction of the variance of
rounding error. It lets refinement stop on noise-free samples."""

_FIRST_REGULARISATION, _AFTER_A_FAILURE = 1e-6, 1e-5
"""The initial Levenberg-Marquardt damping parameter, and its minimum after a step that failed to
reduce the residual."""

_STEEP, _ROUNDED = 1e-6, 2e-7
"""The fractions of energy below which a residual energy that was computed by subtraction is too
imprecise, so that the amplitudes are fitted once more. `_STEEP` is relative to the residual before
a step, and `_ROUNDED` to the series being fitted."""

_MOST_CANCELLED = 1e6
"""The maximum ratio of a component's squared amplitude to the energy of the series being fitted.
Larger components cancel each other so closely that the normal equations lose all precision."""


@lean_kernel
def refine(
    cluster: Out[np.ndarray],
    equations: Out[Equations],
    budget: Out[Budget],
    needed: float,
    tolerance: float,
) -> float:
    """Fit `cluster` to ``equations.target`` by local optimisation, and return the residual energy.

    The modes' variances and significances are updated too. Iteration stops when a step would gain
    less than `tolerance` noise variances per mode. It is abandoned early if the residual energy is
    unlikely to fall to `needed`. The result is infinite if the fit is ill-conditioned.
    """
    moved = equations.moved[: len(cluster)]
    rss = linearise(cluster, equations, budget)
    regularisation, length, promised = _FIRST_REGULARISATION, 1.0, 0.0
    steps = 0  # the number of steps that did not halve the residual energy
    for _ in range(2 * MAX_STEPS):
        promised = solve_step(equations, len(cluster), regularisation)
        variance = max(rss / equations.dof, NEGLIGIBLE * equations.floor)
        falls_short = steps > 1 and rss - 4 * promised > needed
        is_slow = steps >= _most_steps(budget)
        if falls_short or is_slow or not promised > tolerance * len(cluster) * variance:
            break
        copy_models(moved, cluster)
        _take_step(moved, equations, length)
        gain = rss - fit_amplitudes(moved, equations, budget)
        gain = gain if _is_well_conditioned(moved, equations) else 0.0
        steps += not gain > rss / 2
        if gain > 0:
            copy_models(cluster, moved)
            if rss - gain < _STEEP * rss:
                gain = rss - fit_amplitudes(cluster, equations, budget)
            _keep_equations(cluster, equations, budget)
            rss, length = rss - gain, 1.0
            regularisation *= 0.1 if gain > promised / 4 else 4.0
        else:
            regularisation, length = max(10 * regularisation, _AFTER_A_FAILURE), length / 2
    _assess(cluster, equations)
    for j in range(len(cluster)):
        cluster[j].pending = promised / len(cluster)
    return rss if _is_well_conditioned(cluster, equations) else math.inf


@lean_kernel
def _most_steps(budget: Budget) -> int:
    if budget.effort < 0:
        return 1 if is_overdrawn(budget) else 2
    return budget.most_steps


@lean_kernel
def _is_well_conditioned(cluster: np.ndarray, equations: Equations) -> bool:
    """Say whether the fitted amplitudes are small enough for the normal equations to be accurate.

    Very large amplitudes mean that the components nearly cancel each other.
    """
    largest = 0.0
    for j in range(len(cluster)):
        largest = max(largest, squared_modulus(cluster[j].amplitude))
    return largest < _MOST_CANCELLED * max(equations.target_rss, equations.floor)


@lean_kernel
def linearise(cluster: Out[np.ndarray], equations: Out[Equations], budget: Out[Budget]) -> float:
    """Fit the amplitudes, build the normal equations, and return the residual energy."""
    rss = fit_amplitudes(cluster, equations, budget)
    if rss < _ROUNDED * equations.target_rss:
        rss = fit_amplitudes(cluster, equations, budget)
    _keep_equations(cluster, equations, budget)
    return rss


@lean_kernel
def solve_step(equations: Out[Equations], size: int, regularisation: float) -> float:
    """Write the Levenberg-Marquardt step to ``equations.step``, and return its predicted gain.

    The gain is the reduction in residual energy. `size` is the number of components.
    """
    step = equations.step[: equations.unknowns]
    for row in range(len(step)):
        step[row] = equations.gradient[row]
    cholesky(equations.gram, equations.factor, len(step), 2 * size, regularisation)
    promised = forward(equations.factor, step)
    backward(equations.factor, step)
    return promised


@lean_kernel
def _keep_equations(
    cluster: Out[np.ndarray], equations: Out[Equations], budget: Out[Budget]
) -> None:
    """Build the normal equations, and update each mode's energy, time centroid and duration."""
    gram = equations.gram
    fill_equations(gram, equations.gradient[: equations.unknowns], budget, equations, cluster)
    for j in range(len(cluster)):
        mode, sums, a, row = cluster[j], equations.direct[j, j], cluster[j].amplitude, 2 * j
        mode.energy = a.real**2 * gram[row, row] + a.imag**2 * gram[row + 1, row + 1]
        mode.energy += 2 * a.real * a.imag * gram[row + 1, row]
        mode.centroid = sums[1].real / sums[0].real
        mode.duration = math.sqrt(abs(sums[2].real / sums[0].real - mode.centroid**2))


@lean_kernel
def _take_step(cluster: Out[np.ndarray], equations: Equations, length: float) -> None:
    """Add `length` times the Levenberg-Marquardt step to the coefficients of each mode's exponent.

    The step is shortened so that no mode moves by more than about its own line width.
    """
    for j in range(len(cluster)):
        mode = cluster[j]
        if mode.kind != MODE:
            continue
        before = exponent_at(mode, mode.centroid)
        slope = 0j
        for row in range(2 * len(cluster), equations.unknowns):
            if equations.owner[row] == j:
                power = equations.power[row]
                slope += (
                    power * mode.centroid ** (power - 1) * equations.step[row] * equations.unit[row]
                )
        reach = math.pi + abs(mode.exponent[1].real) / 2
        share = min(length, reach / math.sqrt(squared_modulus(slope)))
        for row in range(2 * len(cluster), equations.unknowns):
            if equations.owner[row] == j:
                mode.exponent[equations.power[row]] += (
                    share * equations.step[row] * equations.unit[row]
                )
        set_degrees(mode, mode.envelope_degree, mode.phase_degree, equations.target.count)
        # Preserve the mode's value at its time centroid, so that the amplitude needs little
        # correction.
        change = before - exponent_at(mode, mode.centroid)
        mode.amplitude *= cmath.exp(complex(min(change.real, 1.0), change.imag))


@lean_kernel
def _assess(cluster: Out[np.ndarray], equations: Out[Equations]) -> None:
    """Set each mode's parameter variances and Wald statistics, from the inverse of the Gram matrix.

    The Wald statistics are the `support` fields: the estimated rise in residual energy if the mode,
    or its highest envelope or phase term, were dropped.
    """
    cholesky(equations.gram, equations.factor, equations.unknowns, equations.unknowns, 0.0)
    for j in range(len(cluster)):
        mode, p = cluster[j], cluster[j].exponent
        if mode.kind != MODE:
            continue
        mode.support = 1 / _variance(equations, j, 0, 1 + 0j, mode)
        mode.damping_variance = _variance(equations, j, 1, 1 + 0j, mode)
        mode.frequency_variance = _variance(equations, j, 1, 1j, mode)
        mode.sweep_variance = mode.covariance = mode.envelope_support = mode.phase_support = 0.0
        if mode.phase_degree > 1:
            mode.sweep_variance = _variance(equations, j, 2, 1j, mode)
            both = _variance(equations, j, -1, 1j, mode)
            mode.covariance = (both - mode.frequency_variance - mode.sweep_variance) / 2
            last = mode.phase_degree
            mode.phase_support = p[last].imag ** 2 / _variance(equations, j, last, 1j, mode)
        if mode.envelope_degree > 1:
            last = mode.envelope_degree
            mode.envelope_support = p[last].real ** 2 / _variance(equations, j, last, 1 + 0j, mode)


@lean_kernel
def _variance(
    equations: Out[Equations], j: int, power: int, unit: complex, mode: Component
) -> float:
    """Return the variance of one parameter of mode j, relative to the noise variance.

    The parameter is the coefficient of ``unit * t^power`` in the exponent, where `unit` is 1 or i.
    A `power` of 0 selects the log envelope at the mode's time centroid, and -1 selects the sum of
    the coefficients of t and t^2.
    """
    weights = equations.step[: equations.unknowns]
    for row in range(len(weights)):
        weights[row], own = 0.0, equations.power[row]
        if equations.owner[row] == j:
            if power == 0 and own == 0:
                along = (equations.unit[row] * mode.amplitude.conjugate()).real
                weights[row] = along / squared_modulus(mode.amplitude)
            elif equations.unit[row] == unit and own > 0:
                is_chosen = own == power or (power < 0 and own < 3)
                weights[row] = mode.centroid**own if power == 0 else 1.0 * is_chosen
    variance = forward(equations.factor, weights)
    return variance if 0 < variance < UNKNOWN else UNKNOWN
