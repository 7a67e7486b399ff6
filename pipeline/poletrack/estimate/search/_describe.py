"""Convert fitted modes to output rows in per-sample units, and those rows to physical units."""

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
"""The values of a row's `kind`. `OSCILLATION` is an ordinary mode, `DRIFT` is too slow to be told
from a trend, and `GLITCH` is too brief to have a frequency. A `MERGED` row describes several close
modes as the single line that they may be. A `REJECTED` row fails the user's `min_doublet_distance`
or `max_instability`."""

_MOST_POWER = 8
"""The maximum plausible value of a mode's squared amplitude times its RMS duration in windows. The
samples are scaled to a peak of 2, so a larger mode that no neighbour cancels is a glitch."""

SAMPLE_MODE = np.dtype(
    [
        ("window", "<i8"),
        ("kind", "<i8"),
        ("group", "<i8"),  # a number shared by close modes and their `MERGED` row; otherwise 0
        ("start", "<i8"),  # the range of samples fitted: the window, or one side of an onset
        ("stop", "<i8"),
        ("frequency", "<f8"),  # cycles per sample
        ("frequency_std", "<f8"),
        ("damping", "<f8"),  # nepers per sample
        ("damping_std", "<f8"),
        ("chirp_rate", "<f8"),  # cycles per sample squared
        ("chirp_rate_std", "<f8"),  # if the rate is 0, the size of a sweep that could go undetected
        ("amplitude", "<f8"),
        ("phase", "<f8"),
        ("snr_db", "<f8"),
        ("doublet_distance", "<f8"),
        ("instability", "<f8"),
    ]
)
"""The record of one mode of one window, with the sample as the unit of time."""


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
    """Fill `row` with the values and standard deviations of the mode `line` at the sample `at`.

    The effect of the whitening filter is removed. A modulated line is reported as the damped linear
    chirp that fits it best. With `merged`, one such chirp is fitted to the sum of the mode and the
    close modes that share its `group` number. Whatever the chirp leaves unexplained counts as noise
    in the standard deviations.

    For real-valued samples, a mode is marked as drift unless its frequency is clearly above half a
    cycle per window and its damping ratio is below 0.9, because it cannot otherwise be told from a
    trend.

    On return, ``trial.equations.target`` holds the residual plus the mode.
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
    # The residual is not just noise, so all of it in the `LOCAL_BINS` bins around the mode may bias
    # the estimate in the same direction.
    if is_incomplete:
        variance = max(variance, LOCAL_BINS * max(line.leftover, level))
    variance *= 1 + WEAK_MODE_ERROR / max(snr, WEAKEST_SNR)

    t, p1, sweep = (at + 0.5) / count - 0.5, mode.exponent[1], mode.exponent[2].imag
    departure = _slope(line, line.centroid) - _slope(mode, line.centroid)
    damping_variance = variance * mode.damping_variance + departure.real**2
    # A real pole has no fitted frequency, so the damping's variance is used in its place.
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
    lag = 2j * sweep * delay / count  # The filter delays a chirp, which shifts its frequency.
    lag /= max(abs(lag), 1.0)  # The correction is of first order, so limit its size.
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
    """Return the derivative at t of the log of a mode's waveform.

    That is ``-damping + i * angular_frequency``, with the window as the unit of time.
    """
    value = 0j
    for k in range(len(mode.exponent) - 1, 0, -1):
        value = value * t + k * mode.exponent[k]
    return value


@lean_kernel
def filter_response(taps: Complexes, s: complex) -> tuple[complex, complex]:
    """Return an FIR filter's gain H for the input ``exp(s k)``, and its delay ``-H'/H`` in samples.

    Both are complex. Near a zero of the filter, dividing by H would inflate a mode enormously. So
    if the gain is under half that for an undamped tone of the same frequency, or overflows, the
    undamped tone's gain is returned, with a delay of 0.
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
    """Return the standard deviation for `variance`, capped at ``pi * count``.

    The cap is the Nyquist frequency, in radians per window of `count` samples.
    """
    return math.sqrt(abs(variance)) if abs(variance) < (math.pi * count) ** 2 else math.pi * count


@lean_kernel
def put_physical(table: Out[np.ndarray], modes: np.ndarray, rate: float) -> None:
    """Copy `modes` into the matching columns of `table`, converting samples to seconds by `rate`.

    Columns that need more than the mode and the sample rate, such as the time, are not touched.
    """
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
    """Clear entries of the mask `chosen`, so that at most `most` modes, of highest SNR, remain."""
    for j in range(len(modes) if most < len(modes) else 0):
        stronger = 0
        for i in range(len(modes)):
            stronger += chosen[i] and (modes[i].snr_db, j) > (modes[j].snr_db, i)
        chosen[j] &= stronger < most
