"""A power spectrum that loud, passing events do not disturb."""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

_OUTLIER = 4.0
"""A segment is left out of a bin in which it has this many times the typical power."""
_KEPT_POWER = 1 - _OUTLIER / np.expm1(_OUTLIER)
"""The mean of an exponential variable below that cut, as a share of its whole mean."""


def robust_spectrum(
    samples: np.ndarray, taper: np.ndarray, step: int
) -> tuple[np.ndarray, float, int]:
    """Welch's method with a trimmed mean, with real segments freed of offset and drift.

    Returns the power in numpy's order of FFT bins (its mean is the variance), the unit in which
    amplitudes were measured for it, and the number of segments. The taper sets the precision.
    """
    length = len(taper)
    scale = float(np.abs(samples).max()) or 1.0
    is_complex = samples.dtype.kind == "c"
    scaled = samples / scale
    if taper.dtype == np.float32:  # Single precision has no digits to spare for an offset.
        scaled -= 0 if is_complex else scaled.mean()
        swing = float(np.abs(scaled).max()) or 1.0
        scaled = (scaled / swing).astype(np.complex64 if is_complex else np.float32)
        scale *= swing
    segments = sliding_window_view(scaled, length)[::-step] * taper
    if not is_complex:
        # A tapered fit of the trend keeps a strong tone's own mean from leaking into it.
        ramp = np.arange(length) - np.average(np.arange(length), weights=taper)
        for trend in (np.ones_like(taper), ramp.astype(taper.dtype)):
            weight = np.einsum("sk,k", segments, trend) / (taper * trend**2).sum()
            segments -= np.multiply.outer(weight, taper * trend)

    transform = (scipy.fft.fft if is_complex else scipy.fft.rfft)(segments)
    power = np.square(np.abs(transform))
    if len(power) < 3:
        spectrum = power.mean(axis=0, dtype=float)
    else:
        typical = np.sort(power.T)[:, len(power) // 2] / math.log(2)
        kept = power <= _OUTLIER * typical
        spectrum = np.einsum("sk,sk->k", power, kept) / (kept.sum(axis=0) * _KEPT_POWER)
    spectrum = spectrum / float((taper**2).sum())
    return spectrum if is_complex else mirrored(spectrum, length), scale, len(power)


def mirrored(half: np.ndarray, length: int) -> np.ndarray:
    """All `length` bins of a real signal's power, from those up to Nyquist."""
    return np.concatenate((half, half[(length - 1) // 2 : 0 : -1]))
