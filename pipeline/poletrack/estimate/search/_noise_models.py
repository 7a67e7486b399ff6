"""Test whether a window's weak modes are better explained by a change in the noise.

The stream's *background* is the noise model that was learnt from its recent past. Noise that
exceeds the background in part of the window, or in part of the spectrum, is fitted as many weak
modes. A piecewise constant level or a smooth spectrum (a *colour*) describes such noise more
briefly, in nats, than the spurious modes do. It cannot describe genuine modes more briefly. So the
weakest 0, 1, 2, 4, ... modes are added back to the residual, the noise model is fitted to each
result, and the shortest description is chosen.
"""

import cmath
import math

from poletrack._numba import dots, lean_kernel, squared_modulus
from poletrack.core import MIN_WINDOW
from poletrack.estimate.search._colour import colour_length
from poletrack.estimate.search._model import MODE, begin_mode, separation
from poletrack.estimate.search._noise import mean_variance, table_index
from poletrack.estimate.search._penalties import code_length
from poletrack.estimate.search._records import (
    Component,
    Fit,
    NoiseModel,
    Out,
    Rival,
    Samples,
    Trial,
)
from poletrack.estimate.search._subband import leftover
from poletrack.estimate.search._tuning import (
    CLEARLY,
    CLOSE,
    FAR,
    LOCAL_BINS,
    MAX_ORDER,
    STRETCHES,
    TERM_PENALTY,
)
from poletrack.estimate.search._waves import add_component, copy_series


@lean_kernel
def dismiss_by_level(
    fit: Out[Fit], trial: Out[Trial], rival: Out[Rival], noise: NoiseModel
) -> None:
    """Mark as noise the modes that are better explained by changes of noise level in the window."""
    for j in range(fit.used):
        mode = fit.components[j]
        rival.is_open[j] = mode.kind == MODE and not mode.is_noise
    _dismiss(fit, trial, rival, noise, 0)


