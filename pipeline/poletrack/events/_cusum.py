"""Page's CUSUM test: the evidence that one quantity has left its baseline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Self

from poletrack.core import portable
from poletrack.events._readings import Estimate

_ALARM = 7.0
"""The evidence at which a change is reported, in standard deviations."""
_MOST_EVIDENCE = 3.0
"""From one reading, so that it takes three to raise the alarm, however wild they are."""
_ALLOWANCE = 1.25
"""Changes of up to this many times the scatter are no evidence."""
_MAD_TO_STD = 1.4826


@portable
@dataclass(slots=True)
class Cusum:
    """The usual value of a mode's frequency or damping, and Page's cumulative sums against it."""

    value: float
    scatter: float
    """The standard deviation of the more precise readings."""
    understatement: float
    """How much further all readings stray than their own standard deviations say."""
    rise: float = 0.0
    fall: float = 0.0

    @classmethod
    def learnt(cls, samples: Sequence[Estimate]) -> Self:
        typical = median(std for _, std in samples)
        precise = [value for value, std in samples if std <= 1.5 * typical]
        usual = median(precise)
        scatter = _std([abs(value - usual) for value in precise])
        ratio = _std([abs(value - usual) / std if std else 0 for value, std in samples])
        return cls(usual, scatter, max(ratio, 1 + 1 / len(samples)))

    @property
    def is_rising(self) -> bool:
        return max(self.rise, self.fall) > _MOST_EVIDENCE / 2

    @property
    def is_in_alarm(self) -> bool:
        return max(self.rise, self.fall) >= _ALARM

    def update(self, reading: Estimate, tolerance: float) -> None:
        """Count a reading for a change, as far as it is beyond `tolerance`, or else against one."""
        allowance = max(tolerance, _ALLOWANCE * self.scatter, math.ulp(self.value))
        spread = max(self.scatter, self.understatement * reading.std, allowance / 8)
        weight = min(allowance / spread, 1) / spread  # a vague reading says little either way
        change = reading.value - self.value
        self.rise = max(self.rise + min(weight * (change - allowance), _MOST_EVIDENCE), 0)
        self.fall = max(self.fall + min(weight * (-change - allowance), _MOST_EVIDENCE), 0)


def _std(errors: list[float]) -> float:
    """A robust standard deviation, on the high side where a few errors may be small by luck."""
    return _MAD_TO_STD * median(errors) * (1 + 3 / len(errors))
