"""Turn a fit into rows in units of one sample, and those into physical units."""

import cmath
import math

import numpy as np

from poletrack._numba import Complexes, inverse, lean_kernel, squared_modulus
from poletrack.estimate.search._clusters import gather
from poletrack.estimate.search._model import exponent_at, is_collinear, is_modulated, set_degrees
from poletrack.estimate.search._noise import colour, roughness, sidebands
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._refine import UNKNOWN, refine
from poletrack.estimate.search._tuning import (
    COUPLED,
    DECIDED,
    EFFORT,
    LOCAL_BINS,
    MAX_DAMPING,
    SWEEP_SPREAD,
    WEAK_MODE_ERROR,
    WEAKEST_SNR,
)
from poletrack.estimate.search._waves import add_component

OSCILLATION, DRIFT, GLITCH, MERGED, REJECTED = range(5)
"""The kinds of row. A merged one describes close modes as the one line that they may be. A
rejected one is beyond a threshold that the user has set on the paper's tests."""

_MOST_POWER = 8
"""A lone mode with a greater squared amplitude times duration is beyond the scaled samples."""

SAMPLE_MODE = np.dtype(
    [
        ("window", "<i8"),
        ("kind", "<i8"),
        ("group", "<i8"),  # a number that such modes share with their merged row; otherwise 0
        ("start", "<i8"),  # the samples that were fitted: all, or one side of an onset
        ("stop", "<i8"),
        ("frequency", "<f8"),  # cycles a sample
        ("frequency_std", "<f8"),
        ("damping", "<f8"),  # nepers a sample
        ("damping_std", "<f8"),
        ("chirp_rate", "<f8"),  # cycles a sample squared
        ("chirp_rate_std", "<f8"),  # also where the rate is 0: of a sweep that could go unseen
        ("amplitude", "<f8"),
        ("phase", "<f8"),
        ("snr_db", "<f8"),
        ("doublet_distance", "<f8"),
        ("instability", "<f8"),
    ]
)


@lean_kernel
def describe(
    row: Out[np.record],
    trial: Out[Trial],
    fit: Fit,
    noise: NoiseModel,
    line: Component,
    merged: bool,
    is_incomplete: bool,
    at: float,
    scale: float,
) -> None:
    """Fill `row` with a mode's values at sample `at`, before the whitening filter.

    A modulated line gets the row that fits it best, and so does its whole group if `merged`. What
    that row leaves out counts as noise. The mode and the residual are left in the trial's target.
    """
    count, mode, equations, budget = fit.count, trial.candidate[0], trial.equations, trial.budget
    level = max(min(fit.rss / fit.dof, fit.ceiling), noise.floor) * colour(noise, fit, line)
    variance = level + sidebands(noise, fit, line, False)
    trial.candidate[0] = line
    gather(trial, fit, noise, line, 1, COUPLED, False)
    for j in range(fit.used if merged else 0):
        other, target = fit.components[j], equations.target
        if other.group == line.group and j != trial.members[0]:
            equations.target_rss = add_component(target, equations, budget, target, other)
    if merged or is_modulated(line):
        set_degrees(mode, 1, 2 if merged else min(line.phase_degree, 2), count)
        mode.amplitude, budget.effort = 0, max(budget.effort, float(EFFORT * count))
        rss = refine(trial.candidate[:1], equations, budget, math.inf, DECIDED)
        variance += roughness(noise, fit, line) + merged * max(rss - fit.rss, 0.0)
        if merged and mode.phase_support < 2 * fit.sweep_penalty * level:
            set_degrees(mode, 1, 1, count)
            refine(trial.candidate[:1], equations, budget, math.inf, DECIDED)
        line = mode if merged else line
    snr = max(line.energy / level, 1e-30)
    if is_incomplete:  # All that is left in the bins round the mode may be pulling it one way.
        variance = max(variance, LOCAL_BINS * max(line.leftover, level))
    variance *= 1 + WEAK_MODE_ERROR / max(snr, WEAKEST_SNR)

    t, p1, sweep = (at + 0.5) / count - 0.5, mode.exponent[1], mode.exponent[2].imag
    departure = _slope(line, line.centroid) - _slope(mode, line.centroid)
    damping_variance = variance * mode.damping_variance + departure.real**2
    # A frequency that is pinned to the real axis is known no better than the damping.
    relative = mode.frequency_variance if mode.phase_degree else mode.damping_variance
    centre_variance = variance * relative + departure.imag**2
    frequency_variance = centre_variance + 4 * t * variance * (
        mode.covariance + t * mode.sweep_variance
    )
    unseen = relative / max(SWEEP_SPREAD * mode.duration**2, 1 / UNKNOWN)
    sweep_variance = variance * (mode.sweep_variance if sweep else unseen)

    response, delay = filter_response(
        noise.taps[: noise.order + 1], _slope(mode, mode.centroid) / count
    )
    lag = 2j * sweep * delay / count  # A sweep comes out of the filter late.
    lag /= max(abs(lag), 1.0)  # That holds only to first order.
    logarithm = exponent_at(mode, t) + lag * (t - mode.centroid)
    value = mode.amplitude * inverse(response)
    p1 += lag
    cycle = 2 * math.pi * count
    row.frequency = (p1.imag + 2 * sweep * t) / cycle
    aliases = math.ceil(row.frequency - 0.5)
    row.frequency -= aliases
    row.frequency_std = _std(frequency_variance, count) / cycle
    row.damping, row.damping_std = 0.0 - p1.real / count, _std(damping_variance, count) / count
    row.chirp_rate = 2 * sweep / (cycle * count)
    row.chirp_rate_std = 2 * _std(sweep_variance, count) / (cycle * count)
    row.amplitude = scale * abs(value) * math.exp(min(logarithm.real, 30.0))
    phase = cmath.phase(value) + logarithm.imag - 2 * math.pi * (aliases * at % 1)
    if row.frequency < 0 and not fit.is_complex:
        row.frequency, row.chirp_rate, phase = -row.frequency, 0.0 - row.chirp_rate, -phase
    row.phase = math.pi - (math.pi - phase) % (2 * math.pi)
    row.snr_db = 10 * math.log10(snr / 2 if fit.is_complex else snr)

    row.kind, row.group = MERGED if merged else OSCILLATION, line.group
    slowest = max(math.pi, abs(p1.real) / 2)  # half a cycle, or a damping ratio of 0.9
    doubt = min(3 * _std(centre_variance, count), cycle / 4)
    from_zero = abs(p1.imag - cycle * np.rint(p1.imag / cycle))
    exceeds_samples = squared_modulus(value) * mode.duration > _MOST_POWER and not is_collinear(
        line
    )
    if exceeds_samples or abs(mode.exponent[1].real) >= MAX_DAMPING * count:
        row.kind = GLITCH
    elif not fit.is_complex and from_zero < slowest + doubt:
        row.kind = DRIFT


