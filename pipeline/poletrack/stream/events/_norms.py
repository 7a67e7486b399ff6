"""What is normal for one mode, and the evidence that it has left that."""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple, Self

from poletrack.stream.events._readings import weighted_median

ALARM = 7.0
"""The evidence at which a change is reported."""
_MOST_EVIDENCE = 3.0
"""From one reading, so that it takes three to raise the alarm, however wild they are."""
_MAD_TO_STD = 1.4826


class Norm(NamedTuple):
    """The usual value of a mode's frequency or damping, and how far its readings stray."""

    value: float
    scatter: float
    """The standard deviation of the more precise readings."""
    understatement: float
    """How much further all readings stray than their own standard deviations say."""

    @classmethod
    def learnt(cls, values: Sequence[float], stds: Sequence[float]) -> Self:
        typical = max(median(stds), 1e-150)
        stds = [max(std, typical / 2) for std in stds]
        value = weighted_median(values, [(typical / std) ** 2 for std in stds])
        errors = [(abs(v - value), std) for v, std in zip(values, stds, strict=True)]
        # A few readings can agree by luck.
        doubt = _MAD_TO_STD * (1 + 3 / len(values))
        scatter = doubt * median(error for error, std in errors if std <= typical)
        return cls(value, scatter, max(doubt * median(error / std for error, std in errors), 1.0))

    def spread(self, std: float) -> float:
        """The real standard deviation of a reading that claims `std`."""
        return max(self.scatter, self.understatement * std)

    def evidence(self, value: float, std: float, tolerance: float) -> tuple[float, float]:
        """What a reading adds to Page's cumulative sums for a rise and for a fall.

        It counts for a change as far as it lies beyond both the `tolerance` and the usual spread,
        and against one as far as it falls short.
        """
        spread = math.hypot(self.spread(std), tolerance / 8) or math.ulp(0)
        allowance = max(tolerance, 1.25 * spread)
        rise, fall = ((sign * (value - self.value) - allowance) / spread for sign in (1, -1))
        return min(rise, _MOST_EVIDENCE), min(fall, _MOST_EVIDENCE)
