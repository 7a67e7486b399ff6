"""Page's CUSUM test: the evidence that one quantity has left its baseline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Self

import numpy as np
import scipy

from poletrack.core import portable
from poletrack.events._readings import Estimate

_ALARM = 7.0
"""The evidence at which a change is reported, in standard deviations."""
_MOST_EVIDENCE = 3.0
"""From one reading, so that it takes three to raise the alarm, however wild they are."""
_ALLOWANCE = 1.25
"""Changes of up to this many times the scatter are no evidence."""
_DRIFT_ALLOWANCE = 3.5
"""Nor are those of up to this many times the slow drift, since later weather will be more extreme
than the baseline's."""
FEWEST_FOR_DRIFT = 24
_LUCK = 0.003
"""The chance that the readings scatter more than the upper limit of their scatter says."""
_MAD_TO_STD = 1.4826


@portable
@dataclass(slots=True)
class Cusum:
    """The usual value of a mode's frequency or damping, and Page's cumulative sums against it."""

    value: float
    scatter: float
    """The standard deviation of the more precise readings."""
    understatement: float
    """The ratio of the readings' real scatter to their own standard deviations."""
    rise: float = 0.0
    fall: float = 0.0
    drift: float = 0.0
    """The part of the scatter that successive readings share."""
    uncertainty: float = 0.0
    """The standard error of `value`."""

    @classmethod
    def learnt(cls, samples: Sequence[Estimate]) -> Self:
        typical = median(std for _, std in samples)
        precise = [value for value, std in samples if std <= 1.5 * typical]
        usual = median(precise)
        scatter = robust_std([abs(value - usual) for value in precise])
        errors = [abs(value - usual) / std if std else 0 for value, std in samples]
        ratio, count = robust_std(errors), len(samples)
        # Few readings may agree by luck, so a ratio below 1 gives way to its upper limit.
        limit = math.hypot(*errors) / math.sqrt(scipy.special.chdtri(max(count - 1, 1), 1 - _LUCK))
        cautious = min(limit, 1 + 1 / count)
        cusum = cls(usual, scatter, max(ratio, cautious))
        cusum.drift = scatter * _slow_share(precise)
        cusum.uncertainty = 1.25 * scatter / math.sqrt(len(precise))  # that of a median
        return cusum

    @property
    def is_rising(self) -> bool:
        return max(self.rise, self.fall) > _MOST_EVIDENCE / 2

    @property
    def is_in_alarm(self) -> bool:
        return max(self.rise, self.fall) >= _ALARM

    @property
    def weather(self) -> float:
        """The most that the weather may be expected to move the value."""
        return _DRIFT_ALLOWANCE * self.drift

    def update(self, reading: Estimate, tolerance: float) -> None:
        """Count a reading for a change, as far as it is beyond `tolerance`, or else against one."""
        allowance = _ALLOWANCE * (self.scatter + self.uncertainty)
        allowance = max(allowance, tolerance, self.weather, math.ulp(self.value))
        spread = max(self.scatter, self.understatement * reading.std, allowance / 8)
        weight = min(allowance / spread, 1) / spread  # a vague reading says little either way
        change = reading.value - self.value
        self.rise = max(self.rise + min(weight * (change - allowance), _MOST_EVIDENCE), 0)
        self.fall = max(self.fall + min(weight * (-change - allowance), _MOST_EVIDENCE), 0)

    def reset(self) -> None:
        self.rise = self.fall = 0.0


def _slow_share(values: list[float]) -> float:
    """Return the share of the standard deviation that is surely common to successive values."""
    if len(values) < FEWEST_FOR_DRIFT:
        return 0.0
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    ranks -= ranks.mean()
    correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks or 1)
    is_sure = correlation > 2.5 / math.sqrt(len(values))
    return math.sqrt(correlation) if is_sure else 0.0


def robust_std(errors: list[float]) -> float:
    """A robust standard deviation, on the high side where a few errors may be small by luck."""
    return _MAD_TO_STD * median(errors) * (1 + 3 / len(errors))
