"""Fit the components that are not modes: the offset and drift of real samples, steps and spikes."""

from poletrack._numba import (
    WIDTH,
    add,
    get,
    lean_kernel,
    load,
    multiply_add,
    put,
    ramp,
    spread,
    squared_modulus,
    store,
    times_parts,
    total,
)
from poletrack.core import MIN_WINDOW
from poletrack.estimate.search._clusters import polish
from poletrack.estimate.search._model import TREND, begin_mode, overlap
from poletrack.estimate.search._noise import mean_variance
from poletrack.estimate.search._policy import Policy, spend
from poletrack.estimate.search._records import Budget, Fit, NoiseModel, Out, Peaks, Series, Trial
from poletrack.estimate.search._tuning import COUPLED, GATE, LOCAL_BINS, MAX_FIXED

_PULSES = 3
"""A single spike or step is fitted only if it explains over ``1 / _PULSES`` of the residual energy.
A train of this many equal pulses, or more, is modelled by its harmonics instead."""

_NEARLY_ALL = 0.95
"""One model counts as no worse than another if it explains this fraction of the same energy."""


@lean_kernel
def add_trend(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> None:
    """Add an offset and a linear drift to the fit of a window of real-valued samples.

    They form one component with the waveform ``1 + i t``, so the real and imaginary parts of its
    amplitude give the offset and the drift.
    """
    wave, spacing = trial.equations.fixed_waves[fit.fixed].planes, 1 / fit.count
    for k in range(fit.count + 2 * WIDTH):  # A complex window may have left imaginary parts.
        trial.equations.target.planes[1, k] = trial.equations.left.planes[1, k] = 0.0
    for k in range(0, fit.count, WIDTH):
        store(wave, k, ramp(complex(1, (k + 0.5) * spacing - 0.5), 1j * spacing))
    _add_fixed(fit, trial, noise, policy)


@lean_kernel
def add_disturbance(
    fit: Out[Fit], trial: Out[Trial], peaks: Peaks, noise: NoiseModel, policy: Policy, least: float
) -> bool:
    """Add the largest step or spike of the residual to the fit, and say whether one was added.

    The step or spike must explain more energy than the highest periodogram peak, and more than
    `least` noise variances. A pulse train should be modelled by its harmonics instead. So the step
    or spike must also hold a third of the residual energy, unless it is a step and the highest peak
    is near frequency 0, where the step could have caused it.
    """
    if fit.fixed == MAX_FIXED or fit.dof < 2 * MIN_WINDOW:
        return False
    peak, zero = peaks.modes[0], trial.site
    begin_mode(zero, 0j, fit.count)
    is_high = peaks.found > 0 and peak.support > GATE * least
    is_slow = is_high and overlap(peak, zero, fit.count) > 4 * COUPLED
    if not (is_slow or _is_impulsive(fit, noise)):
        return False
    spike, spike_at, step, step_at = _scan(trial.spare, trial.budget, fit, noise)
    is_step, gain = step > spike, max(step, spike)
    by_peak = min(peak.energy, _NEARLY_ALL * fit.rss) if peaks.found else 0.0
    needed = max(least * mean_variance(noise, fit, fit.rss, fit.dof), by_peak)
    if not (gain > needed and (gain > fit.rss / _PULSES or (is_step and is_slow))):
        return False

    wave = trial.equations.fixed_waves[fit.fixed].planes
    start, value = step_at if is_step else spike_at, 0j
    for k in range(fit.count):
        tap = noise.taps[k - start] if 0 <= k - start <= noise.order else 0j
        value = value + tap if is_step else tap
        put(wave, k, value)
    _add_fixed(fit, trial, noise, policy)
    return True


@lean_kernel
def _is_impulsive(fit: Fit, noise: NoiseModel) -> bool:
    """Say whether one spike could hold a third of the residual's energy.

    This quick test uses the sum of the fourth powers of the residual's samples.
    """
    fourth = spread(0j)
    for k in range(0, fit.count, WIDTH):
        squares = times_parts(load(fit.residual.planes, k), load(fit.residual.planes, k))
        fourth = add(fourth, times_parts(squares, squares))
    powers = total(fourth)
    energy = fourths = 0.0
    for lag in range(noise.order + 1):
        energy += squared_modulus(noise.taps[lag])
        fourths += squared_modulus(noise.taps[lag]) ** 2
    return 2 * (powers.real + powers.imag) * energy**2 > fourths * (fit.rss / _PULSES) ** 2


@lean_kernel
def _scan(
    spare: Out[Series], budget: Out[Budget], fit: Fit, noise: NoiseModel
) -> tuple[float, int, float, int]:
    """Find the spike and the step that best match the residual, allowing for the whitening filter.

    Return the energy that the spike explains, its sample index, and the same two for the step.
    """
    count, order, matched = fit.count, noise.order, spare.planes
    # Matched filter: correlate the residual with the whitening filter's impulse response.
    for k in range(0, count, WIDTH):
        value = spread(0j)
        for lag in range(min(order + 1, count - k)):
            value = multiply_add(
                load(fit.residual.planes, k + lag), noise.taps[lag].conjugate(), value
            )
        store(matched, k, value)
    spend(budget, 8 + order / 2)

    spike = step = spike_norm = step_norm = 0.0
    spike_at = step_at = 0
    later = level = 0j
    spacing = 1 / count
    for k in range(count - 1, -1, -1):
        if count - 1 - k <= order:
            spike_norm += squared_modulus(noise.taps[count - 1 - k])
            level += noise.taps[count - 1 - k]
        later, step_norm = later + get(matched, k), step_norm + squared_modulus(level)
        if squared_modulus(get(matched, k)) > spike * spike_norm:
            spike, spike_at = squared_modulus(get(matched, k)) / spike_norm, k
        after = 0.0 if fit.is_complex else 1 - k * spacing  # The trend explains part of a step.
        norm = step_norm - squared_modulus(level) * count * after**2 * (1 + 3 * (1 - after) ** 2)
        if k and norm > 0 and squared_modulus(later) > step * norm:
            step, step_at = squared_modulus(later) / norm, k
    if fit.is_complex and squared_modulus(later) > _NEARLY_ALL * step * step_norm:
        step = 0.0  # A constant explains as much, and that is a mode at zero frequency.
    return spike, spike_at, step, step_at


@lean_kernel
def _add_fixed(fit: Out[Fit], trial: Out[Trial], noise: NoiseModel, policy: Policy) -> None:
    """Add a trend, step or spike to the fit as a component of fixed shape, and refit.

    The caller must have written its waveform to ``trial.equations.fixed_waves[fit.fixed]``.
    """
    for k in range(fit.count, fit.count + 2 * WIDTH):
        put(trial.equations.fixed_waves[fit.fixed].planes, k, 0j)
    component = fit.components[fit.used]
    # This nominal damping makes the component overlap the modes of low frequency.
    begin_mode(component, complex(-LOCAL_BINS), fit.count)
    component.kind, component.epoch = TREND + fit.fixed, 0
    component.envelope_degree = component.phase_degree = 0
    fit.used += 1
    fit.fixed += 1
    fit.dof -= 2
    polish(fit, trial, noise, policy)
