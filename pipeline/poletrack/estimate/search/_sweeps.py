"""Compute periodograms of a fit's residual at several chirp rates, in units of the noise power.

A line whose frequency sweeps is broad in a plain periodogram. It becomes sharp once the residual is
multiplied by a chirp of the opposite rate. A bin's *height* is its power divided by the mean noise
power at that frequency. So the heights of noise have an exponential distribution, and a height is
the log likelihood ratio for a line in that bin.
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
"""The spacing of the chirp rates that are tried, in FFT bins swept per window. A line whose rate is
midway between two of them loses 15% of its peak power."""
SWEEP_HANDICAP = 2.5
"""The amount, in units of the noise power, by which dechirping must raise a peak for the peak to
count as a chirp. Few lines sweep, and every extra chirp rate gives noise another chance to peak."""

_UNSTEADY = 3.0
"""The threshold, in standard deviations of Bartlett's statistic, above which the segments of a
window count as having different noise levels."""
_MOST_OVERSTATED = 2.0
"""The maximum factor by which the stream's usual noise variance may raise a window's own estimate.
The window's estimate is too low when the noise model overstates part of the spectrum, because
whitening then leaves a notch there."""
_NEIGHBOURS = 12
"""The number of FFT bins on each side of a peak in which the local noise level is measured."""
_CLIP = 3.0
"""The cap on a bin's power, in units of the noise power, when the local noise level is measured. It
keeps a neighbouring line from raising that level and hiding a peak."""
_QUIETEST, _LOUDER_SIDE = 0.7, 0.5
"""Limits on the local noise level, which is measured on each side of a peak relative to the noise
model. Neither side is taken to be below `_QUIETEST`. The mean of the two sides is used, but never
less than the louder side minus `_LOUDER_SIDE`."""


@lean_kernel
def take_sweeps(sweeps: Out[Sweeps], spectrum: Spectrum, fit: Fit, noise: NoiseModel) -> None:
    """Compute the residual's FFT at each chirp rate, and each bin's power relative to the noise."""
    size = padded_size(fit.count)
    sweeps.size_of_fft, sweeps.is_complex = size, fit.is_complex
    sweeps.bins, sweeps.a_bin = size if fit.is_complex else size // 2, size / fit.count
    sweeps.delay = cmath.exp(1j * math.pi * (fit.count - 1) / size)
    _even_out(sweeps, fit, noise)
    _transform(sweeps, spectrum, fit.count)
    _find_heights(sweeps, noise)


@lean_kernel
def _even_out(sweeps: Out[Sweeps], fit: Fit, noise: NoiseModel) -> None:
    """Copy the residual to ``sweeps.even``, and equalise its segments' levels if they differ.

    Without that, a loud segment such as a click would produce the same broad peaks in every window
    that contains it. The levels are compared by the test of Bartlett (1937) for equal variances.
    This also sets ``sweeps.mean_power``, the mean noise power in a bin.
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
    """Dechirp the equalised residual at each rate, and write the FFTs to ``sweeps.transforms``.

    A real series needs only the rising rates, because falling chirps appear at negative
    frequencies.
    """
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
    """Write each bin's largest power over all chirp rates, relative to the noise, to `highest`.

    The penalty `SWEEP_HANDICAP` is first subtracted at every rate but 0, to favour steady tones.
    Also write the cumulative sums over the bins of the relative powers at rate 0, each capped at
    `_CLIP`, to `sums`, from which the local noise level is estimated.
    """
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
    """Return the relative noise variance at bin k of an FFT of the given size."""
    return noise.colour[int((k + 0.5) * (noise.table_size / size))] if noise.is_coloured else 1.0


@lean_kernel
def transformed(sweeps: Sweeps, sweep: int, k: int) -> complex:
    """Return bin k of the residual's FFT, after dechirping at the rate ``sweep * SWEEP_STEP``."""
    last = sweeps.size_of_fft - 1
    if sweeps.is_complex or sweep >= 0:
        return get(sweeps.transforms[SWEEPS + sweep].planes, k & last)
    return get(sweeps.transforms[SWEEPS - sweep].planes, ~k & last).conjugate()


@lean_kernel
def local_excess(sweeps: Sweeps, k: int) -> float:
    """Return the ratio of the measured noise power around bin k to the power in the noise model.

    The model's errors are the same in every window and would add up along a track, whereas the
    errors of this local estimate average out. If the two sides of the bin differ greatly, as at the
    edge of a noise band or on the skirt of a line, the louder side decides.
    """
    bins, sums = sweeps.bins, sweeps.sums
    own, width = int(sweeps.a_bin), int(_NEIGHBOURS * sweeps.a_bin)
    low, high = max(k - own, 0), min(k + 1 + own, bins)
    first, stop, share = max(low - width, 0), min(high + width, bins), 1 / width
    before = max(1 + (sums[low] - sums[first] - (low - first)) * share, _QUIETEST)
    after = max(1 + (sums[stop] - sums[high] - (stop - high)) * share, _QUIETEST)
    mean = max((before + after) / 2, max(before, after) - _LOUDER_SIDE)
    # Noise of mean power m has the clipped mean m (1 - exp(-clip / m)). The next lines
    # approximately invert that relation.
    clipped = mean * (1 / _CLIP)
    return mean / max(1 - clipped * clipped * (0.25 + 0.75 * clipped), 1e-3)
