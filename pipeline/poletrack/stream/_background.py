"""The smooth colour of a stream's noise, learnt from its recent past. Each window has its own level.

A trimmed mean over time keeps bursts and sweeps out of the spectrum. Running medians over frequency
then take out steady lines, and leave slopes, edges and humps. A short filter flattens most of what
remains, and a table gives the rest.
"""

import math
from functools import lru_cache

import numpy as np

from poletrack._settings import MIN_WINDOW
from poletrack.modes import MAX_ORDER, WHITE, Noise, levinson
from poletrack.stream._spectrum import mirrored, robust_spectrum

LEAST_PAST, MEMORY = 8, 64
"""Window lengths of the past that the background is learnt from: at first, and at most."""

_SEGMENT = 4
"""Segments are this many windows long, so that a line is narrow on the scale of a window's bins."""
_BROAD, _LINE = 16, 6.0
"""A line is a bin this far above the median of so many of a window's bins on either side."""
_AVERAGED = 40
"""The rest is smoothed over so many of those bins on either side, divided by the number of segments."""
_RESONANCE = 0.4
"""A hump that is too broad for a line, but as high, keeps this share of its height in decibels
above the background: it is a resonance driven by noise, whose strongest swings are modes."""
_RECENT, _DISAGREEMENT = 32, 8.0
"""Shorter and longer segments come from so many window lengths. Their spectrum is believed where it
is lower by half, and by this over the root of the values that it is made from."""
_PROBES = 24
"""The most bins on either side that a running median looks at."""
_KAISER_BETA, _MAIN_LOBE = 13.0, 4
_DYNAMIC_RANGE = 1e-11
_SMOOTHING_ORDER = 64
_ORDER_PENALTY = 5.0
"""Twice the log likelihood that each further coefficient of the smooth spectrum must gain."""
_MARGIN = 0.7
"""The variance is raised by this over the root of the number of segments, for the model's errors."""
_LOST_SAMPLE = 3.0
"""A frequency's variance rises by this many times the share of a window that the filter takes."""


