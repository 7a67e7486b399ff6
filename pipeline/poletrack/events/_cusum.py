"""A two-sided cumulative sum (CUSUM) test of whether a quantity has left its baseline.

The test is that of Page (1954). For a reading that differs from the baseline by d, the sum for an
increase is updated as ``rise = max(rise + w (d - k), 0)``, and the sum for a decrease likewise with
-d. The allowance k is the largest change that is ignored, and the weight w falls with the reading's
uncertainty. The choice of k and w, and a cap on each step, are the project's own.
"""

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
"""The threshold of the cumulative sum at which a change is reported, in standard deviations."""
_MOST_EVIDENCE = 3.0
"""The maximum that one reading adds to the cumulative sum. An alarm therefore takes at least three
readings, however extreme they are.
"""
_ALLOWANCE = 1.25
"""Deviations of up to this multiple of the baseline's scatter do not count as evidence of change.
"""
_DRIFT_ALLOWANCE = 3.5
"""Deviations of up to this multiple of the baseline's slow drift do not count as evidence of
change. The factor is large because later weather will be more extreme than that of the baseline.
"""
FEWEST_FOR_DRIFT = 24
"""The minimum number of readings from which a slow drift can be estimated."""
_LUCK = 0.003
"""The probability that the readings' true scatter exceeds its upper confidence limit."""
_MAD_TO_STD = 1.4826


@portable
@dataclass(slots=True)
class Cusum:
    """The baseline of one quantity, such as a mode's damping, with a CUSUM test for a change.

    `value` is the baseline value. `rise` and `fall` are the cumulative sums of the evidence for an
    increase and for a decrease.
    """

    value: float
    scatter: float
    """The robust standard deviation of the baseline's readings, leaving out imprecise ones."""
    understatement: float
    """The ratio of the readings' observed scatter to the standard deviations that they state."""
    rise: float = 0.0
    fall: float = 0.0
    drift: float = 0.0
    """The standard deviation of the slow part of the scatter, which successive readings share."""
    uncertainty: float = 0.0
    """The standard error of `value`."""

    @classmethod
    def learnt(cls, samples: Sequence[Estimate]) -> Self:
        """Return a CUSUM change test, with the median and scatter of `samples` as its baseline."""
        typical = median(std for _, std in samples)
        precise = [value for value, std in samples if std <= 1.5 * typical]
        usual = median(precise)
        scatter = robust_std([abs(value - usual) for value in precise])
        errors = [abs(value - usual) / std if std else 0 for value, std in samples]
        ratio, count = robust_std(errors), len(samples)
        # A few readings may agree by chance, so a small ratio is raised to its upper confidence
        # limit, though not much above 1.
        limit = math.hypot(*errors) / math.sqrt(scipy.special.chdtri(max(count - 1, 1), 1 - _LUCK))
        cautious = min(limit, 1 + 1 / count)
        cusum = cls(usual, scatter, max(ratio, cautious))
        cusum.drift = scatter * _slow_share(precise)
        cusum.uncertainty = 1.25 * scatter / math.sqrt(len(precise))  # standard error of a median
        return cusum

    @property
    def is_rising(self) -> bool:
        """Whether evidence of a change, in either direction, has begun to accumulate."""
        return max(self.rise, self.fall) > _MOST_EVIDENCE / 2

    @property
    def is_in_alarm(self) -> bool:
        return max(self.rise, self.fall) >= _ALARM

    @property
    def weather(self) -> float:
        """The largest deviation from the baseline that slow drift, as from weather, can explain."""
        return _DRIFT_ALLOWANCE * self.drift

    def update(self, reading: Estimate, tolerance: float) -> None:
        """Add a reading to the cumulative sums of the evidence for an increase and a decrease.

        A deviation from the baseline adds evidence only as far as it exceeds an allowance, which is
        at least `tolerance`. A smaller deviation reduces the evidence.
        """
        allowance = _ALLOWANCE * (self.scatter + self.uncertainty)
        allowance = max(allowance, tolerance, self.weather, math.ulp(self.value))
        spread = max(self.scatter, self.understatement * reading.std, allowance / 8)
        weight = min(allowance / spread, 1) / spread  # an imprecise reading has little weight
        change = reading.value - self.value
        self.rise = max(self.rise + min(weight * (change - allowance), _MOST_EVIDENCE), 0)
        self.fall = max(self.fall + min(weight * (-change - allowance), _MOST_EVIDENCE), 0)

    def reset(self) -> None:
        self.rise = self.fall = 0.0


def _slow_share(values: list[float]) -> float:
    """Return the fraction of the values' standard deviation that is due to slow drift.

    This is the square root of their rank autocorrelation at lag 1. It is 0 if there are too few
    values, or if the correlation is not significant.
    """
    if len(values) < FEWEST_FOR_DRIFT:
        return 0.0
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    ranks -= ranks.mean()
    correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks or 1)
    is_sure = correlation > 2.5 / math.sqrt(len(values))
    return math.sqrt(correlation) if is_sure else 0.0


def robust_std(errors: list[float]) -> float:
    """Return a robust standard deviation from absolute deviations, by their median.

    The result is multiplied by ``1 + 3 / n`` for n deviations, since a few may be small by chance.
    """
    return _MAD_TO_STD * median(errors) * (1 + 3 / len(errors))
