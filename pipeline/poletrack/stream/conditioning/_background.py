"""What a stream's recent past says of its noise, in the form that the solver takes.

A short filter flattens most of the noise floor, and a table gives the colour that is left. Each
window then measures its own level.
"""

import math

import numpy as np

from poletrack._numba import Floats, lean_kernel
from poletrack.core import MIN_WINDOW, Resumable, portable
from poletrack.estimate.search import MAX_ORDER, WHITE, Noise, levinson
from poletrack.stream.conditioning._floor import DYNAMIC_RANGE, RECENT, noise_floor, recent_spectrum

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
_CALM, _CYCLE = 3, 4
"""Steps for which the noise must not have changed before one is skipped. Of so many steps from then
on, one still learns."""
_CHANGE = 4.5
"""The standard deviations by which two spectra differ in some band, if the noise has changed."""
_TAPERED = 2.3
"""The neighbouring bins of a tapered spectrum that count as one."""


class Steadiness(Resumable):
    """Say when learning the background again would only repeat it.

    That is so if the spectrum has stayed the same for longer than the background remembers. It is
    compared with the first of that calm, so that a slow drift adds up until it shows.
    """

    _STATE = ("_power", "_unit", "_calm")

    def __init__(self) -> None:
        self._power, self._unit, self._calm = np.empty(0), 1.0, 0

    def may_skip(self, past: np.ndarray, length: int) -> bool:
        """Call this each time that learning from `past` is due."""
        if len(past) < RECENT * length:
            return False
        power, unit = recent_spectrum(past, length)
        if len(self._power) and _are_alike(power, self._power, unit / self._unit):
            self._calm += 1
        else:
            self._power, self._unit, self._calm = power, unit, 0
        return self._calm >= _CALM and (self._calm - _CALM + 1) % _CYCLE > 0


@lean_kernel
def _are_alike(power: Floats, other: Floats, ratio_of_units: float) -> bool:
    """Compare two spectra of twice `RECENT` segments in bands of 1, 2, 4, ... bins."""
    width = 1
    while width < len(power):  # A real signal's two halves are the same, so they are not joined.
        # A trimmed mean scatters a third more than a plain one.
        most = math.exp(_CHANGE * 1.35 * math.sqrt(min(_TAPERED / width, 1.0) / RECENT))
        for start in range(0, len(power) - width + 1, width):
            up = down = 0.0
            for k in range(start, start + width):
                ratio = (power[k] + DYNAMIC_RANGE) / (other[k] + DYNAMIC_RANGE) * ratio_of_units**2
                up, down = up + ratio, down + 1 / ratio
            if not (down / most**2 < up < down * most**2 and up + down < 2 * width * most):
                return False
        width *= 2
    return True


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
    covariance = np.fft.ihfft(floor.power)[: min(length // 2, _SMOOTHING_ORDER) + 1]
    if past.dtype.kind != "c":
        covariance.imag = 0
    variances = _predictor(covariance)[1]
    orders = np.arange(len(variances))

    # The segments use their samples half as well as a plain mean would.
    penalties = _ORDER_PENALTY * (orders + (orders > 0))
    smooth_order = (floor.steadiness * len(past) / 2 * np.log(variances) + penalties).argmin()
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
    covariance = np.fft.rfft(power)
    covariance *= np.maximum(1 - np.arange(len(covariance)) / count, 0)
    return np.fft.irfft(covariance, len(power))


def _predictor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prediction-error filter, and the relative variance that each order leaves."""
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    order = levinson(covariance, taps, variances)
    return taps[: order + 1], variances[: order + 1]


def _gain(taps: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.fft(taps, len(like))) ** 2
