"""The periodograms of a fit's residual under several sweeps, in units of the noise.

A line that sweeps is broad in a plain periodogram. It is sharp in that of the residual times the
opposite sweep. A bin's *height* is its power over the mean power of the noise there. So the heights
of noise have an exponential distribution, and a height is the log likelihood ratio of a line.
"""

import cmath
import math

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
from poletrack.estimate.search._fft import fft, padded_size
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Spectrum, Sweeps
from poletrack.estimate.search._tuning import STRETCHES, SWEEPS

SWEEP_STEP = 3.5
"""The bins a window between the sweeps that are tried. A line midway loses 15% of its height."""
SWEEP_HANDICAP = 2.5
"""A sweep must raise a peak by so much, since few lines sweep and noise would fit any of them."""

_UNSTEADY = 3.0
"""The standard deviations by which the levels of a window's stretches differ, if it is unsteady."""
_MOST_OVERSTATED = 2.0
"""A background that overstates part of the spectrum leaves a notch there, which lowers the window's
own variance. The usual variance is believed up to so many times that."""
_NEIGHBOURS = 12
"""The bins on either side of a peak in which the level of the noise is measured."""
_CLIP = 3.0
"""The most that a bin counts for in that, so that another line does not hide this one."""
_QUIETEST, _LOUDER_SIDE = 0.7, 0.5
"""The least that a side counts for, and the excess from which the louder side counts alone."""


@lean_kernel
def take_sweeps(sweeps: Out[Sweeps], spectrum: Spectrum, fit: Fit, noise: NoiseModel) -> None:
    """Transform the residual under each sweep, and write the heights."""
    size = padded_size(fit.count)
    sweeps.size_of_fft, sweeps.is_complex = size, fit.is_complex
    sweeps.bins, sweeps.a_bin = size if fit.is_complex else size // 2, size / fit.count
    sweeps.delay = cmath.exp(1j * math.pi * (fit.count - 1) / size)
    _even_out(sweeps, fit, noise)
    _transform(sweeps, spectrum, fit.count)
    _find_heights(sweeps, noise)


@lean_kernel
def _even_out(sweeps: Out[Sweeps], fit: Fit, noise: NoiseModel) -> None:
    """Copy the residual. If its level changes, as at a click, bring all stretches to one level.

    Otherwise the loudest stretch would make the same broad peaks in every window that holds it.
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
        mean += powers[j] / stretches
        mean_logarithm += math.log(powers[j]) / stretches
    # Bartlett's statistic has a chi-squared distribution if the level is steady.
    bartlett = parts * count * (math.log(mean) - mean_logarithm)
    is_steady = bartlett < stretches + _UNSTEADY * math.sqrt(2 * stretches)

    sweeps.weight = 0.0
    for j in range(stretches):
        weight = 1.0 if is_steady else math.sqrt(mean / powers[j])
        start, stop = j * length, min((j + 1) * length, count)
        sweeps.weight += weight * (stop - start)
        for k in range(start, stop, WIDTH):
            store(sweeps.even.planes, k, multiply(load(source, k), complex(weight)))
    variance = mean * count / max(fit.dof, 1)
    if is_steady:
        variance = min(max(noise.usual, variance), _MOST_OVERSTATED * variance)
    sweeps.mean_power = variance * parts * count


@lean_kernel
def _transform(sweeps: Out[Sweeps], spectrum: Spectrum, count: int) -> None:
    """A real series needs only the rising sweeps: the falling ones show at negative frequencies."""
    turns, swept = sweeps.turn.planes, sweeps.swept.planes
    if sweeps.turn.count != count:
        sweeps.turn.count = count
        for k in range(0, count, WIDTH):
            t = ramp((k + 0.5) / count - 0.5, 1 / count)
            store(turns, k, exponential(multiply(multiply(t, t), -1j * math.pi * SWEEP_STEP)))
    for falls in range(2 if sweeps.is_complex else 1):
        source = sweeps.even.planes
        for number in range(falls, SWEEPS + 1):
            if number:
                for k in range(0, count, WIDTH):
                    turn = times_parts(load(turns, k), 1 - 1j if falls else 1 + 1j)
                    store(swept, k, multiply(load(source, k), turn))
                source = swept
            out = sweeps.transforms[SWEEPS + (-number if falls else number)].planes
            fft(source, 0, count, sweeps.size_of_fft, WIDTH, spectrum.roots[:], out[:])


@lean_kernel
def _find_heights(sweeps: Out[Sweeps], noise: NoiseModel) -> None:
    """Write each bin's greatest height less its handicap, and the sums of the plain heights."""
    size, bins, highest = sweeps.size_of_fft, sweeps.bins, sweeps.highest
    for k in range(size):
        highest[k] = 0.0
    for number in range(0 if sweeps.is_complex else SWEEPS, 2 * SWEEPS + 1):
        planes = sweeps.transforms[number].planes
        real, imag = planes[0], planes[1]
        for k in range(size if number != SWEEPS else 0):
            power = real[k] * real[k] + imag[k] * imag[k]
            highest[k] = power if power > highest[k] else highest[k]
    total, unit, steady = 0.0, 1 / sweeps.mean_power, sweeps.transforms[SWEEPS].planes
    sweeps.sums[0] = 0.0
    for k in range(bins):
        swept = highest[k] if sweeps.is_complex else max(highest[k], highest[size - 1 - k])
        scale = unit / colour_at(noise, k, size) if noise.is_coloured else unit
        height = squared_modulus(get(steady, k)) * scale
        highest[k] = max(height, swept * scale - SWEEP_HANDICAP)
        total += min(height, _CLIP)
        sweeps.sums[k + 1] = total


@lean_kernel
def colour_at(noise: NoiseModel, k: int, size: int) -> float:
    return noise.colour[int((k + 0.5) * (noise.table_size / size))] if noise.is_coloured else 1.0


@lean_kernel
def transformed(sweeps: Sweeps, sweep: int, k: int) -> complex:
    """Return bin k of the transform under so many steps of sweep."""
    last = sweeps.size_of_fft - 1
    if sweeps.is_complex or sweep >= 0:
        return get(sweeps.transforms[SWEEPS + sweep].planes, k & last)
    return get(sweeps.transforms[SWEEPS - sweep].planes, ~k & last).conjugate()


@lean_kernel
def local_excess(sweeps: Sweeps, k: int) -> float:
    """Return the factor by which the noise round bin k is louder than its model.

    The errors of the model would add up along a track, but those of this estimate cancel. At an
    edge of the noise, or on the skirt of a line, the louder side counts.
    """
    bins, sums = sweeps.bins, sweeps.sums
    own, width = int(sweeps.a_bin), int(_NEIGHBOURS * sweeps.a_bin)
    low, high = max(k - own, 0), min(k + 1 + own, bins)
    first, stop, share = max(low - width, 0), min(high + width, bins), 1 / width
    before = max(1 + (sums[low] - sums[first] - (low - first)) * share, _QUIETEST)
    after = max(1 + (sums[stop] - sums[high] - (stop - high)) * share, _QUIETEST)
    mean = max((before + after) / 2, max(before, after) - _LOUDER_SIDE)
    # A level m has the clipped mean m (1 - exp(-clip / m)). This is close to the inverse of that.
    clipped = mean * (1 / _CLIP)
    return mean / max(1 - clipped * clipped * (0.25 + 0.75 * clipped), 1e-3)
