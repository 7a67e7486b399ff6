"""Estimate a stream's noise background from its recent samples, in the form that the solver takes.

An autoregressive model smooths the noise floor, which is the spectrum without its lines and bursts.
A short prediction-error filter, of an order up to `MAX_ORDER`, flattens most of that floor. A table
gives the *colour*, which is the shape of the noise spectrum after the filter. Each window then
measures its own noise level.
"""

import math

import numpy as np

from poletrack._numba import Floats, lean_kernel
from poletrack.core import MIN_WINDOW, Resumable, portable
from poletrack.estimate.search import MAX_ORDER, WHITE, Noise, levinson
from poletrack.stream.conditioning._floor import DYNAMIC_RANGE, RECENT, noise_floor, recent_spectrum

portable(Noise)

LEAST_PAST, MEMORY = 8, 64
"""The minimum and the maximum amount of past samples, in window lengths, from which the background
is learnt. A stream has no background for its first `LEAST_PAST` window lengths, and a change in its
noise takes up to `MEMORY` window lengths to learn.
"""

_SMOOTHING_ORDER = 64
"""The maximum order of the autoregressive model that smooths the noise floor."""
_ORDER_PENALTY = 5.0
"""The penalty for each further coefficient of the autoregressive model of the noise floor. A
coefficient is added only if it raises twice the log likelihood by this much.
"""
_RIPPLE = 1.5
"""The number of standard errors by which the measured noise floor may exceed its smooth model.
Where the floor is higher still, the excess is real and is kept in the background.
"""
_MARGIN = 0.7
"""A safety margin for the error of the estimated noise variance. The variance is multiplied by
``1 + _MARGIN / sqrt(segments)``, where `segments` is the number of averaged spectra.
"""
_LOST_SAMPLE = 3.0
"""The cost of the samples that the noise filter uses up, when its order is chosen. Losing a small
fraction of a window raises the variance of a frequency estimate by this many times that fraction,
because the variance goes as 1/N^3.
"""
_CALM, _CYCLE = 3, 4
"""The rule for skipping updates of the background, which saves time in stationary noise. Skipping
starts once the spectrum is unchanged at `_CALM` updates in a row, which covers 128 window lengths.
From then on, only one update in `_CYCLE` is made, until the spectrum changes.
"""
_CHANGE = 4.5
"""The number of standard deviations by which two spectra must differ, in any one band, for the
noise to count as changed.
"""
_TAPERED = 2.3
"""The number of neighbouring bins of a tapered spectrum that amount to one independent value."""


class Steadiness(Resumable):
    """Decide when an update of the noise background can be skipped, because nothing has changed.

    Updates may be skipped once the spectrum has stayed the same for longer than the background's
    memory. Each new spectrum is compared with the first spectrum of the unchanged period, so that a
    slow drift accumulates until it is detected.
    """

    _STATE = ("_power", "_unit", "_calm")

    def __init__(self) -> None:
        self._power, self._unit, self._calm = np.empty(0), 1.0, 0

    def may_skip(self, past: np.ndarray, length: int) -> bool:
        """Say whether the background update that is due may be skipped. Call this at every update.

        `past` holds the recent samples, and `length` is the number of samples in a window.
        """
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
    """Say whether two power spectra agree within their errors, in all bands of 1, 2, 4, ... bins.

    Each spectrum is an average of about 2 * `RECENT` segments. `ratio_of_units` is the amplitude
    unit of `power` divided by that of `other`.
    """
    width = 1
    # The widest band is half of the spectrum, because a real signal's two halves are equal.
    while width < len(power):
        # The standard deviation of a trimmed mean is 1.35 times that of a plain mean.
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
    """Return a model of the noise in the samples `past`, for windows of `length` samples.

    `shifted` says whether the band filter has shifted the samples in frequency. If it has not, a
    peak at zero frequency or at Nyquist may be noise, and is not removed as a line. Return `WHITE`
    if there are too few samples, apart from digital silence, to learn from.
    """
    blocks = past[len(past) % length :].reshape(-1, length)
    if not (sounds := (blocks != blocks[:, :1]).any(axis=1)).all():  # Leave out digital silence.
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

    # The tapered segments are worth half as many samples as an untapered estimate would be.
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
        # The offset of a random walk grows without bound, so make the filter's gain at zero
        # frequency exactly 0.
        taps[1] -= taps.sum()
    colour = _as_seen(power * _gain(taps, power), length - order).reshape(length, -1).mean(axis=1)
    variance = (1 + _MARGIN * scatter) * colour.mean() / (2 if past.dtype.kind == "c" else 1)
    colour = np.maximum(colour / colour.mean(), DYNAMIC_RANGE)
    return Noise(taps, floor.unit * math.sqrt(variance), colour, floor.lines)


def _as_seen(power: np.ndarray, count: int) -> np.ndarray:
    """Return the expected periodogram of `count` samples of noise with the spectrum `power`.

    This is the spectrum smeared by the leakage of a rectangular window of that length.
    """
    covariance = np.fft.rfft(power)
    covariance *= np.maximum(1 - np.arange(len(covariance)) / count, 0)
    return np.fft.irfft(covariance, len(power))


def _predictor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prediction-error filter for an autocovariance, by the Levinson recursion.

    Also return the prediction error's variance at each order, relative to the signal's variance.
    """
    taps, variances = np.empty_like(covariance), np.empty(len(covariance))
    order = levinson(covariance, taps, variances)
    return taps[: order + 1], variances[: order + 1]


def _gain(taps: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.fft(taps, len(like))) ** 2
