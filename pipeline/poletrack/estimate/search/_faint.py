"""The peaks of a fit's residual that are too faint to count alone, but may add up along a track.

A peak's *height* is its power over the mean power of the noise at its frequency. So noise has
heights with an exponential distribution, and a height is the log likelihood ratio of a steady tone.
A line that sweeps is broad in a plain periodogram. It is sharp in that of the residual times the
opposite sweep, so a few sweeps are tried.
"""

import cmath
import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    dots,
    exponential,
    get,
    lean_kernel,
    load,
    multiply,
    ramp,
    squared_modulus,
    store,
    times_parts,
)
from poletrack.estimate.search._describe import OSCILLATION, filter_response
from poletrack.estimate.search._fft import fft
from poletrack.estimate.search._model import MODE, begin_mode, separation
from poletrack.estimate.search._noise import sidebands
from poletrack.estimate.search._records import Component, Fit, NoiseModel, Out, Spectrum, Sweeps
from poletrack.estimate.search._tuning import CLOSE, STRETCHES, SWEEPS

FAINT_PEAK = np.dtype(
    [
        ("window", "<i8"),
        ("frequency", "<f8"),  # These are as in a `SAMPLE_MODE`.
        ("amplitude", "<f8"),
        ("phase", "<f4"),
        ("damping", "<f4"),
        ("chirp_rate", "<f4"),
        ("height", "<f4"),
        ("count", "<i8"),  # the samples that were fitted
    ]
)

MOST_FAINT = 384
"""The most faint peaks of a window. A long window has a higher floor, so that they suffice."""

SWEEP_STEP = 3.5
"""The bins a window between the sweeps that are tried. A line midway loses 15% of its height."""