@lean_kernel
def _slope(mode: Component, t: float) -> complex:
    """The derivative of the exponent: minus the damping, plus i times the angular frequency."""
    value = 0j
    for k in range(len(mode.exponent) - 1, 0, -1):
        value = value * t + k * mode.exponent[k]
    return value


@lean_kernel
def filter_response(taps: Complexes, s: complex) -> tuple[complex, complex]:
    """The filter's gain H for ``exp(s k)``, and its complex delay ``-H'/H`` in samples.

    A mode at a zero of the filter cannot be seen through it. What is found there counts as steady.
    """
    steady = gain = moment = 0j
    turn, step = cmath.exp(-1j * s.imag), cmath.exp(-s)
    for lag in range(len(taps) - 1, -1, -1):
        steady = steady * turn + taps[lag]
        gain, moment = gain * step + taps[lag], moment * step + lag * taps[lag]
    if not squared_modulus(steady) / 4 < squared_modulus(gain) < math.inf:
        return steady, 0j
    return gain, moment * inverse(gain)


@lean_kernel
def _std(variance: float, count: int) -> float:
    """A standard deviation in window units, of at most the whole range of frequencies."""
    return math.sqrt(abs(variance)) if abs(variance) < (math.pi * count) ** 2 else math.pi * count


@lean_kernel
def put_physical(table: Out[np.ndarray], modes: np.ndarray, rate: float) -> None:
    """Fill the columns of `table` that depend on nothing but `modes` and the sample rate."""
    for j in range(len(modes)):
        row, mode = table[j], modes[j]
        row.frequency = mode.frequency * rate
        row.frequency_std = mode.frequency_std * rate
        row.damping = mode.damping * rate
        row.damping_std = mode.damping_std * rate
        speed = math.hypot(mode.damping, 2 * math.pi * mode.frequency)
        row.damping_ratio = mode.damping / speed if speed else 0.0
        row.amplitude = mode.amplitude
        row.phase = mode.phase
        row.chirp_rate = mode.chirp_rate * rate * rate
        row.snr_db = mode.snr_db
        row.doublet_distance = mode.doublet_distance
        row.instability = mode.instability


@lean_kernel
def keep_strongest(modes: np.ndarray, chosen: Out[np.ndarray], most: int) -> None:
    """Of one window's `chosen` modes, leave only the `most` of the highest SNR chosen."""
    for j in range(len(modes) if most < len(modes) else 0):
        stronger = 0
        for i in range(len(modes)):
            stronger += chosen[i] and (modes[i].snr_db, j) > (modes[j].snr_db, i)
        chosen[j] &= stronger < most
