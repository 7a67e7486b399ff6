"""The least-squares fit of shared poles to several channels, by variable projection.

With u the time in window lengths, a mode adds ``shape[c] * exp(p1 u + p2 u^2)`` to channel c, or
the real part of that. As in Golub and Pereyra (1973), the linear parameters (the shapes) are solved
exactly, and Gauss-Newton steps update the exponents p1 and p2. The derivative by an exponent is a
waveform times the mode's shape. So the normal matrix is the element-wise product of the waveforms'
Gram matrix and the shapes' Gram matrix, and its cost hardly grows with the number of channels.
"""

from typing import NamedTuple

import numpy as np

from poletrack.estimate.search import LOCAL_BINS

_MOST_STEPS, _FEWEST_STEPS, _CROWD = 12, 3, 24
"""A fit takes at most `_MOST_STEPS` Gauss-Newton steps. With more than `_CROWD` modes, each step is
costly, so the limit falls in inverse proportion to their number, down to `_FEWEST_STEPS`."""

_CONVERGED = 0.05
"""The fit stops when the next step would reduce the residual energy by less than this many noise
variances per mode."""

_RIDGE = 1e-12


class JointWindow(NamedTuple):
    """The samples of several channels in one window, and their times in window lengths."""

    samples: np.ndarray
    """The samples, of shape (time, channels)."""
    times: np.ndarray

    @property
    def is_complex(self) -> bool:
        return self.samples.dtype.kind == "c"

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Convert complex columns into real rows of the least-squares problem.

        For a complex window, the real parts are stacked above the imaginary parts. For a real
        window, only the real parts are kept.
        """
        return np.concatenate((values.real, values.imag)) if self.is_complex else values.real

    def pairs(self, waves: np.ndarray) -> np.ndarray:
        """Return two real basis columns for each complex waveform in `waves`.

        Their coefficients are the real and imaginary parts of the waveform's amplitude.
        """
        return self.rows(np.stack((waves, 1j * waves), axis=2).reshape(len(waves), -1))


class JointFit:
    """The least-squares mode shapes in a window, for fixed `exponents`.

    `exponents` has a row (p1, p2) for each mode, whose wave is ``exp(p1 u + p2 u^2)`` at time u.

    Attributes
    ----------
    waves
        The modes' waveforms, of shape (time, modes), each scaled to a peak magnitude of 1.
    shapes
        The complex amplitude of each wave in each channel, of shape (modes, channels).
    levels
        The logarithm of each scaled wave at u = 0.
    rss
        The residual sum of squares over all channels.
    """

    def __init__(self, window: JointWindow, exponents: np.ndarray) -> None:
        self.window, self.exponents = window, exponents
        u = window.times[:, None]
        logarithms = u * (exponents[:, 0] + u * exponents[:, 1])
        self.levels = -logarithms.real.max(axis=0)
        self.waves = np.exp(logarithms + self.levels)
        trend = [] if window.is_complex else [np.ones_like(u), u - u.mean()]
        self._basis = np.hstack([window.pairs(self.waves), *trend])
        self._inverse = _inverse(self._basis.T @ self._basis)
        numbers = window.rows(window.samples)
        amplitudes = self._inverse @ (self._basis.T @ numbers)
        self._left = numbers - self._basis @ amplitudes
        self._amplitudes = amplitudes[: 2 * len(exponents)]
        self.shapes = self._amplitudes[::2] + 1j * self._amplitudes[1::2]
        self.rss = float(np.vdot(self._left, self._left))
        self.dof = max(len(numbers) - self._basis.shape[1], 1)
        """The residual's degrees of freedom in each channel."""

    @property
    def residual(self) -> np.ndarray:
        count = len(self.window.times)
        return (
            self._left[:count] + 1j * self._left[count:] if self.window.is_complex else self._left
        )

    def refined(self, is_free: np.ndarray, converged: float = _CONVERGED) -> "JointFit":
        """Return the fit after Levenberg-Marquardt steps on the modes in the mask `is_free`.

        The chirp coefficient of each of those modes is refined too, unless it is exactly 0.
        """
        fit, regularisation = self, 1e-6
        steps = max(_MOST_STEPS * _CROWD // max(len(is_free), _CROWD), _FEWEST_STEPS)
        for _ in range(steps if is_free.any() else 0):
            owners, powers, units, gram, gradient = fit._equations(is_free)
            step = _inverse(gram, regularisation) @ gradient
            if step @ gradient < converged * is_free.sum() * fit.rss / fit._left.size:
                break
            change = np.zeros_like(fit.exponents)
            np.add.at(change, (owners, powers - 1), step * units)
            reach = np.pi + abs(fit.exponents[:, 0].real) / 2  # about a mode's own line width
            change /= max((abs(change[:, 0]) / reach).max(), 1)
            moved = JointFit(fit.window, fit.exponents + change)
            fit, regularisation = (
                (moved, regularisation / 10)
                if moved.rss < fit.rss
                else (fit, max(30 * regularisation, 1e-2))
            )
        return fit

    def part(self, modes: np.ndarray) -> JointWindow:
        """Return the window with all other modes subtracted, for refitting `modes` alone."""
        others = np.delete(np.arange(len(self.exponents)), modes)
        model = self.waves[:, others] @ self.shapes[others]
        left = self.window.samples - (model if self.window.is_complex else model.real)
        return self.window._replace(samples=left)

    def variances(self, is_free: np.ndarray) -> np.ndarray:
        """Return the variances of each mode's damping, angular frequency and chirp coefficient.

        They are per unit of noise variance. They are 0 for parameters that are held fixed, such as
        those of modes outside the mask `is_free`.
        """
        variances = np.zeros((len(self.exponents), 3))
        if is_free.any():
            owners, powers, units, gram, _ = self._equations(is_free)
            variances[owners, powers - 1 + (units == 1j)] = _inverse(gram).diagonal()
        return variances

    def supports(self) -> np.ndarray:
        """Return how much the residual energy would rise if each mode alone were dropped."""
        count = len(self.exponents)
        blocks = self._inverse[: 2 * count, : 2 * count].reshape(count, 2, count, 2)
        own = blocks[np.arange(count), :, np.arange(count)]
        amplitudes = self._amplitudes.reshape(count, 2, self.shapes.shape[1])
        return (amplitudes * np.linalg.solve(own, amplitudes)).sum(axis=(1, 2))

    def energies(self) -> np.ndarray:
        waves = (abs(self.waves) ** 2).sum(axis=0) / (1 if self.window.is_complex else 2)
        return waves * (abs(self.shapes) ** 2).sum(axis=1)

    def noises(self) -> np.ndarray:
        """Return the noise variance that affects each mode.

        The residual is projected onto the mode's shape, and measured near the mode's frequency.
        This allows for coloured noise, for noise that the channels share, and for a line's
        unmodelled modulation. The local estimate uses few bins, so the mean over all frequencies is
        returned instead unless the two differ greatly.
        """
        count, parts = len(self.window.times), 2 if self.window.is_complex else 1
        norms = np.linalg.norm(self.shapes, axis=1, keepdims=True) + 1e-300
        power = abs(np.fft.fft(self.residual, axis=0) @ (self.shapes / norms).conj().T) ** 2
        spacing = self.window.times[1] - self.window.times[0]
        centres = np.rint(self.exponents[:, 0].imag * spacing * count / (2 * np.pi)).astype(int)
        bins = (centres + np.arange(-LOCAL_BINS, LOCAL_BINS + 1)[:, None]) % count
        local = np.take_along_axis(power, bins, axis=0).sum(axis=0) / (2 * LOCAL_BINS - 1) / count
        mean = power.mean(axis=0) * parts / self.dof
        return np.where((local > 1.7 * mean) | (local < mean / 2), local, mean) / parts

    def _equations(self, is_free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the Gauss-Newton normal equations for refining the modes in the mask `is_free`.

        Each real unknown multiplies the time, or its square, in the exponent of one mode. The first
        three arrays give each unknown's mode, its power of the time, and its factor (1 or 1j). The
        normal matrix and the right-hand side follow.
        """
        free = np.flatnonzero(is_free)
        swept = free[self.exponents[free, 1] != 0]
        counts = len(free), len(free), len(swept)
        owners, powers = np.concatenate((free, free, swept)), np.repeat([1, 1, 2], counts)
        units = np.repeat([1, 1j, 1j], counts)
        slopes = self.window.pairs(
            self.waves[:, owners] * units * self.window.times[:, None] ** powers
        )
        shared = self._basis.T @ slopes
        waves = slopes.T @ slopes - shared.T @ self._inverse @ shared
        amplitudes = self._amplitudes[(2 * owners[:, None] + [0, 1]).ravel()]
        size = len(owners)
        gram = (waves * (amplitudes @ amplitudes.T)).reshape(size, 2, size, 2).sum(axis=(1, 3))
        gradient = (slopes.T @ self._left * amplitudes).reshape(size, -1).sum(axis=1)
        return owners, powers, units, gram, gradient


def _inverse(gram: np.ndarray, regularisation: float = 0.0) -> np.ndarray:
    """Invert a Gram matrix, with a small ridge so that dependent or zero columns are allowed."""
    diagonal = abs(gram.diagonal())
    ridge = (_RIDGE + regularisation) * diagonal + 1e-20 * diagonal.max(initial=0) + 1e-100
    return np.linalg.inv(gram + np.diag(ridge))
