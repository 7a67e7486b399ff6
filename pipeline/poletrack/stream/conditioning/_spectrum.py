"""An estimate of the power spectrum that is robust against loud transients."""

import math

import numpy as np
import scipy

from poletrack._numba import Floats, dots, half_swing, kernel, lean_kernel

_OUTLIER = 4.0
"""The multiple of a bin's typical power above which a segment is left out of that bin's mean. The
typical power is the median over the segments divided by ln 2, which is the mean for Gaussian noise.
"""
_KEPT_POWER = 1 - _OUTLIER / np.expm1(_OUTLIER)
"""The mean of an exponential variable that is truncated at `_OUTLIER` times its mean, relative to
its full mean. Dividing by this factor removes the bias of the trimmed mean.
"""


def robust_spectrum(
    samples: np.ndarray, taper: np.ndarray, step: int
) -> tuple[np.ndarray, float, int]:
    """Estimate the power spectrum by the method of Welch (1967), but with a trimmed mean.

    Segments have the length of `taper` and start `step` samples apart. The offset and linear drift
    of real segments are removed. The FFTs use the floating-point type of `taper`.

    Return the power in numpy's order of FFT bins, the unit of amplitude, and the number of
    segments. The mean of the power is the variance of the samples, measured in that unit.
    """
    length, is_complex = len(taper), samples.dtype.kind == "c"
    count = (len(samples) - length) // step + 1
    segments = np.empty((count, length * (2 if is_complex else 1)), taper.dtype)
    unit = _cut_segments(segments, np.ascontiguousarray(samples).view(np.float64), taper, step)
    if is_complex:
        transforms = scipy.fft.fft(segments.view(np.result_type(taper, 1j)), overwrite_x=True)
    else:
        transforms = scipy.fft.rfft(segments)
    return _trimmed_mean(transforms.view(taper.dtype), taper), unit, count


@kernel
def _cut_segments(segments: np.ndarray, numbers: Floats, taper: np.ndarray, step: int) -> float:
    """Fill `segments` with scaled and tapered segments of the samples, and return their unit.

    The first segment ends at the last sample, and each further segment lies `step` samples earlier.
    Complex samples are passed as interleaved real and imaginary parts. Real segments are detrended.
    """
    size, parts = len(segments[0]), len(segments[0]) // len(taper)
    scaled, unit = _scaled(numbers, numbers[len(numbers) // 2] if parts == 1 else 0.0)
    weights, ramp = np.empty(size), np.empty(size)
    for k in range(size):
        weights[k], ramp[k] = taper[k >> (parts - 1)], 1.0
    total = dots((weights,), (ramp,))[0]
    for k in range(size):
        ramp[k] = k
    middle, sloped = dots((weights,), (ramp,))[0] / total, np.empty(size)
    for k in range(size):
        ramp[k], sloped[k] = k - middle, weights[k] * (k - middle)
    spread = dots((sloped,), (ramp,))[0]

    for j in range(len(segments)):
        segment, start = segments[j], len(scaled) - size - j * step * parts
        values = scaled[start : start + size]
        # Weighting the fit by the taper keeps a strong tone from biasing the offset and drift.
        offset, drift = dots((values,), (weights, sloped)) if parts == 1 else (0.0, 0.0)
        offset, drift = offset / total, drift / spread
        for k in range(size):
            segment[k] = (values[k] - offset - drift * ramp[k]) * weights[k]
    return unit


@kernel
def _scaled(numbers: Floats, centre: float) -> tuple[Floats, float]:
    """Return ``(numbers - centre) / unit``, and the unit, which makes the largest magnitude 2.

    Centring and scaling preserve precision when the result is converted to float32.
    """
    unit = max(half_swing(numbers, centre), 1e-300)
    scaled, factor = np.empty(len(numbers)), 2 / unit
    for k in range(len(numbers)):
        scaled[k] = (numbers[k] / 2 - centre / 2) * factor
    return scaled, unit


@kernel
def _trimmed_mean(transforms: np.ndarray, taper: np.ndarray) -> Floats:
    """Return the power in each FFT bin, as a mean over the segments that leaves out outliers.

    Each row of `transforms` is the FFT of one segment, with real and imaginary parts interleaved.
    """
    count, bins, length = len(transforms), transforms.shape[1] // 2, len(taper)
    power = np.empty((count, bins), np.float32)
    for j in range(count):
        for k in range(bins):
            power[j, k] = transforms[j, 2 * k] ** 2 + transforms[j, 2 * k + 1] ** 2
    sort_columns(power)
    spectrum, kept, energy = np.empty(length), np.empty(bins), 0.0
    for k in range(length):
        energy += taper[k] ** 2
    for k in range(bins):
        spectrum[k] = kept[k] = 0.0
    most, share = (_OUTLIER / math.log(2), _KEPT_POWER) if count > 2 else (2.0, 1.0)
    for j in range(count):
        for k in range(bins):
            is_kept = power[j, k] <= most * power[count // 2, k]
            spectrum[k] += is_kept * power[j, k]
            kept[k] += is_kept
    for k in range(bins):
        spectrum[k] /= kept[k] * share * energy
    for k in range(bins, length):
        spectrum[k] = spectrum[length - k]
    return spectrum


@lean_kernel
def sort_columns(values: np.ndarray) -> None:
    """Sort each column of `values` in place, by the merge-exchange network of Batcher (1968).

    A sorting network makes the same comparisons for any data, so it vectorises across the columns.
    """
    half = 1
    while 2 * half < len(values):
        half *= 2
    bit = half
    while bit:
        span, wanted, apart = half, 0, bit
        while apart:
            for j in range(len(values) - apart):
                if j & bit == wanted:
                    low, high = values[j], values[j + apart]
                    for k in range(len(low)):
                        a, b = low[k], high[k]
                        low[k], high[k] = a if a < b else b, b if a < b else a
            span, wanted, apart = span // 2, bit, span - bit
        bit //= 2
