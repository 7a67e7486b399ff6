"""The smooth noise background of a stream, learnt from its recent past.

A trimmed mean over time keeps bursts and sweeps out of the spectrum. A running median over
frequency then takes out steady lines, and leaves slopes and edges as they are. What remains is
handed to the solver as an autoregressive model.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from poletrack._jit import kernel
from poletrack.stream._spectrum import robust_spectrum

MEMORY = 64
"""Window lengths of the past that the background is learnt from."""

_SEGMENT = 4
"""Segments are this many windows long, so that a line is narrow on the scale of a window's bins."""
_SMOOTHING = 16
"""Bins of a window on either side of the running median. A wider hump is noise, not a mode."""
_PROBES = 24
"""The bins on either side that it looks at."""
_KAISER_BETA, _MAIN_LOBE = 13.0, 4
_DYNAMIC_RANGE = 1e-11
_MAX_ORDER = 64
_MARGIN = 2.0
"""The variance is raised by this over the number of segments, for the errors of a young model."""
_ORDER_PRICE = 5.0
"""Twice the log likelihood that each further coefficient must gain."""


@dataclass(frozen=True)
class Background:
    """An autoregressive model: its reflection coefficients, and the size of its innovations."""

    reflections: np.ndarray
    level: float
    """Standard deviation of the real part of an innovation."""


def learn_background(past: np.ndarray, length: int, *, shifted: bool) -> Background:
    """Model the noise in `past`, for windows of `length` samples.

    Noise may peak at zero frequency and at Nyquist, unless the band was `shifted`.
    """
    windows = min(max(len(past) // (2 * length), 1), _SEGMENT)
    segment = windows * length
    power, scale, segments = robust_spectrum(past, _taper(segment), segment // 4)
    smooth = _running_median(power, _SMOOTHING * windows, shifted, past.dtype.kind == "c")
    smooth /= (1 - 1 / (9 * max(0.75 * segments, 1))) ** 3  # the median of a mean of exponentials
    if not smooth.max() > 0:
        return Background(np.empty(0, np.complex128), 0.0)

    parts = 2 if past.dtype.kind == "c" else 1
    covariance = np.fft.ifft(np.maximum(smooth, _DYNAMIC_RANGE * smooth.max()))
    if parts == 1:
        covariance.imag = 0
    reflections, variances = _levinson(covariance[: min(length // 2, segment // 4, _MAX_ORDER) + 1])
    # The taper and the median use the samples about half as well as a plain average would.
    deviance = len(past) / 2 * np.log(variances) + _ORDER_PRICE * np.arange(len(variances))
    order = deviance.argmin()
    margin = 1 + _MARGIN / segments
    level = scale * math.sqrt(margin * variances[order] / parts)
    return Background(reflections[:order], level)


@lru_cache(maxsize=16)
def _taper(length: int) -> np.ndarray:
    return np.kaiser(length, _KAISER_BETA)


def _running_median(power: np.ndarray, half: int, shifted: bool, is_complex: bool) -> np.ndarray:
    """The median of `half` bins either side. It narrows towards zero and Nyquist, to keep a peak."""
    size = len(power)
    centres = np.arange(size if is_complex else size // 2 + 1)
    reach = np.full(len(centres), min(half, size // 4))
    if not shifted:
        emptied = 0 if is_complex else _MAIN_LOBE - 1  # by the removal of offset and drift
        centres = np.clip(centres, emptied, size - emptied)
        from_zero = np.minimum(centres, size - centres)
        from_nyquist = np.maximum(size // 2 - from_zero, 2 * _MAIN_LOBE)
        reach = np.minimum(reach, np.minimum(from_zero - emptied, from_nyquist))
    offsets = np.rint(np.outer(reach, np.linspace(-1, 1, 2 * _PROBES + 1))).astype(np.intp)
    median = np.sort(power.take(centres[:, None] + offsets, mode="wrap"))[:, _PROBES]
    return median if is_complex else np.concatenate((median, median[(size - 1) // 2 : 0 : -1]))


@kernel
def _levinson(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reflection coefficients, and the prediction error's variance at each order."""
    most = len(covariance) - 1
    reflections, variances = np.zeros(most, np.complex128), np.empty(most + 1)
    taps = np.zeros(most + 1, np.complex128)
    taps[0], variances[0] = 1, covariance[0].real
    for m in range(1, most + 1):
        mismatch = 0j
        for j in range(m):
            mismatch += taps[j] * covariance[m - j]
        reflection = reflections[m - 1] = -mismatch / variances[m - 1]
        if not abs(reflection) < 1:
            return reflections[: m - 1], variances[:m]
        before = taps.copy()
        for j in range(m + 1):
            taps[j] += reflection * before[m - j].conjugate()
        variances[m] = variances[m - 1] * (1 - abs(reflection) ** 2)
    return reflections, variances
