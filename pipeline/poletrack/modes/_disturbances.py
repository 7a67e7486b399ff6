"""What is fitted but is no mode: a real window's offset and drift, and steps and spikes."""

from poletrack._jit import subroutine
from poletrack._lanes import (
    WIDTH,
    add,
    get,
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
from poletrack._limits import MIN_WINDOW
from poletrack.modes._clusters import polish
from poletrack.modes._model import begin_mode, overlap
from poletrack.modes._noise import mean_variance
from poletrack.modes._tuning import (
    COUPLED,
    GATE,
    LOCAL_BINS,
)
from poletrack.modes._workspace import (
    FIT,
    FIXED,
    MAX_FIXED,
    PEAKS,
    RESIDUAL,
    SCRATCH,
    SPARE,
    Workspace,
    spend,
)


@subroutine
def add_trend(work: Workspace) -> None:
    """The wave is ``1 + i t``, so the two parts of its amplitude give the offset and the drift."""
    wave, spacing = work.series[FIXED + work.fixed], 1 / work.count
    for k in range(0, work.count, WIDTH):
        store(wave, k, ramp(complex(1, (k + 0.5) * spacing - 0.5), 1j * spacing))
    _add_fixed(work)


@subroutine
def add_disturbance(work: Workspace, peaks: int, least: float) -> bool:
    """Fit the greatest step or spike, if it explains more than any peak and `least` variances.

    One pulse of many must be left to their harmonics. So it must also hold a third of the residual,
    or be a step that the highest peak could be due to.
    """
    if work.fixed == MAX_FIXED or work.dof < 2 * MIN_WINDOW:
        return False
    peak, zero = work.models[PEAKS, 0], work.models[SPARE, 0]
    begin_mode(zero, 0j, work.count)
    is_slow = (
        peaks > 0 and peak.support > GATE * least and overlap(peak, zero, work.count) > 4 * COUPLED
    )
    if not (is_slow or _is_impulsive(work)):
        return False
    spike, spike_at, step, step_at = _scan(work)
    is_step, gain = step > spike, max(step, spike)
    by_peak = min(peak.energy, 0.95 * work.rss) if peaks else 0.0
    needed = max(least * mean_variance(work, work.rss, work.dof), by_peak)
    if not (gain > needed and (gain > work.rss / 3 or (is_step and is_slow))):
        return False

    wave, start, value = work.series[FIXED + work.fixed], step_at if is_step else spike_at, 0j
    for k in range(work.count):
        tap = work.taps[k - start] if 0 <= k - start <= work.order else 0j
        value = value + tap if is_step else tap
        put(wave, k, value)
    _add_fixed(work)
    return True


@subroutine
def _is_impulsive(work: Workspace) -> bool:
    """Whether a third of the residual's energy may be that of a spike, by its fourth powers."""
    fourth = spread(0j)
    for k in range(0, work.count, WIDTH):
        squares = times_parts(load(work.series[RESIDUAL], k), load(work.series[RESIDUAL], k))
        fourth = add(fourth, times_parts(squares, squares))
    powers = total(fourth)
    energy = fourths = 0.0
    for lag in range(work.order + 1):
        energy += squared_modulus(work.taps[lag])
        fourths += squared_modulus(work.taps[lag]) ** 2
    return 2 * (powers.real + powers.imag) * energy**2 > fourths * (work.rss / 3) ** 2


@subroutine
def _scan(work: Workspace) -> tuple[float, int, float, int]:
    """The energy that the best spike explains and its sample, and the same for the best step."""
    count, order, matched = work.count, work.order, work.series[SCRATCH]
    # The residual, correlated with what the filter makes of a spike.
    for k in range(0, count, WIDTH):
        value = spread(0j)
        for lag in range(min(order + 1, count - k)):
            value = multiply_add(
                load(work.series[RESIDUAL], k + lag), work.taps[lag].conjugate(), value
            )
        store(matched, k, value)
    spend(work, 8 + order / 2)

    spike = step = spike_norm = step_norm = 0.0
    spike_at = step_at = 0
    later = level = 0j
    spacing = 1 / count
    for k in range(count - 1, -1, -1):
        if count - 1 - k <= order:
            spike_norm += squared_modulus(work.taps[count - 1 - k])
            level += work.taps[count - 1 - k]
        later, step_norm = later + get(matched, k), step_norm + squared_modulus(level)
        if squared_modulus(get(matched, k)) > spike * spike_norm:
            spike, spike_at = squared_modulus(get(matched, k)) / spike_norm, k
        after = 0.0 if work.is_complex else 1 - k * spacing  # The trend explains part of a step.
        norm = step_norm - squared_modulus(level) * count * after**2 * (1 + 3 * (1 - after) ** 2)
        if k and norm > 0 and squared_modulus(later) > step * norm:
            step, step_at = squared_modulus(later) / norm, k
    if work.is_complex and squared_modulus(later) > 0.95 * step * step_norm:
        step = 0.0  # A constant explains as much, and that is a mode at zero frequency.
    return spike, spike_at, step, step_at


@subroutine
def _add_fixed(work: Workspace) -> None:
    for k in range(work.count, work.count + 2 * WIDTH):
        put(work.series[FIXED + work.fixed], k, 0j)
    component = work.models[FIT, work.components]
    begin_mode(component, complex(-LOCAL_BINS), work.count)  # for its overlap with slow modes
    component.kind, component.epoch = FIXED + work.fixed, 0
    component.envelope_degree = component.phase_degree = 0
    work.components += 1
    work.fixed += 1
    work.dof -= 2
    polish(work)
