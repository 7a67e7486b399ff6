"""Coloured noise as an autoregressive process, and the filter that whitens it inside a window.

A window is held as one real vector: its samples, or their real parts and then their imaginary
parts. Whitening is a lower triangular band matrix W. Row k predicts sample k from the min(k, p)
before it, so no sample is spent on starting the filter.
"""

from dataclasses import dataclass

import numpy as np

from poletrack._jit import kernel
from poletrack._simd import dots


@dataclass(frozen=True)
class Noise:
    """What is known about the noise in a window."""

    filters: np.ndarray
    """Shape (2, p + 1, p + 1): real and imaginary taps of the prediction-error filters."""
    level: float
    """Standard deviation of each whitened real number; 0 where it is unknown."""

    @classmethod
    def from_reflections(cls, reflections: np.ndarray, level: float) -> "Noise":
        return cls(_prediction_filters(reflections), level) if len(reflections) else WHITE

    def for_window(self, count: int) -> "Noise":
        """The same noise, without the filters that are longer than `count` samples."""
        if self.filters.shape[1] <= count:
            return self
        return Noise(self.filters[:, :count, :count].copy(), self.level)

    @property
    def log_determinant(self) -> float:
        """Of the covariance of a window, in units of the whitened variance."""
        return float(-2 * np.log(self.filters[0, :, 0]).sum())


WHITE = Noise(np.array([[[1.0]], [[0.0]]]), 0.0)


@kernel
def _prediction_filters(reflections: np.ndarray) -> np.ndarray:
    """Levinson's step-up, with each order scaled to give the variance of the last."""
    order = len(reflections)
    taps = np.zeros((order + 1, order + 1), np.complex128)
    taps[0, 0] = 1
    for m in range(1, order + 1):
        for j in range(m + 1):
            taps[m, j] = taps[m - 1, j] + reflections[m - 1] * taps[m - 1, m - j].conjugate()
    filters = np.empty((2, order + 1, order + 1))
    scale = 1.0
    for m in range(order, -1, -1):
        for j in range(order + 1):
            filters[0, m, j] = scale * taps[m, j].real
            filters[1, m, j] = scale * taps[m, j].imag
        if m:
            scale *= np.sqrt(1 - abs(reflections[m - 1]) ** 2)
    return filters


@kernel
def whiten(filters: np.ndarray, vector: np.ndarray, count: int, adjoint: bool) -> None:
    """Multiply a window of `count` samples by W, or by its adjoint, in place."""
    if filters.shape[1] == 1:
        return
    source = vector.copy()
    for k in range(len(vector)):
        vector[k] = 0.0
    _add_filtered(vector[:count], 1.0, filters[0], source[:count], adjoint)
    if len(vector) > count:
        sign = -1.0 if adjoint else 1.0
        _add_filtered(vector[:count], -sign, filters[1], source[count:], adjoint)
        _add_filtered(vector[count:], sign, filters[1], source[:count], adjoint)
        _add_filtered(vector[count:], 1.0, filters[0], source[count:], adjoint)


@kernel
def _add_filtered(
    out: np.ndarray, sign: float, taps: np.ndarray, x: np.ndarray, transpose: bool
) -> None:
    order, count = len(taps) - 1, len(x)
    if transpose:
        for k in range(count):
            row, value = taps[min(k, order)], sign * x[k]
            for lag in range(min(k, order) + 1):
                out[k - lag] += row[lag] * value
        return
    backwards = x[:order][::-1].copy()
    for k in range(order):
        out[k] += sign * dots((taps[k, : k + 1],), (backwards[order - 1 - k :],))[0]
    target = out[order:]
    for lag in range(0, order - 2, 4):  # four taps at a pass, for the stores set the pace
        a, b, c, d = (
            taps[order, lag],
            taps[order, lag + 1],
            taps[order, lag + 2],
            taps[order, lag + 3],
        )
        source = x[order - lag - 3 :]
        for k in range(len(target)):
            early, late = d * source[k] + c * source[k + 1], b * source[k + 2] + a * source[k + 3]
            target[k] += sign * (early + late)
    for lag in range((order + 1) // 4 * 4, order + 1):
        tap, source = sign * taps[order, lag], x[order - lag :]
        for k in range(len(target)):
            target[k] += tap * source[k]


@kernel
def whitened_energy(filters: np.ndarray, pole: complex, count: int) -> float:
    """Return ``|W v|^2`` for the powers v of `pole`, scaled so that the largest is 1."""
    order = filters.shape[1] - 1
    decay = min(abs(pole), 1 / abs(pole)) ** 2
    steady = count - order
    tail = steady if decay > 1 - 1e-9 else (1 - decay**steady) / (1 - decay)
    if order == 0:
        return tail
    grows = abs(pole) > 1
    # The powers run backwards from `order`, so that a row of taps meets a slice of them.
    powers, power = np.empty((2, order + 1)), 1 + 0j
    for k in range(order, -1, -1):
        powers[0, k], powers[1, k] = power.real, power.imag
        power *= pole
    head = gain = 0.0
    for k in range(order + 1):
        head += gain
        taps = (filters[0, k, : k + 1], filters[1, k, : k + 1])
        re_re, re_im, im_re, im_im = dots(taps, (powers[0, order - k :], powers[1, order - k :]))
        gain = (re_re - im_im) ** 2 + (re_im + im_re) ** 2
    if grows:
        return head * decay ** (count - 1) + gain * decay**order * tail
    return head + gain * tail
