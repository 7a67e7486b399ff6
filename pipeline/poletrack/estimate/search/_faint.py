"""Find the residual's peaks that are too faint to count as modes, but may add up along a track.

A peak's *height* is its power divided by the mean noise power at its frequency.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel, squared_modulus
from poletrack.estimate.search._describe import OSCILLATION, filter_response
from poletrack.estimate.search._model import MODE, begin_mode, separation
from poletrack.estimate.search._noise import sidebands
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Spectrum, Sweeps
from poletrack.estimate.search._sweeps import (
    SWEEP_HANDICAP,
    SWEEP_STEP,
    colour_at,
    local_excess,
    take_sweeps,
    transformed,
)
from poletrack.estimate.search._tuning import CLOSE, SWEEPS

FAINT_PEAK = np.dtype(
    [
        ("window", "<i8"),  # The first six fields mean the same as in `SAMPLE_MODE`.
        ("frequency", "<f8"),
        ("amplitude", "<f8"),
        ("phase", "<f4"),
        ("damping", "<f4"),
        ("chirp_rate", "<f4"),
        ("height", "<f4"),  # the peak's power over the mean noise power at its frequency
        ("count", "<i8"),  # the number of samples that were fitted
    ]
)
"""The record of one faint peak of a window's residual, with the sample as the unit of time."""

MOST_FAINT = 384
"""The maximum number of faint peaks kept for a window. In a long window the minimum height of a
peak is raised, so that noise gives fewer peaks than this."""

_LOWEST = 1.5
"""The minimum ratio of a faint peak's power to the mean noise power. A line with an SNR of 9 dB
reaches it in nine windows out of ten, and noise gives about 37 such peaks in 128 bins."""
_BETWEEN_BINS = 0.2
"""The amount, in units of the noise power, by which a barely acceptable peak that lies between two
bins may exceed its highest bin. Bins are preselected with a threshold that is this much lower."""
_BRIEF = 10.0
"""A mode whose amplitude changes by more than this many nepers in a window is treated as a click,
and does not suppress the faint peaks near its frequency."""
_FREQUENCY_ERROR = 1.4 * math.sqrt(1.5) / math.pi
"""The standard deviation of a faint peak's frequency, in bins, is this constant divided by the
square root of the peak's power relative to the noise. That is 1.4 times the Cramér-Rao bound,
because noise contributes much of the power of so weak a peak."""


