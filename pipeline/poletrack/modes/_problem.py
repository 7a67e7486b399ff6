"""One window as a fitting problem: its fits, and the evidence for one fit over another."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from poletrack.modes._assess import assess
from poletrack.modes._model import DECAY, SWEEP, waveforms
from poletrack.modes._noise import Noise, whiten
from poletrack.modes._refine import refine
from poletrack.modes._threshold import mode_threshold, sweep_threshold

MAX_MODES = 48
"""The most modes that one window is given. Short windows get one for every six real numbers."""

_EFFORT = 200
"""The work, in modes squared times steps, after which a search adds no more modes, for each sample.

It is counted, not timed, so that results do not depend on the machine. It keeps a window that is
no sum of a few modes, such as a burst of data, within some hundred times the usual cost.
"""


@dataclass
class Fit:
    """Modes refined together. The arrays are those of `_model` and `_refine`."""

    problem: "Problem"
    free: np.ndarray
    shapes: np.ndarray
    amplitudes: np.ndarray
    residual: np.ndarray
    misfit: float

    def __post_init__(self) -> None:
        problem = self.problem
        self.freedom = problem.freedom - 2 * len(self) - int(np.count_nonzero(self.free))
        self.variance = max(self.misfit / self.freedom, problem.least_variance)
        sweeps = int(np.count_nonzero(self.free[:, SWEEP]))
        self.price = len(self) * problem.mode_price + sweeps * problem.sweep_price

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def assessment(self) -> np.ndarray:
        count, filters = self.problem.count, self.problem.noise.filters
        return assess(self.residual, count, filters, self.shapes, self.free, self.amplitudes)

    def without(self, mode: int, needed: float = math.inf) -> "Fit":
        """The other modes, refined again."""
        others = np.arange(len(self)) != mode
        return self.problem.fit(self.shapes[others], self.free[others], needed)

    def misfit_after(self, modes: float) -> float:
        """About the misfit at which a fit with so many more `modes` would be as good."""
        return self.misfit - 2 * modes * self.problem.mode_price * self.variance

    def waveform(self, chosen: np.ndarray) -> np.ndarray:
        """The complex sum of the chosen modes, not whitened."""
        waves = waveforms(self.shapes[chosen], self.problem.count)
        return (self.amplitudes[chosen, None] * waves).sum(axis=0)

    def residual_samples(self) -> np.ndarray:
        """The whitened residual as samples: complex again, if the window is."""
        count = self.problem.count
        if self.problem.is_complex:
            return self.residual[:count] + 1j * self.residual[count:]
        return self.residual

    def are_steady(self, chosen: np.ndarray) -> bool:
        """Whether none of the chosen modes sweeps or grows, as one of a chirp's pieces would."""
        doubt = 3 * np.sqrt(self.variance * self.assessment["decay_variance"][chosen])
        grows = self.shapes[chosen, DECAY] < -np.minimum(doubt, 1)
        return not (grows.any() or self.free[chosen, SWEEP].any())

    def evidence_over(self, other: "Fit") -> float:
        """The log likelihood ratio of this fit to `other`."""
        freedom = min(self.freedom, other.freedom)
        deviance = self.problem.deviance
        return (deviance(other.misfit, freedom) - deviance(self.misfit, freedom)) / 2

    def beats(self, other: "Fit", rebate: float = 0.0) -> bool:
        """Whether the evidence pays for the modes and sweeps that this fit has beyond `other`."""
        return self.evidence_over(other) > self.price - other.price - rebate + 1e-3

    def description_length(self) -> float:
        """Twice the nats that code the window by this fit: comparable between models of noise."""
        problem = self.problem
        numbers = len(problem.target)
        length = problem.deviance(self.misfit, numbers) + 2 * self.price
        length += problem.noise.log_determinant * numbers / problem.count
        precision = self.assessment["energy"] / (2 * problem.mode_price * self.variance)
        return length + float((2 + self.free.sum(axis=1)) @ np.log(np.maximum(precision, 1)))


class Problem:
    """Samples of about unit size, a model of their noise, and the price of each mode."""

    def __init__(
        self,
        samples: np.ndarray,
        noise: Noise,
        floor: float,
        *,
        false_alarm: float,
        share: float,
        effort: float,
    ) -> None:
        self.count = len(samples)
        self.is_complex = samples.dtype.kind == "c"
        self.noise = noise
        self.least_variance = floor**2
        self.target = (
            np.concatenate((samples.real, samples.imag)) if self.is_complex else samples.copy()
        )
        whiten(noise.filters, self.target, self.count, False)
        self.freedom = len(self.target) - (0 if self.is_complex else 2)
        self.max_modes = min(self.freedom // 6, MAX_MODES)
        self.mode_price = mode_threshold(self.count, self.is_complex, share, false_alarm)
        self.sweep_price = sweep_threshold(false_alarm)
        self.effort = effort * _EFFORT * min(max(self.count, 256), 1024)

    def fit(self, shapes: np.ndarray, free: np.ndarray, needed: float = math.inf) -> Fit:
        """Refine modes from a first guess, for as long as the misfit may fall to that `needed`."""
        filters = self.noise.filters
        shapes, amplitudes, residual, misfit, steps = refine(
            self.target, self.count, filters, shapes, free, self.least_variance, needed
        )
        self.effort -= (steps + 2) * len(shapes) * (len(shapes) + 4 + filters.shape[1] // 2)
        return Fit(self, free, shapes, amplitudes, residual, misfit)

    def deviance(self, misfit: float, freedom: int) -> float:
        """Minus twice the log likelihood, at the likeliest variance that is allowed."""
        variance = max(misfit / freedom, self.least_variance)
        return freedom * math.log(variance) + misfit / variance