def learn_background(past: np.ndarray, length: int, *, shifted: bool) -> Noise:
    """Model the noise in `past`, for windows of `length` samples.

    Noise may peak at zero frequency and at Nyquist, unless the band was `shifted`.
    """
    blocks = past[len(past) % length :].reshape(-1, length)
    if not (sounds := np.ptp(blocks.view(float), axis=1) > 0).all():  # Silence says nothing.
        past = blocks[sounds].ravel()
    if len(past) < LEAST_PAST * length:
        return WHITE
    spectrum, lines, scale, segments = _smooth_spectrum(past, length, shifted)
    if not spectrum.max() > 0:
        return WHITE
    lines |= np.roll(lines, 1) | np.roll(lines, -1)  # A line may wander by a bin.
    if not shifted:  # Peaks at zero and Nyquist may be noise.
        lines &= (np.arange(length) + _MAIN_LOBE) % (length / 2) >= 2 * _MAIN_LOBE
    covariance = np.fft.ifft(spectrum)[: min(length // 2, _SMOOTHING_ORDER) + 1]
    if past.dtype.kind != "c":
        covariance.imag = 0
    variances = _predictor(covariance)[1]
    orders = np.arange(len(variances))

    # Segments overlap by three quarters, and use their samples half as well as a plain mean would.
    deviance = (segments + 3) * length / 2 * np.log(variances) + _ORDER_PENALTY * (
        orders + (orders > 0)
    )
    order = deviance.argmin()
    if order == 0:
        return WHITE._replace(colour=np.ones(length), lines=lines)
    model = (
        variances[order]
        * covariance[0].real
        / _gain(_predictor(covariance[: order + 1])[0], spectrum)
    )
    spectrum = np.maximum(model, spectrum / (1 + 1.5 / math.sqrt(segments)))

    most = min(order, length // 8, length - MIN_WINDOW, MAX_ORDER)
    order = (np.log(variances) + _LOST_SAMPLE * orders / length)[: most + 1].argmin()
    taps = _predictor(covariance[: order + 1])[0]
    # A window's periodogram is the spectrum as its own length smears it.
    lags = np.abs(np.fft.fftfreq(len(spectrum), 1 / len(spectrum)))
    covariance = np.fft.ifft(spectrum * _gain(taps, spectrum)) * (1 - lags / (length - order)).clip(
        0
    )
    colour = np.fft.fft(covariance).real.reshape(length, _SEGMENT).mean(axis=1)
    variance = colour.mean() / (2 if past.dtype.kind == "c" else 1)
    margin = 1 + _MARGIN / math.sqrt(segments)
    colour = np.maximum(colour / colour.mean(), _DYNAMIC_RANGE)
    return Noise(taps, scale * math.sqrt(margin * variance), colour, lines)


def _smooth_spectrum(
    past: np.ndarray, length: int, shifted: bool
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """The spectrum without lines, which of a window's bins have one, and its unit and segments."""
    is_complex, size = past.dtype.kind == "c", _SEGMENT * length

    def median(power: np.ndarray, bins: float) -> np.ndarray:
        half = max(round(bins * len(power) / length), 1)
        smooth = np.sort(power[_neighbourhoods(len(power), 2 * length, half, shifted, is_complex)])
        smooth = smooth[:, smooth.shape[1] // 2]
        smooth = smooth if is_complex else mirrored(smooth, 2 * length)
        return np.stack((smooth, (smooth + np.roll(smooth, -1)) / 2), axis=1).ravel()

    power, scale, segments = robust_spectrum(past, _taper(size), size // 4)
    broad = median(power, _BROAD)
    without_lines = np.where(power > _LINE * broad, broad, power)
    smooth = median(without_lines, min(max(_AVERAGED / max(segments, 1), 1), _BROAD / _SEGMENT))
    lines = (power > _LINE * smooth).reshape(length, _SEGMENT).any(axis=1)
    if length // 8 > _BROAD:
        widest = median(smooth, length / 8) + np.finfo(float).tiny
        smooth /= np.maximum(smooth / (_LINE * widest), 1) ** _RESONANCE

    # Noise has one spectrum at every resolution. The skirts of a dense comb shrink in longer
    # segments, and those of repeated onsets in shorter ones.
    longest = min(len(past) // size, _SEGMENT) * size
    for segment, bins in ((length, 1), (longest, 2)):
        recent = past[-_RECENT * length :]
        other, unit, count = robust_spectrum(recent, _taper(segment), segment // 2)
        raw, other = other, median(other, bins)
        if segment > size:
            lines |= raw.reshape(length, -1).max(axis=1) > _LINE**2 * other[::_SEGMENT]
        other *= (unit / scale) ** 2
        from_zero = np.minimum(np.arange(size), size - np.arange(size)) * segment / size
        tolerance = 1.5 + _DISAGREEMENT / math.sqrt(count * bins * segment / length)
        is_lower = (other * tolerance < smooth) & (from_zero > _MAIN_LOBE)  # clear of the trend
        smooth = np.where(is_lower, other, smooth)
    if not shifted:  # Noise may peak at zero, but a bump beside it is a line, where medians narrow.
        reach = min(2 * _MAIN_LOBE * _SEGMENT, size // 4)
        for side in (smooth[:reach], smooth[: -reach - 1 : -1]):
            flanks = np.maximum(
                np.minimum.accumulate(side), np.minimum.accumulate(side[::-1])[::-1]
            )
            side[:] = np.minimum(side, _LINE / 2 * flanks)
    return np.maximum(smooth, _DYNAMIC_RANGE * power.max()), lines, scale, segments


def _predictor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prediction-error filter, and the relative variance that each order up to its own leaves."""
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    order = levinson(covariance, taps, variances)
    return taps[: order + 1], variances[: order + 1]


def _gain(taps: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.fft(taps, len(like))) ** 2


@lru_cache(maxsize=16)
def _taper(length: int) -> np.ndarray:
    return np.kaiser(length, _KAISER_BETA).astype(np.float32)


@lru_cache(maxsize=16)
def _neighbourhoods(
    size: int, points: int, half: int, shifted: bool, is_complex: bool
) -> np.ndarray:
    """The bins within `half` of evenly spaced `points`. They narrow at zero and Nyquist, to keep a peak."""
    centres = np.arange(points if is_complex else points // 2 + 1) * size // points
    reach = np.full(len(centres), min(half, size // 4))
    if not shifted:
        emptied = 0 if is_complex else _MAIN_LOBE - 1  # by the removal of offset and drift
        centres = np.clip(centres, emptied, size - emptied)
        from_zero = np.minimum(centres, size - centres)
        from_nyquist = np.maximum(size // 2 - from_zero, 2 * _MAIN_LOBE)
        reach = np.minimum(reach, np.minimum(from_zero - emptied, from_nyquist))
    offsets = np.rint(np.outer(reach, np.linspace(-1, 1, 2 * min(half, _PROBES) + 1)))
    return (centres[:, None] + offsets.astype(np.intp)) % size