@lean_kernel
def find_faint_peaks(
    peaks: Out[np.ndarray],
    sweeps: Out[Sweeps],
    spectrum: Spectrum,
    fit: Fit,
    noise: NoiseModel,
    at: float,
    scale: float,
) -> int:
    """Write the residual's faint peaks to `peaks` by rising frequency, and return their number.

    Frequencies and phases are given at the sample `at`, and amplitudes are multiplied by `scale`.
    """
    take_sweeps(sweeps, spectrum, fit, noise)
    size, heights, found = sweeps.size_of_fft, sweeps.highest, 0
    lowest = max(_LOWEST, math.log(2.5 * sweeps.bins / sweeps.a_bin / MOST_FAINT))
    edge = math.ceil(CLOSE * sweeps.a_bin)
    first, stop = (-size // 2, size // 2) if fit.is_complex else (edge, size // 2 - edge)
    summits, listed = sweeps.summits, 0
    # The loop is branch-free, as a branch would often be mispredicted.
    for k in range(first, stop):
        before, after = heights[(k - 1) & (size - 1)], heights[(k + 1) & (size - 1)]
        summits[listed] = k & (size - 1)
        here = heights[k & (size - 1)]
        listed += (here > lowest - _BETWEEN_BINS) & (here >= before) & (here > after)
    for k in summits[:listed]:
        if found < len(peaks) and _measure(peaks[found], sweeps, fit, noise, k, lowest, at):
            peaks[found].amplitude *= scale
            found += 1
    return found


@lean_kernel
def _measure(
    peak: Out[np.record],
    sweeps: Out[Sweeps],
    fit: Fit,
    noise: NoiseModel,
    k: int,
    lowest: float,
    at: float,
) -> bool:
    """Measure the peak at bin k into `peak`, and say whether it is high enough to keep.

    Its power must exceed `lowest` times the local noise power, or more if the peak is a chirp.
    """
    count, size = fit.count, sweeps.size_of_fft
    level = sweeps.mean_power * colour_at(noise, k, size)
    sweep, value = 0, transformed(sweeps, 0, k)
    if sweeps.highest[k] * level > 1.001 * squared_modulus(value):
        for other in range(-SWEEPS, SWEEPS + 1):
            rival = transformed(sweeps, other, k)
            if squared_modulus(rival) > squared_modulus(value):
                sweep, value = other, rival
    below, above = transformed(sweeps, sweep, k - 1), transformed(sweeps, sweep, k + 1)
    low, top, high = squared_modulus(below), squared_modulus(value), squared_modulus(above)
    offset = min(max((high - low) / max(2 * (2 * top - low - high), 1e-300), -0.5), 0.5)
    top += offset * (high - low) / 4
    cycles, rate = (k + 0.5 + offset) / size, sweep * SWEEP_STEP / (count * count)
    level = level * local_excess(sweeps, k) + _masking(sweeps.site, fit, noise, cycles)
    if not top > level * (lowest + SWEEP_HANDICAP * (sweep != 0)):
        return False

    # The phase difference between adjacent bins is proportional to the time at which the line's
    # energy is centred, which gives the damping.
    turn = (above * value.conjugate() if offset > 0 else value * below.conjugate()) * sweeps.delay
    angle = turn.imag / max(turn.real, abs(turn.imag), 1e-300)
    peak.height, peak.damping = top / level, 6 / math.pi * angle * sweeps.a_bin / count
    if noise.order:
        gain = filter_response(noise.taps[: noise.order + 1], 2j * math.pi * cycles)[0]
        value, top = value * gain.conjugate(), top / max(squared_modulus(gain), 1e-300)
    middle = (count - 1) / 2
    late = at - middle
    turns = (k + 0.5) / size * middle + cycles * late + rate * late * late / 2
    cycles += rate * late
    aliases = math.ceil(cycles - 0.5) if fit.is_complex else 0
    turns += math.atan2(value.imag, value.real) / (2 * math.pi) - aliases * at
    peak.frequency, peak.chirp_rate, peak.count = cycles - aliases, rate, count
    peak.phase = 2 * math.pi * (turns - np.rint(turns))
    peak.amplitude = math.sqrt(top) * (1 if fit.is_complex else 2) / sweeps.weight
    return True


@lean_kernel
def _masking(site: Out[Component], fit: Fit, noise: NoiseModel, cycles: float) -> float:
    """Return the power that the fitted modes' sidebands add at the frequency `cycles`.

    The frequency is in cycles per sample. The result is infinite within `CLOSE` bins of any mode
    that is not heavily damped, so that no faint peak is kept there.
    """
    if fit.used == fit.fixed:
        return 0.0
    begin_mode(site, 2j * math.pi * cycles * fit.count, fit.count)
    for j in range(fit.used):
        mode = fit.components[j]
        if mode.kind == MODE and abs(mode.exponent[1].real) < _BRIEF:
            reach = 2 * math.pi * CLOSE + abs(mode.exponent[2].imag)
            if abs(separation(mode, site, fit.count)) < reach:
                return math.inf
    return sidebands(noise, fit, site, True) * fit.count * (2 if fit.is_complex else 1)


@lean_kernel
def faint_errors(peak: np.record) -> tuple[float, float]:
    """Return the standard deviations of a peak's frequency and of its chirp rate."""
    a_bin = 1 / peak.count
    return _FREQUENCY_ERROR * a_bin / math.sqrt(peak.height), 0.6 * SWEEP_STEP * a_bin * a_bin


@lean_kernel
def describe_faint(row: Out[np.record], peak: np.record, is_complex: bool) -> None:
    """Convert a faint peak into the `SAMPLE_MODE` record `row`.

    The noise's expected contribution is subtracted from the peak's power.
    """
    row.window, row.kind, row.group = peak.window, OSCILLATION, 0
    row.start, row.stop = 0, peak.count
    row.frequency, row.phase, row.chirp_rate = peak.frequency, peak.phase, peak.chirp_rate
    row.frequency_std, row.chirp_rate_std = faint_errors(peak)
    row.damping, row.damping_std = peak.damping, 2 * math.pi * row.frequency_std
    own = peak.height - 1
    row.amplitude = peak.amplitude * math.sqrt(own / peak.height)
    row.snr_db = 10 * math.log10(own if is_complex else 2 * own)
    row.doublet_distance = row.instability = 0.0
