"""Compensation for the weather: a model of how the modes' frequencies vary together.

Temperature moves the vector of a structure's frequencies along a few directions, and damage moves
it in a different direction. Principal component analysis of the baseline finds the first kind.
Afterwards each frequency is predicted from the others, and a cumulative sum (CUSUM) tests the
prediction error. With P the inverse of the log frequencies' covariance and y their deviations from
the mean, the error for mode i is ``(P y)_i / P_ii``, and its variance is ``1 / P_ii``.

The covariance is learnt once and never updated, so that slow damage cannot become part of it. A
round is a set of readings from about the same time, with at most one for each mode.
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
"""The log frequency of each mode that was measured at about one time, by the mode's number."""

_FEWEST_ROUNDS, _MOST_ROUNDS = 24, 256
"""The minimum number of rounds (sets of simultaneous readings) needed to estimate the covariance of
the frequencies, and the maximum number that are stored.
"""
_MOST_MODES = 16
"""The maximum number of modes in the model of how the frequencies vary together."""

_CLEAR_OF_NOISE = 1.5
"""A principal component is kept if its variance exceeds this multiple of the largest variance that
noise alone would give.
"""

_WILD = 5.0
"""The outlier threshold for the baseline's readings, in standard deviations. A reading that is
further than this from the median of its neighbours in time is replaced by that median.
"""

_SEASONS = 1.5
"""The factor by which the drift of the prediction errors in the baseline is increased, to allow for
the larger changes of weather that come later.
"""

_VAGUE = 3.0
"""A prediction is not tested if its standard deviation is at least this multiple of the usual
value, as when other modes are missing or imprecise.
"""


@portable
@dataclass(slots=True)
class Environment:
    """A model of the mean and covariance of some modes' log frequencies, learnt in the baseline."""

    numbers: list[int]
    centres: np.ndarray
    shared: np.ndarray
    """The covariance of the variations in log frequency that the modes have in common."""
    own: np.ndarray
    """The variance of each mode's independent variation, for readings as precise as usual."""
    usual_stds: np.ndarray
    cusums: list[Cusum] = field(default_factory=list)
    usual_errors: list[float] = field(default_factory=list)
    settled: list[int] = field(default_factory=list)
    """The number of readings of each mode used to learn its mean again after an event."""

    @classmethod
    def learnt(cls, rounds: list[Round], numbers: list[int]) -> Self | None:
        """Learn how the frequencies of the modes with these `numbers` vary together.

        Each of `rounds` holds the modes' log frequencies at one time during the baseline. Return
        None if there are too few times or modes, or if the modes do not vary together.
        """
        numbers = [k for k in numbers if 2 * sum(k in one for one in rounds) >= len(rounds)]
        numbers = numbers[: min(_MOST_MODES, len(rounds) // 4)]
        if len(rounds) < _FEWEST_ROUNDS or len(numbers) < 2:
            return None
        courses, noises = map(np.array, zip(*(_course(rounds, k) for k in numbers), strict=True))
        stds = np.array([np.median([one[k].std for one in rounds if k in one]) for k in numbers])
        self = cls(numbers, *_components(courses, noises), stds)
        if not self.shared.any():
            return None
        # Predict each half of the baseline from the other, to measure out-of-sample errors.
        errors = []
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
        """Test one reading of each mode against the frequency that the other modes predict.

        Return the mode that has changed once the evidence is sufficient, and otherwise None.
        Relative errors of up to `tolerance` are ignored.
        """
        self.settled, errors = [], self._errors(readings)
        errors = {i: x for i, x in errors.items() if x.std < _VAGUE * self.usual_errors[i]}
        for i, error in errors.items():
            self.cusums[i].update(error, tolerance)
        if not any(self.cusums[i].is_in_alarm for i in errors):
            return None
        # A change in one mode also biases the other predictions, so blame the largest error.
        suspects = (i for i in errors if self.cusums[i].is_rising)
        i = max(suspects, key=lambda i: abs(errors[i].value) / errors[i].std)
        number = self.numbers[i]
        return Departure(number, math.exp(-errors[i].value))

    def settle(self, readings: Round) -> None:
        """Learn the modes' new mean frequencies after an event, but keep the covariance."""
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
        """Return the indices of the modes in `readings`, the matrix P, and the product P y.

        P is the inverse covariance of those modes' log frequencies, and y holds the deviations of
        the measured log frequencies from their means.
        """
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
        """Return the part of each mode's change in log frequency that is common to the modes."""
        heard, _, weighted = self._solve(readings)
        return self.shared[:, heard] @ weighted


class Departure(NamedTuple):
    """A mode whose frequency disagrees with the prediction from the other modes."""

    number: int
    expected: float
    """The ratio of the frequency that the other modes predict to the measured frequency."""


@portable
@dataclass(slots=True)
class RoundSample:
    """A bounded, evenly spaced subset of the frequency measurements made during the baseline.

    Each entry is a round: the log frequencies of the modes that were measured at about one time.
    """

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
    """Split the covariance of the modes' log frequencies into a shared and an independent part.

    `courses` has one time series for each mode, and `noises` has their noise standard deviations.
    Return the means, the covariance of the significant principal components, and the residual
    variances. For m series of length n, noise alone gives eigenvalues of up to
    ``(1 + sqrt(m / n))^2`` (Marchenko and Pastur, 1967), and a significant component must be well
    above that.
    """
    covariance = np.cov(courses / noises[:, None])
    variances, directions = np.linalg.eigh(covariance)
    most_of_noise = (1 + math.sqrt(len(courses) / courses.shape[1])) ** 2  # Marchenko and Pastur
    is_clear = variances > _CLEAR_OF_NOISE * most_of_noise
    # Keep at most half as many components as modes, since more would also absorb damage.
    is_clear[: -(len(courses) // 2)] = False
    shared = (directions * is_clear * (variances - 1)) @ directions.T
    own = np.maximum((covariance - shared).diagonal(), 0.25)
    return courses.mean(axis=1), shared * np.outer(noises, noises), own * noises**2


def _course(rounds: list[Round], number: int) -> tuple[np.ndarray, float]:
    """Return the time series of one mode's log frequency, and the standard deviation of its noise.

    Each of `rounds` holds the modes' log frequencies at one time, by mode number. Outliers are
    replaced by a running median, and missing values are interpolated.
    """
    heard = [k for k, one in enumerate(rounds) if number in one]
    values = np.array([rounds[k][number].value for k in heard])
    noise = robust_std(abs(np.diff(values, 2)).tolist()) / math.sqrt(6)
    noise = max(noise, 1e-9)
    medians = scipy.ndimage.median_filter(values, 5, mode="mirror")
    values = np.where(abs(values - medians) > _WILD * noise, medians, values)
    return np.interp(np.arange(len(rounds)), heard, values), noise
