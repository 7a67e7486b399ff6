"""The weather taken out: how the modes' frequencies move together, and what is left over.

Temperature moves all the modes of a structure along a few directions, and damage moves them in
another. During the baseline, principal components find those directions. Afterwards each frequency
is predicted from the others, and a cumulative sum watches the error of that prediction. With P the
inverse of the log frequencies' covariance and y their deviations, the error for mode i is
``(P y)_i / P_ii``, and its variance is ``1 / P_ii``.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import scipy

from poletrack.core import portable
from poletrack.events._cusum import Cusum, robust_std
from poletrack.events._readings import Estimate

Round = dict[int, Estimate]
"""The logarithm of the frequency in one reading of each mode that was heard, by its number."""

_FEWEST_ROUNDS, _MOST_ROUNDS = 24, 256
_MOST_MODES = 16

_CLEAR_OF_NOISE = 1.5
"""A component counts if its variance is so many times the most that noise gives."""

_WILD = 5.0
"""A reading so many standard deviations off its neighbours' median is not learnt."""

_SEASONS = 1.5
"""If the errors of prediction drift within a baseline, they will drift so much more beyond it."""

_VAGUE = 3.0
"""A prediction whose error may be so many times the usual one is not judged."""


@portable
@dataclass(slots=True)
class Environment:
    """What a baseline has shown of the logarithms of some modes' frequencies."""

    numbers: list[int]
    centres: np.ndarray
    shared: np.ndarray
    """The covariance of the movements that the modes have in common."""
    own: np.ndarray
    """The variance of the rest, in a reading with the `usual_stds`."""
    usual_stds: np.ndarray
    cusums: list[Cusum] = field(default_factory=list)
    usual_errors: list[float] = field(default_factory=list)
    settled: list[int] = field(default_factory=list)
    """After an event, the readings of each mode from which its centre has been learnt again."""

    @classmethod
    def learnt(cls, rounds: list[Round], numbers: list[int]) -> Self | None:
        """Return the environment of these modes, or None if they do not move together."""
        numbers = [k for k in numbers if 2 * sum(k in one for one in rounds) >= len(rounds)]
        numbers = numbers[: min(_MOST_MODES, len(rounds) // 4)]
        if len(rounds) < _FEWEST_ROUNDS or len(numbers) < 2:
            return None
        courses, noises = map(np.array, zip(*(_course(rounds, k) for k in numbers), strict=True))
        stds = np.array([np.median([one[k].std for one in rounds if k in one]) for k in numbers])
        self = cls(numbers, *_components(courses, noises), stds)
        if not self.shared.any():
            return None
        errors = []  # Each half of the baseline is predicted from the other, as the future will be.
        for part in np.array_split(np.arange(len(rounds)), 2):
            rest = cls(numbers, *_components(np.delete(courses, part, axis=1), noises), stds)
            errors += [rest._errors(rounds[k]) for k in part]
        for i in range(len(numbers)):
            each = [one[i] for one in errors if i in one]
            self.cusums.append(Cusum.learnt(each))
            self.cusums[-1].value = 0.0
            self.cusums[-1].drift *= _SEASONS
            self.usual_errors.append(float(np.median([error.std for error in each])))
        return self

    def test(self, readings: Round, tolerance: float) -> "Departure | None":
        """Count a round for or against a change, and return the one that it makes certain."""
        self.settled, errors = [], self._errors(readings)
        errors = {i: x for i, x in errors.items() if x.std < _VAGUE * self.usual_errors[i]}
        for i, error in errors.items():
            self.cusums[i].update(error, tolerance)
        if not any(self.cusums[i].is_in_alarm for i in errors):
            return None
        # One mode's change spoils the predictions of the others too, but less.
        suspects = (i for i in errors if self.cusums[i].is_rising)
        i = max(suspects, key=lambda i: abs(errors[i].value) / errors[i].std)
        number = self.numbers[i]
        return Departure(number, math.exp(-errors[i].value))

    def settle(self, readings: Round) -> None:
        """Learn the modes' new places after an event. How they move together stays as it was."""
        self.settled = self.settled or [0] * len(self.numbers)
        if not any(self.settled):
            self.centres = self.centres + self._weather(readings)
        weather = self._weather(readings) if any(self.settled) else np.zeros(len(self.numbers))
        for i, number in enumerate(self.numbers):
            if number in readings:
                self.settled[i] += 1
                rest = readings[number].value - self.centres[i] - weather[i]
                self.centres[i] += rest / self.settled[i]

    def forget(self) -> None:
        self.settled = []
        for cusum in self.cusums:
            cusum.reset()

    def _solve(self, readings: Round) -> tuple[list[int], np.ndarray, np.ndarray]:
        """Return the indices of the modes that were heard, P, and P y."""
        heard = [i for i, number in enumerate(self.numbers) if number in readings]
        values, stds = np.reshape([readings[self.numbers[i]] for i in heard], (-1, 2)).T
        vagueness = np.maximum(stds / (self.usual_stds[heard] + 1e-300), 1)
        covariance = self.shared[np.ix_(heard, heard)] + np.diag(self.own[heard] * vagueness**2)
        precision = np.linalg.inv(covariance)
        return heard, precision, precision @ (values - self.centres[heard])

    def _errors(self, readings: Round) -> dict[int, Estimate]:
        heard, precision, weighted = self._solve(readings)
        parts = zip(heard, weighted.tolist(), precision.diagonal().tolist(), strict=True)
        return {i: Estimate(x / weight, weight**-0.5) for i, x, weight in parts}

    def _weather(self, readings: Round) -> np.ndarray:
        """Return how far the common movements have taken each mode from its centre."""
        heard, _, weighted = self._solve(readings)
        return self.shared[:, heard] @ weighted


class Departure(NamedTuple):
    number: int
    expected: float
    """The frequency that the other modes predict for it, as a multiple of the one that was read."""


@portable
@dataclass(slots=True)
class RoundSample:
    """An even sample of the rounds of a baseline."""

    rounds: list[Round] = field(default_factory=list)
    stride: int = 1
    count: int = 0

    def add(self, readings: Round) -> None:
        if self.count % self.stride == 0:
            self.rounds.append(readings)
        if len(self.rounds) == _MOST_ROUNDS:
            self.rounds, self.stride = self.rounds[::2], 2 * self.stride
        self.count += 1


def _components(
    courses: np.ndarray, noises: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the courses' means, the covariance of their principal components, and what is left."""
    covariance = np.cov(courses / noises[:, None])
    variances, directions = np.linalg.eigh(covariance)
    most_of_noise = (1 + math.sqrt(len(courses) / courses.shape[1])) ** 2  # Marchenko and Pastur
    is_clear = variances > _CLEAR_OF_NOISE * most_of_noise
    is_clear[: -(len(courses) // 2)] = False  # More would explain damage away too.
    shared = (directions * is_clear * (variances - 1)) @ directions.T
    own = np.maximum((covariance - shared).diagonal(), 0.25)
    return courses.mean(axis=1), shared * np.outer(noises, noises), own * noises**2


def _course(rounds: list[Round], number: int) -> tuple[np.ndarray, float]:
    """Return a mode's frequency in every round, without wild readings, and the readings' noise."""
    heard = [k for k, one in enumerate(rounds) if number in one]
    values = np.array([rounds[k][number].value for k in heard])
    noise = robust_std(abs(np.diff(values, 2)).tolist()) / math.sqrt(6)
    noise = max(noise, 1e-9)
    medians = scipy.ndimage.median_filter(values, 5, mode="mirror")
    values = np.where(abs(values - medians) > _WILD * noise, medians, values)
    return np.interp(np.arange(len(rounds)), heard, values), noise