@lean_kernel
def adapt_filter(
    noise: Out[NoiseModel], fit: Out[Fit], trial: Out[Trial], rival: Out[Rival], samples: Samples
) -> bool:
    """Extend the whitening filter if the window's noise needs it, and say whether it was extended.

    If some modes are clearly above the window's own noise spectrum, the filter is left unchanged,
    and the other modes are only marked as noise.
    """
    is_young = noise.table_size == 1  # The stream has no background yet.
    most = min(fit.count // 8, MAX_ORDER // (1 if is_young else 3), fit.count - MIN_WINDOW)
    if most < 1:
        return False
    components = fit.components
    for j in range(fit.used):
        mode = components[j]
        mode.is_line = mode.kind == MODE and _is_line(trial, fit, samples, noise, mode)
    for j in range(fit.used):  # Modes within a bin of a definite line are protected along with it.
        rival.is_open[j] = components[j].kind == MODE
        for i in range(fit.used):
            is_beside = abs(separation(components[i], components[j], fit.count)) < math.pi * CLOSE
            rival.is_open[j] &= not (components[i].is_line and is_beside)
    dismissed, order, saved = _dismiss(fit, trial, rival, noise, most)
    is_steep = saved > fit.dof / 2 * math.log(CLEARLY)
    if order == 0 or not (dismissed or is_steep or is_young):
        return False
    if _count_outstanding(fit, rival, noise, order, saved):
        return False
    for lag in range(noise.order + order, 0, -1):  # Multiply the two polynomials, in place.
        tap = 0j
        for j in range(max(lag - noise.order, 0), min(lag, order) + 1):
            tap += rival.taps[j] * noise.taps[lag - j]
        noise.taps[lag] = tap
    noise.order += order
    return True


@lean_kernel
def _count_outstanding(
    fit: Out[Fit], rival: Rival, noise: NoiseModel, order: int, saved: float
) -> int:
    """Count the modes that are clearly above the noise spectrum estimated from their own window.

    Modes that are not significant against that spectrum are marked as noise. If the stream has no
    learnt noise model yet, a mode needs `FAR` times as much evidence to be counted.
    """
    count, energy = 0, fit.rss
    for j in range(fit.used):
        energy += fit.components[j].energy * fit.components[j].is_noise
    innovation = energy / fit.dof * math.exp(-2 * saved / fit.dof - noise.ripple)
    needed = (1 + CLEARLY) * fit.mode_penalty
    for j in range(fit.used):
        mode = fit.components[j]
        if mode.kind != MODE or mode.is_noise:
            continue
        gain, turn = 0j, cmath.exp(-1j * mode.exponent[1].imag / fit.count)
        for lag in range(order, -1, -1):
            gain = gain * turn + rival.taps[lag]
        evidence = mode.support * squared_modulus(gain) / (2 * innovation)
        if noise.lines[table_index(noise, fit, mode.exponent[1].imag)]:
            evidence = math.inf
        mode.is_noise = evidence < needed
        count += evidence > needed * (FAR if noise.table_size == 1 else 1)
    return count


@lean_kernel
def _dismiss(
    fit: Out[Fit], trial: Out[Trial], rival: Out[Rival], noise: NoiseModel, most: int
) -> tuple[int, int, float]:
    """Mark the weakest modes as noise, if a more flexible noise model explains them better.

    Better means with a shorter description length. Only modes flagged in ``rival.is_open`` are
    considered. The noise model is autoregressive, of an order up to `most`, or has a piecewise
    constant level if `most` is 0. Return the number of modes marked, the autoregressive order, and
    the description length that the noise model saves, in nats.
    """
    components, series, open_modes = fit.components, rival.series, 0
    for j in range(fit.used):
        open_modes, rival.turn[j] = open_modes + rival.is_open[j], math.inf
    if fit.rss < 2 * fit.dof * noise.floor or not (open_modes or most):
        return 0, 0, 0.0
    numbers = fit.count * (2 if fit.is_complex else 1)
    variance = mean_variance(noise, fit, fit.rss, fit.dof)
    # A fit with few degrees of freedom left overstates its modes' significance.
    crowding = numbers / fit.dof
    copy_series(series, fit.residual, fit.count)
    shortest, best, energy, spared = math.inf, (0, 0, 0.0), fit.rss, 0.0
    for returned in range(open_modes + 1):
        if returned:
            weakest = -1
            for j in range(fit.used):
                is_weaker = weakest < 0 or components[j].energy < components[weakest].energy
                if rival.is_open[j] and is_weaker:
                    weakest = j
            mode, rival.is_open[weakest], rival.turn[weakest] = components[weakest], False, returned
            energy = add_component(series, trial.equations, trial.budget, series, mode)
            local = max(variance, mode.leftover)
            spared += crowding * code_length(fit, components[weakest : weakest + 1], local)
        if returned & (returned - 1) and returned < open_modes:
            continue
        if most:
            order, saved = colour_length(rival, trial.budget, fit, noise, most)
        else:
            order, saved = 0, _level_length(rival, noise)
        length = numbers / 2 * math.log(energy) - saved - spared
        if length < shortest and (saved > 0 or not returned):
            shortest, best = length, (returned, order, saved)
            for lag in range(order + 1):
                rival.taps[lag] = rival.predictor[lag]
        elif length > shortest + FAR * fit.mode_penalty:
            break
    for j in range(fit.used):
        components[j].is_noise |= rival.turn[j] <= best[0]
    return best


@lean_kernel
def _level_length(rival: Out[Rival], noise: NoiseModel) -> float:
    """Return how much a piecewise constant variance shortens the description of ``rival.series``.

    The saving is in nats of description length, relative to a single variance. The best change
    points are found by dynamic programming.
    """
    count, series, parts = rival.series.count, rival.series.planes, 1 + rival.series.is_complex
    stretches, energy, shortest = min(STRETCHES, count // 4), rival.energies, rival.lengths
    edges = rival.edges
    energy[0] = shortest[0] = edges[0] = 0
    for stop in range(1, stretches + 1):
        energy[stop], edges[stop] = energy[stop - 1], stop * count // stretches
        for part in range(parts):
            values = series[part, edges[stop - 1] : edges[stop]]
            energy[stop] += dots((values,), (values,))[0]
        mean = max(energy[stop] / (parts * edges[stop]), noise.floor)
        of_mean = math.log(mean)
        shortest[stop] = parts * edges[stop] / 2 * of_mean
        for start in range(1, stop):
            numbers = parts * (edges[stop] - edges[start])
            own = max(energy[stop] - energy[start], numbers * noise.floor)
            before = shortest[start] + TERM_PENALTY
            # The bound log(x) >= 1 - 1/x rules out most change points without taking a logarithm.
            spare = shortest[stop] - before - numbers / 2 * (of_mean + 1)
            if spare * own > -mean * numbers * numbers / 2:
                shortest[stop] = min(shortest[stop], before + numbers / 2 * math.log(own / numbers))
    flat = parts * count / 2 * math.log(max(energy[stretches] / (parts * count), noise.floor))
    return max(flat - shortest[stretches] - 2 * TERM_PENALTY, 0.0)


@lean_kernel
def _is_line(
    trial: Out[Trial], fit: Fit, samples: Samples, noise: NoiseModel, mode: Component
) -> bool:
    """Say whether a mode is certainly a spectral line, which no change of the noise could explain.

    Any one of these conditions is enough:

    - The stream is known to have a line at the mode's frequency.
    - The mode has no close neighbour, and is far above the residual around it.
    - The mode holds over a third of the window's energy, and is not near 0 or the Nyquist
      frequency, where noise can peak as sharply.
    - The spectrum is much weaker on both sides of the mode, as it is around a resonance.
    """
    if noise.lines[table_index(noise, fit, mode.exponent[1].imag)]:
        return True
    neighbours = 0
    for j in range(fit.used):
        apart = abs(separation(mode, fit.components[j], fit.count)) / (2 * math.pi)
        neighbours += apart < 1.5 * CLOSE
    if neighbours == 1 and mode.support > FAR * fit.mode_penalty * mode.leftover:
        return True
    bins = mode.exponent[1].imag / (2 * math.pi)
    span = fit.count if fit.is_complex else fit.count / 2
    low, here = span * math.floor(bins / span), _variance_round(trial, samples, bins)
    total = fit.rss
    for j in range(fit.used):
        total += fit.components[j].energy * (fit.components[j].kind == MODE)
    if mode.energy > total / 3 and min(bins - low, low + span - bins) > 3 * CLOSE:
        return True
    for offset in (LOCAL_BINS, 3 * LOCAL_BINS):
        below = _variance_round(trial, samples, max(bins - offset, low))
        above = _variance_round(trial, samples, min(bins + offset, low + span))
        if here > 2 * CLEARLY * max(below, above):
            return True
    return False


@lean_kernel
def _variance_round(trial: Out[Trial], samples: Samples, bins: float) -> float:
    """Return the variance of the whitened samples in a narrow band around the frequency `bins`."""
    begin_mode(trial.site, 2j * math.pi * bins, samples.filtered.count)
    return leftover(trial.band, trial.budget, samples.filtered, trial.site)
