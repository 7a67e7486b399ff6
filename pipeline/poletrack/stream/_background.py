"""What a stream's recent past says of its noise, in the form that the solver takes.

A short filter flattens most of the noise floor, and a table gives the colour that is left. Each
window then measures its own level.
"""

import math

import numpy as np

from poletrack._limits import MIN_WINDOW
from poletrack._snapshot import portable
from poletrack.modes import MAX_ORDER, WHITE, Noise, levinson
from poletrack.stream._floor import DYNAMIC_RANGE, noise_floor

portable(Noise)

LEAST_PAST, MEMORY = 8, 64
"""Window lengths of the past that the background is learnt from: at first, and at most."""

_SMOOTHING_ORDER = 64
"""The highest order of the autoregressive spectrum that smooths the floor."""
_ORDER_PENALTY = 5.0
"""Twice the log likelihood that each further coefficient of the smooth spectrum must gain."""
_RIPPLE = 1.5
"""A ripple of the floor is kept if it passes that spectrum by this many times its scatter."""
_MARGIN = 0.7
"""The variance is raised by this over the root of the number of segments, for its own error."""
_LOST_SAMPLE = 3.0
"""A frequency's variance rises by this many times the share of a window that the filter takes."""


def learn_background(past: np.ndarray, length: int, *, shifted: bool) -> Noise:
    """Model the noise in `past`, for windows of `length` samples.

    Noise may peak at zero frequency and at Nyquist, unless the band was `shifted`.
    """
    blocks = past[len(past) % length :].reshape(-1, length)
    if not (sounds := (blocks != blocks[:, :1]).any(axis=1)).all():  # Silence says nothing.
        past = blocks[sounds].ravel()
    if len(past) < LEAST_PAST * length:
        return WHITE
    floor = noise_floor(past, length, shifted=shifted)
    if not floor.power.max() > 0:
        return WHITE
    covariance = np.fft.ifft(floor.power)[: min(length // 2, _SMOOTHING_ORDER) + 1]
    if past.dtype.kind != "c":
        covariance.imag = 0
    variances = _predictor(covariance)[1]
    orders = np.arange(len(variances))

    # The segments use their samples half as well as a plain mean would.
    penalties = _ORDER_PENALTY * (orders + (orders > 0))
    smooth_order = (len(past) / 2 * np.log(variances) + penalties).argmin()
    if smooth_order == 0:
        return WHITE._replace(colour=np.ones(length), lines=floor.lines)
    model = covariance[0].real * variances[smooth_order]
    model /= _gain(_predictor(covariance[: smooth_order + 1])[0], floor.power)
    scatter = 1 / math.sqrt(floor.segments)
    power = np.maximum(model, floor.power / (1 + _RIPPLE * scatter))

    most = min(smooth_order, length // 8, length - MIN_WINDOW, MAX_ORDER)
    order = (np.log(variances) + _LOST_SAMPLE * orders / length)[: most + 1].argmin()
    taps = _predictor(covariance[: order + 1])[0]
    at_zero, beside = np.abs(np.fft.fft(taps, length)[:2])
    if past.dtype.kind == "c" and at_zero < beside / 2 and not floor.lines[0]:
        taps[1] -= taps.sum()  # A random walk strays without bound, so none of its offset may pass.
    colour = _as_seen(power * _gain(taps, power), length - order).reshape(length, -1).mean(axis=1)
    variance = (1 + _MARGIN * scatter) * colour.mean() / (2 if past.dtype.kind == "c" else 1)
    colour = np.maximum(colour / colour.mean(), DYNAMIC_RANGE)
    return Noise(taps, floor.unit * math.sqrt(variance), colour, floor.lines)


def _as_seen(power: np.ndarray, count: int) -> np.ndarray:
    """The mean periodogram of `count` samples, which smears their spectrum."""
    lags = np.abs(np.fft.fftfreq(len(power), 1 / len(power)))
    return np.fft.fft(np.fft.ifft(power) * (1 - lags / count).clip(0)).real


def _predictor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prediction-error filter, and the relative variance that each order leaves."""
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    order = levinson(covariance, taps, variances)
    return taps[: order + 1], variances[: order + 1]


def _gain(taps: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.fft(taps, len(like))) ** 2
