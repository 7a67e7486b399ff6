"""Noise that is not as the stream's background says, as an alternative to a window's modes.

Noise that is louder in part of the window, or in part of the spectrum, is fitted as a crowd of
modes. A few levels, or a smooth spectrum, describe it more briefly than they do. That is not so for
true modes. So the weakest 0, 1, 2, 4, ... modes are given back to the residual, and the shortest
description of the window is chosen.
"""

import cmath
import math

import numpy as np

from poletrack._jit import subroutine
from poletrack._lanes import squared_modulus
from poletrack._limits import MIN_WINDOW
from poletrack._simd import dots
from poletrack.modes._colour import colour_length
from poletrack.modes._model import MODE, begin_mode, separation
from poletrack.modes._noise import mean_variance, table_index
from poletrack.modes._selection import code_length
from poletrack.modes._subband import leftover
from poletrack.modes._tuning import (
    CLEARLY,
    CLOSE,
    FAR,
    LOCAL_BINS,
    MAX_ORDER,
    TERM_PENALTY,
)
from poletrack.modes._waves import add_wave, copy_series
from poletrack.modes._workspace import (
    FIT,
    RESIDUAL,
    SAMPLES,
    SCRATCH,
    SPARE,
    STRETCHES,
    TRIAL,
    Workspace,
)


@subroutine
def dismiss_by_level(work: Workspace) -> None:
    """Mark as noise the modes that are better described as a change of its level."""
    for j in range(work.components):
        mode = work.models[FIT, j]
        work.visited[j] = mode.kind != MODE or mode.is_noise
    _dismiss(work, 0)


