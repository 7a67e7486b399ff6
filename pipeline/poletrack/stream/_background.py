"""The smooth noise background of a stream, learnt from its recent past.

A trimmed mean over time keeps bursts and sweeps out of the spectrum. Running medians over
frequency then take out steady lines, and leave slopes, edges and humps. What remains is
handed to the solver as an autoregressive model.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from poletrack._jit import kernel
from poletrack.modes import Noise
from poletrack.stream._spectrum import mirrored, robust_spectrum

MEMORY = 64
"""Window lengths of the past that the background is learnt from."""

_SEGMENT = 4
"""Segments are this many windows long, so that a line is narrow on the scale of a window's bins."""
_BROAD, _LINE = 16, 6.0
"""A line is a bin this far above the median of so many of a window's bins on either side."""
_AVERAGED = 160
"""The rest is smoothed over so many bins on either side, divided by the number of segments."""
_RESONANCE = 0.4
"""A hump that is too broad for a line, but as high, keeps this share of its height in decibels
above the background: it is a resonance driven by noise, whose strongest swings are modes."""
_ONSETS = 3.0
_PROBES = 24
"""The most bins on either side that a running median looks at."""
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
    is_complex = past.dtype.kind == "c"
    median = partial(_running_median, shifted=shifted, is_complex=is_complex)
    broad = median(power, _BROAD * windows)
    without_lines = np.where(power > _LINE * broad, broad, power)
    smooth = median(without_lines, min(max(_AVERAGED // segments, _MAIN_LOBE), _BROAD))
    if segment // 8 > _BROAD * windows:
        widest = median(smooth, segment // 8) + np.finfo(float).tiny
        smooth /= np.maximum(smooth / (_LINE * widest), 1) ** _RESONANCE
    smooth /= (1 - 1 / (9 * max(0.75 * segments, 1))) ** 3  # the median of a mean of exponentials
    if windows == _SEGMENT:
        smooth = _without_onsets(smooth, past, length)
    if not smooth.max() > 0:
        return Background(np.empty(0, np.complex128), 0.0)

    parts = 2 if is_complex else 1
    smooth = np.maximum(smooth, _DYNAMIC_RANGE * smooth.max())
    covariance = np.fft.ifft(smooth)
    if parts == 1:
        covariance.imag = 0
    reflections, variances = _levinson(covariance[: min(length // 2, segment // 4, _MAX_ORDER) + 1])
    # The taper and the median use the samples about half as well as a plain average would.
    deviance = len(past) / 2 * np.log(variances) + _ORDER_PRICE * np.arange(len(variances))
    deviance[0] -= _ORDER_PRICE  # white noise is the cheapest to solve in, so it gets the doubt
    order = deviance.argmin()
    unfitted = _unfitted(smooth / variances[order], reflections[:order])
    margin = max(1 + _MARGIN / segments, min(unfitted / (1 + 1.5 / math.sqrt(segments)), 2.0))
    level = scale * math.sqrt(margin * variances[order] / parts)
    return Background(reflections[:order], level)


def _without_onsets(spectrum: np.ndarray, past: np.ndarray, length: int) -> np.ndarray:
    """Lower the spectrum to that of short segments, wherever it is far above it.

    Repeated blows put an onset into every long segment, and its skirts would pass for noise.
    """
    short = robust_spectrum(past, _taper(length), length // 2)[0]
    bins = np.arange(len(spectrum)) / _SEGMENT
    short = np.interp(bins, np.arange(length), short, period=length)
    is_clear = np.minimum(bins, length - bins) > _MAIN_LOBE  # of the trend, which was removed
    return np.where(is_clear & (spectrum > _ONSETS * short), short, spectrum)


def _unfitted(spectrum: np.ndarray, reflections: np.ndarray) -> float:
    """How far the spectrum's highest ripples stand above a model with unit innovations."""
    filters = Noise.from_reflections(reflections, 1.0).filters
    response = np.fft.fft(filters[0, -1] + 1j * filters[1, -1], len(spectrum))
    return np.sort(spectrum * np.abs(response) ** 2)[-len(spectrum) // 50]


@lru_cache(maxsize=16)
def _taper(length: int) -> np.ndarray:
    return np.kaiser(length, _KAISER_BETA)


def _running_median(power: np.ndarray, half: int, shifted: bool, is_complex: bool) -> np.ndarray:
    """The median of `half` bins either side. It narrows at zero and Nyquist, to keep a peak."""
    size = len(power)
    centres = np.arange(size if is_complex else size // 2 + 1)
    reach = np.full(len(centres), min(half, size // 4))
    if not shifted:
        emptied = 0 if is_complex else _MAIN_LOBE - 1  # by the removal of offset and drift
        centres = np.clip(centres, emptied, size - emptied)
        from_zero = np.minimum(centres, size - centres)
        from_nyquist = np.maximum(size // 2 - from_zero, 2 * _MAIN_LOBE)
        reach = np.minimum(reach, np.minimum(from_zero - emptied, from_nyquist))
    probes = min(half, _PROBES)
    offsets = np.rint(np.outer(reach, np.linspace(-1, 1, 2 * probes + 1))).astype(np.intp)
    median = np.sort(power.take(centres[:, None] + offsets, mode="wrap"))[:, probes]
    return median if is_complex else mirrored(median, size)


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