_LOWEST = 1.5
"""The least height that is kept. A line of 9 dB has it in nine windows of ten."""
_SWEEP_HANDICAP = 2.5
"""A sweep must raise a peak by so much, since few lines sweep and noise would fit any of them."""
_NEIGHBOURS = 12
"""The bins on either side of a peak in which the level of the noise is measured."""
_CLIP = 3.0
"""The most that a bin counts for in that, so that another line does not hide this one."""
_QUIETEST = 0.7
"""The least that a side counts for, or a notch in the noise would raise the peaks beside it."""
_MOST_OVERSTATED = 1.4
_BRIEF = 10.0
"""A mode that changes by more nepers in a window is a click, and hides no line."""
_UNSTEADY = 3.0
"""The standard deviations by which the levels of a window's stretches must differ to be evened out."""
_TONE_ERROR = math.sqrt(1.5) / math.pi
"""Over the root of a tone's height, this is the least standard deviation of its frequency in bins."""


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
    """Write the residual's peaks by rising frequency, as they are at sample `at`, and count them."""
    count, size = fit.count, 4 * WIDTH
    while size < 2 * count:
        size *= 2
    is_steady, weight, energy = _even_out(sweeps, fit, noise)
    numbers = count * (2 if fit.is_complex else 1)
    _transform(sweeps, spectrum, fit, size)
    sweeps.delay = cmath.exp(1j * math.pi * (count - 1) / size)
    own = max(fit.rss / max(fit.dof, 1), noise.floor)
    mean_power = energy * numbers / max(fit.dof, 1)
    if is_steady:  # A background that overstates part of the spectrum lowers the window's own mean.
        mean_power *= min(max(noise.usual / own, 1.0), _MOST_OVERSTATED)
    _find_heights(sweeps, fit, noise, size, mean_power)

    bins = count if fit.is_complex else count / 2
    lowest = max(_LOWEST, math.log(2.5 * bins / MOST_FAINT))
    edge = 0 if fit.is_complex else math.ceil(CLOSE * size / count)
    found, heights = 0, sweeps.highest
    for step in range(edge, size if fit.is_complex else size // 2 - edge):
        k = (step + size // 2) % size if fit.is_complex else step
        here, before, after = (
            heights[k],
            heights[(k - 1) & (size - 1)],
            heights[(k + 1) & (size - 1)],
        )
        if (here > lowest - 0.2) & (here >= before) & (here > after) & (found < len(peaks)):
            peak = peaks[found]
            _measure(peak, sweeps, fit, noise, k, size, mean_power, at)
            peak.amplitude *= scale / weight
            found += peak.height > lowest + _SWEEP_HANDICAP * (peak.chirp_rate != 0)
    return found


@lean_kernel
def _even_out(sweeps: Out[Sweeps], fit: Fit, noise: NoiseModel) -> tuple[bool, float, float]:
    """Copy the residual. If its level changes, as at a click, bring all stretches to one level.

    Otherwise the loudest stretch would make the same broad peaks in every window that holds it.
    Returns whether it was steady, the sum of the samples' weights, and their energy afterwards.
    """
    count, source, parts = fit.count, fit.residual.planes, 2 if fit.is_complex else 1
    length = WIDTH * max(count // (WIDTH * STRETCHES), 2)
    stretches, powers = -(-count // length), sweeps.powers
    mean = mean_logarithm = 0.0
    for j in range(stretches):
        start = max(min(j * length, count - length), 0)
        powers[j] = noise.floor * parts
        for part in range(parts):
            values = source[part, start : min(start + length, count)]
            powers[j] += dots((values,), (values,))[0] / len(values)
        mean, mean_logarithm = (
            mean + powers[j] / stretches,
            mean_logarithm + math.log(powers[j]) / stretches,
        )
    bartlett = (
        parts * count * (math.log(mean) - mean_logarithm)
    )  # In steady noise, it is chi-squared.
    is_steady = bartlett < stretches + _UNSTEADY * math.sqrt(2 * stretches)

    weights = energy = 0.0
    for j in range(stretches):
        weight = 1.0 if is_steady else math.sqrt(mean / powers[j])
        start, stop = j * length, min((j + 1) * length, count)
        weights, energy = (
            weights + weight * (stop - start),
            energy + weight**2 * powers[j] * (stop - start),
        )
        for k in range(start, stop, WIDTH):
            store(sweeps.even.planes, k, multiply(load(source, k), complex(weight)))
    return is_steady, weights, energy


@lean_kernel
def _transform(sweeps: Out[Sweeps], spectrum: Spectrum, fit: Fit, size: int) -> None:
    """Transform the residual under each sweep, from the slowest on.

    A real series needs only the rising sweeps: the falling ones show at negative frequencies.
    """
    count, swept = fit.count, sweeps.swept.planes
    if sweeps.turn.count != count:
        sweeps.turn.count = count
        for k in range(0, count, WIDTH):
            t = ramp((k + 0.5) / count - 0.5, 1 / count)
            store(
                sweeps.turn.planes,
                k,
                exponential(multiply(multiply(t, t), -1j * math.pi * SWEEP_STEP)),
            )
    for sign in range(2 if fit.is_complex else 1):
        source = sweeps.even.planes
        for number in range(sign, SWEEPS + 1):
            if number:
                for k in range(0, count, WIDTH):
                    turn = times_parts(load(sweeps.turn.planes, k), 1 - 1j if sign else 1 + 1j)
                    store(swept, k, multiply(load(source, k), turn))
                source = swept
            transform = sweeps.transforms[SWEEPS + (-number if sign else number)]
            fft(source, 0, count, size, WIDTH, spectrum.roots[:], transform.planes[:])


@lean_kernel
def _value(sweeps: Sweeps, sweep: int, k: int, size: int, is_complex: bool) -> complex:
    """Return bin k of the transform under so many steps of sweep."""
    if is_complex or sweep >= 0:
        return get(sweeps.transforms[SWEEPS + sweep].planes, k & (size - 1))
    return get(sweeps.transforms[SWEEPS - sweep].planes, ~k & (size - 1)).conjugate()


@lean_kernel
def _find_heights(
    sweeps: Out[Sweeps], fit: Fit, noise: NoiseModel, size: int, mean_power: float
) -> None:
    """Write each bin's greatest height less its handicap, and the sums of the plain heights."""
    bins, highest, sums = size if fit.is_complex else size // 2, sweeps.highest, sweeps.sums
    for k in range(bins):
        highest[k] = 0.0
    for sweep in range(1, SWEEPS + 1):
        rising = sweeps.transforms[SWEEPS + sweep].planes
        falling = sweeps.transforms[SWEEPS - sweep].planes if fit.is_complex else rising
        for k in range(bins):
            mirrored = k if fit.is_complex else size - 1 - k
            power = max(squared_modulus(get(rising, k)), squared_modulus(get(falling, mirrored)))
            highest[k] = max(highest[k], power)
    sums[0], steady = 0.0, sweeps.transforms[SWEEPS].planes
    for k in range(bins):
        unit = 1 / (mean_power * _colour(noise, k, size))
        height = squared_modulus(get(steady, k)) * unit
        highest[k], sums[k + 1] = (
            max(height, highest[k] * unit - _SWEEP_HANDICAP),
            sums[k] + min(height, _CLIP),
        )


@lean_kernel
def _colour(noise: NoiseModel, k: int, size: int) -> float:
    return noise.colour[int((k + 0.5) * (noise.table_size / size))] if noise.is_coloured else 1.0


@lean_kernel
def _measure(
    peak: Out[np.record],
    sweeps: Out[Sweeps],
    fit: Fit,
    noise: NoiseModel,
    k: int,
    size: int,
    mean_power: float,
    at: float,
) -> None:
    """Describe the peak at bin k. Its amplitude is still that of a sum over the samples."""
    count, level = fit.count, mean_power * _colour(noise, k, size)
    sweep, value = 0, _value(sweeps, 0, k, size, fit.is_complex)
    if sweeps.highest[k] > 1.001 * squared_modulus(value) / level:
        for other in range(-SWEEPS, SWEEPS + 1):
            rival = _value(sweeps, other, k, size, fit.is_complex)
            if squared_modulus(rival) > squared_modulus(value):
                sweep, value = other, rival
    below = _value(sweeps, sweep, k - 1, size, fit.is_complex)
    above = _value(sweeps, sweep, k + 1, size, fit.is_complex)
    low, top, high = squared_modulus(below), squared_modulus(value), squared_modulus(above)
    offset = min(max((high - low) / max(2 * (2 * top - low - high), 1e-300), -0.5), 0.5)
    top += offset * (high - low) / 4
    cycles, rate = (k + 0.5 + offset) / size, sweep * SWEEP_STEP / count**2
    level *= _local_excess(sweeps, k, size, count, fit.is_complex)
    peak.height = top / (level + _masking(sweeps.site, fit, noise, cycles))

    # The phase turns from bin to bin in proportion to the time at which the line is loudest.
    middle, nearer = (count - 1) / 2, above if offset > 0 else below.conjugate()
    turn = nearer * (value.conjugate() if offset > 0 else value) * sweeps.delay
    peak.damping = (
        6 / math.pi * size / count**2 * turn.imag / max(turn.real, abs(turn.imag), 1e-300)
    )
    if noise.order:
        gain = filter_response(noise.taps[: noise.order + 1], 2j * math.pi * cycles)[0]
        value, top = value * gain.conjugate(), top / max(squared_modulus(gain), 1e-300)
    late = at - middle
    turns = (k + 0.5) / size * middle + cycles * late + rate * late**2 / 2
    cycles += rate * late
    aliases = math.ceil(cycles - 0.5) if fit.is_complex else 0
    turns += math.atan2(value.imag, value.real) / (2 * math.pi) - aliases * at
    peak.frequency, peak.chirp_rate, peak.count = cycles - aliases, rate, count
    peak.phase = 2 * math.pi * (turns - np.rint(turns))
    peak.amplitude = math.sqrt(top) * (1 if fit.is_complex else 2)


@lean_kernel
def _local_excess(sweeps: Sweeps, k: int, size: int, count: int, is_complex: bool) -> float:
    """Return the factor by which the noise round bin k is louder than its model.

    The errors of the model would add up along a track, but those of this estimate cancel. At an
    edge of the noise, or on the skirt of a line, the louder side counts.
    """
    bins, sums, own = size if is_complex else size // 2, sweeps.sums, size // count
    width = _NEIGHBOURS * size // count
    low, high = max(k - own, 0), min(k + 1 + own, bins)
    first, stop = max(low - width, 0), min(high + width, bins)
    before = max((sums[low] - sums[first] + width - (low - first)) / width, _QUIETEST)
    after = max((sums[stop] - sums[high] + width - (stop - high)) / width, _QUIETEST)
    mean = max((before + after) / 2, max(before, after) - 0.5)
    return mean / max(
        1 - (mean / _CLIP) ** 2.0 * (0.25 + 0.75 * mean / _CLIP), 1e-3
    )  # This undoes the clipping.


@lean_kernel
def _masking(site: Out[Component], fit: Fit, noise: NoiseModel, cycles: float) -> float:
    """Return the power that the fitted modes leave at a frequency. It is infinite beside one."""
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
    """Return the standard deviations of a peak's frequency and of its chirp rate.

    Noise has a large share in so low a peak, so they are well above the Cramér-Rao bound.
    """
    return _TONE_ERROR * 1.4 / (
        math.sqrt(peak.height) * peak.count
    ), 0.6 * SWEEP_STEP / peak.count**2


@lean_kernel
def describe_faint(row: Out[np.record], peak: np.record, is_complex: bool) -> None:
    """Fill a `SAMPLE_MODE`. The share that the noise has in the peak's power is taken off."""
    row.window, row.kind, row.group, row.start, row.stop = (
        peak.window,
        OSCILLATION,
        0,
        0,
        peak.count,
    )
    row.frequency, row.phase, row.chirp_rate = peak.frequency, peak.phase, peak.chirp_rate
    row.frequency_std, row.chirp_rate_std = faint_errors(peak)
    row.damping, row.damping_std = peak.damping, 2 * math.pi * row.frequency_std
    own = peak.height - 1
    row.amplitude = peak.amplitude * math.sqrt(own / peak.height)
    row.snr_db = 10 * math.log10(own if is_complex else 2 * own)
    row.doublet_distance = row.instability = 0.0