@subroutine
def adapt_filter(work: Workspace) -> bool:
    """Lengthen the whitening filter if the window's colour calls for it, and say whether it did.

    If some modes stand out of that colour, the others are merely marked as noise.
    """
    is_young = work.table_size == 1  # The stream has no background yet.
    most = min(work.count // 8, MAX_ORDER // (1 if is_young else 3), work.count - MIN_WINDOW)
    if most < 1:
        return False
    fit = work.models[FIT, : work.components]
    for j in range(len(fit)):
        fit[j].is_line = fit[j].kind == MODE and _is_line(work, fit[j])
    for j in range(len(fit)):  # A line's pieces stay with it.
        work.visited[j] = fit[j].kind != MODE
        for i in range(len(fit)):
            is_beside = abs(separation(fit[i], fit[j], work.count)) < math.pi * CLOSE
            work.visited[j] |= fit[i].is_line and is_beside
    dismissed, order, saved = _dismiss(work, most)
    is_steep = saved > work.dof / 2 * math.log(CLEARLY)
    if order == 0 or not (dismissed or is_steep or is_young):
        return False
    if _count_outstanding(work, order, saved):
        return False
    for lag in range(work.order + order, 0, -1):  # Multiply the two polynomials, in place.
        tap = 0j
        for j in range(max(lag - work.order, 0), min(lag, order) + 1):
            tap += work.extra_taps[j] * work.taps[lag - j]
        work.taps[lag] = tap
    work.order += order
    return True


@subroutine
def _count_outstanding(work: Workspace, order: int, saved: float) -> int:
    """Mark the modes that do not stand out of the window's own colour, and count those that do.

    Without a background that colour is all there is, so they count only if they stand far out.
    """
    count, energy = 0, work.rss
    for j in range(work.components):
        energy += work.models[FIT, j].energy * work.models[FIT, j].is_noise
    innovation = energy / work.dof * math.exp(-2 * saved / work.dof - work.ripple)
    needed = (1 + CLEARLY) * work.mode_penalty
    for j in range(work.components):
        mode = work.models[FIT, j]
        if mode.kind != MODE or mode.is_noise:
            continue
        gain, turn = 0j, cmath.exp(-1j * mode.exponent[1].imag / work.count)
        for lag in range(order, -1, -1):
            gain = gain * turn + work.extra_taps[lag]
        evidence = mode.support * squared_modulus(gain) / (2 * innovation)
        if work.lines[table_index(work, mode.exponent[1].imag)]:
            evidence = math.inf
        mode.is_noise = evidence < needed
        count += evidence > needed * (FAR if work.table_size == 1 else 1)
    return count


@subroutine
def _dismiss(work: Workspace, most: int) -> tuple[int, int, float]:
    """Weigh the unvisited modes against a colour of up to the order `most`, or if 0 against levels.

    Returns how many it marks as noise, the order of the colour, and the nats that this saves.
    """
    fit, open_modes = work.models[FIT, : work.components], 0
    for j in range(len(fit)):
        open_modes, work.coupling[j] = open_modes + (not work.visited[j]), math.inf
    if work.rss < 2 * work.dof * work.floor or not (open_modes or most):
        return 0, 0, 0.0
    numbers = work.count * (2 if work.is_complex else 1)
    variance = mean_variance(work, work.rss, work.dof)
    crowding = numbers / work.dof  # A fit with few numbers to spare flatters its modes.
    copy_series(work, TRIAL, RESIDUAL)
    shortest, best, energy, spared = math.inf, (0, 0, 0.0), work.rss, 0.0
    for returned in range(open_modes + 1):
        if returned:
            weakest = -1
            for j in range(len(fit)):
                if not work.visited[j] and (weakest < 0 or fit[j].energy < fit[weakest].energy):
                    weakest = j
            work.visited[weakest], work.coupling[weakest] = True, returned
            energy = add_wave(work, TRIAL, TRIAL, 1.0, fit[weakest], SCRATCH)
            noise = max(variance, fit[weakest].leftover)
            spared += crowding * code_length(work, fit[weakest : weakest + 1], noise)
        if returned & (returned - 1) and returned < open_modes:
            continue
        order, saved = colour_length(work, most) if most else (0, _level_length(work))
        length = numbers / 2 * math.log(energy) - saved - spared
        if length < shortest and (saved > 0 or not returned):
            shortest, best = length, (returned, order, saved)
            for lag in range(order + 1):
                work.extra_taps[lag] = work.predictor[lag]
        elif length > shortest + FAR * work.mode_penalty:
            break
    for j in range(len(fit)):
        fit[j].is_noise |= work.coupling[j] <= best[0]
    return best


@subroutine
def _level_length(work: Workspace) -> float:
    """The nats that the best division of the trial series into levels saves on a single level."""
    count, series, parts = work.count, work.series[TRIAL], 2 if work.is_complex else 1
    stretches, energy, shortest = min(STRETCHES, count // 4), work.energies, work.lengths
    energy[0] = shortest[0] = 0.0
    for stop in range(1, stretches + 1):
        energy[stop], shortest[stop] = energy[stop - 1], math.inf
        for part in range(parts):
            values = series[part, (stop - 1) * count // stretches : stop * count // stretches]
            energy[stop] += dots((values,), (values,))[0]
        for start in range(stop):
            numbers = parts * (stop * count // stretches - start * count // stretches)
            level = max((energy[stop] - energy[start]) / numbers, work.floor)
            length = (
                shortest[start] + numbers / 2 * math.log(level) + (TERM_PENALTY if start else 0)
            )
            shortest[stop] = min(shortest[stop], length)
    flat = parts * count / 2 * math.log(max(energy[stretches] / (parts * count), work.floor))
    return max(flat - shortest[stretches] - 2 * TERM_PENALTY, 0.0)


@subroutine
def _is_line(work: Workspace, mode: np.record) -> bool:
    """Whether a mode is a line, whatever the colour of the noise.

    It is if the stream has a line there, or if it has room to leave noise and leaves next to none.
    So it is if it holds much of the window, or if the samples are far weaker on both sides, as they
    are round a resonance. Noise may peak like that only at zero and Nyquist.
    """
    if work.lines[table_index(work, mode.exponent[1].imag)]:
        return True
    neighbours = 0
    for j in range(work.components):
        apart = abs(separation(mode, work.models[FIT, j], work.count)) / (2 * math.pi)
        neighbours += apart < 1.5 * CLOSE
    if neighbours == 1 and mode.support > FAR * work.mode_penalty * mode.leftover:
        return True
    bins = mode.exponent[1].imag / (2 * math.pi)
    span = work.count if work.is_complex else work.count / 2
    low, here = span * math.floor(bins / span), _variance_round(work, bins)
    total = work.rss
    for j in range(work.components):
        total += work.models[FIT, j].energy * (work.models[FIT, j].kind == MODE)
    if mode.energy > total / 3 and min(bins - low, low + span - bins) > 3 * CLOSE:
        return True
    for offset in (LOCAL_BINS, 3 * LOCAL_BINS):
        below = _variance_round(work, max(bins - offset, low))
        above = _variance_round(work, min(bins + offset, low + span))
        if here > 2 * CLEARLY * max(below, above):
            return True
    return False


@subroutine
def _variance_round(work: Workspace, bins: float) -> float:
    site = work.models[SPARE, 0]
    begin_mode(site, 2j * math.pi * bins, work.count)
    return leftover(work, SAMPLES, site)
