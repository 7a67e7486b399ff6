"""What is known of one recurring mode."""

import math
from dataclasses import dataclass, field

from poletrack.core import portable
from poletrack.core.settings import ShiftSettings
from poletrack.events._cusum import Cusum
from poletrack.events._readings import Estimate, Reading
from poletrack.events._records import Row

RECURRING = 3
"""The readings that make a change last."""

_LEAST_SAMPLES, _MOST_SAMPLES = 4, 64


@portable
@dataclass(slots=True, eq=False)
class BaselineMode:
    """A place in the spectrum, the rows that are coming in there, and its baseline."""

    frequency: float
    seen: float
    """The time of its latest row."""
    is_known: bool = False
    """Whether it was in the baseline, or has been reported."""
    is_growing: bool = False
    """Whether its growth has been reported, and every reading since has shown more."""
    peak: float = 0.0
    """The greatest amplitude in the first baseline."""
    rows: list[Row] = field(default_factory=list)
    """Those of the reading in progress."""
    recent: list[Reading] = field(default_factory=list)
    samples: list[tuple[Estimate, Estimate]] = field(default_factory=list)
    """The frequency and damping of every `stride`-th of the `learnt` readings."""
    stride: int = 1
    learnt: int = 0
    cusums: tuple[Cusum, Cusum] | None = None
    """Of the frequency and the damping."""

    @property
    def is_learnt(self) -> bool:
        return self.learnt >= _LEAST_SAMPLES

    def learn(self, reading: Reading) -> None:
        """Add a reading to the baseline, of which an even sample is kept."""
        if self.learnt % self.stride == 0:
            self.samples.append((reading.frequency, reading.damping))
        if len(self.samples) == _MOST_SAMPLES:
            self.samples, self.stride = self.samples[::2], 2 * self.stride
        self.learnt += 1
        self.is_known, self.frequency, self.cusums = True, reading.frequency.value, None

    def move(self, seconds: float) -> None:
        """Follow a correction of the clock."""
        self.seen += seconds
        self.recent = [
            x._replace(start=x.start + seconds, time=x.time + seconds) for x in self.recent
        ]

    def forget(self) -> None:
        """Make room for a new baseline."""
        self.is_known |= bool(self.recent)
        self.samples, self.stride, self.learnt, self.cusums = [], 1, 0, None

    def usual(self) -> tuple[float, float]:
        """The baseline's frequency and damping, or NaN if there is none."""
        cusums = self.cusums or (self._cusums() if self.samples else None)
        return (cusums[0].value, cusums[1].value) if cusums else (math.nan, math.nan)

    def dampings(self) -> list[Estimate]:
        """Those that were learnt, or once they have been summed up, as many of their like."""
        if self.samples or not self.cusums:
            return [damping for _, damping in self.samples]
        usual = Estimate(self.cusums[1].value, self.cusums[1].scatter)
        return [usual] * min(self.learnt, _MOST_SAMPLES)

    def test(self, reading: Reading, settings: ShiftSettings, window: float) -> str | None:
        """Test a reading against the baseline, and name the change if that makes one certain."""
        if self.cusums is None:
            self.cusums = self._cusums()
            self.frequency = self.cusums[0].value
        frequency, damping = self.cusums
        # A share of nothing is no tolerance, so for values near zero the window sets the scale.
        frequency.update(
            reading.frequency, settings.frequency * max(abs(self.frequency), 1 / window)
        )
        decays = damping.value > 2 * damping.scatter and damping.value * window > 0.01
        damping.update(
            reading.damping, settings.damping * (damping.value if decays else 2 / window)
        )
        if damping.is_in_alarm:
            return "growth" if damping.fall and reading.grows else "damping"
        return "frequency" if frequency.is_in_alarm else None

    def _cusums(self) -> tuple[Cusum, Cusum]:
        frequencies, dampings = zip(*self.samples, strict=True)
        return Cusum.learnt(frequencies), Cusum.learnt(dampings)
