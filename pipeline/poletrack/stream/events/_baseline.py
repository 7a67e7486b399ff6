"""What is known of one recurring mode."""

import math
from dataclasses import dataclass, field

from poletrack._settings import ShiftSettings
from poletrack.stream.events._norms import Norm
from poletrack.stream.events._readings import Estimate, Reading
from poletrack.stream.events._records import Row

RECURRING = 3
"""The readings that make a change last."""

_LEAST_LESSONS, _MOST_LESSONS = 4, 64


@dataclass(slots=True, eq=False)
class Mode:
    """A place in the spectrum, the rows that are coming in there, and what earlier ones taught."""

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
    lessons: list[tuple[Estimate, Estimate]] = field(default_factory=list)
    """The frequency and damping of every `stride`-th of the `taught` readings."""
    stride: int = 1
    taught: int = 0
    norms: tuple[Norm, Norm] | None = None
    """Of the frequency and the damping."""

    @property
    def is_learnt(self) -> bool:
        return self.taught >= _LEAST_LESSONS

    def learn(self, reading: Reading) -> None:
        """Add a reading to the baseline, of which an even sample is kept."""
        if self.taught % self.stride == 0:
            self.lessons.append((reading.frequency, reading.damping))
        if len(self.lessons) == _MOST_LESSONS:
            self.lessons, self.stride = self.lessons[::2], 2 * self.stride
        self.taught += 1
        self.is_known, self.frequency, self.norms = True, reading.frequency.value, None

    def forget(self) -> None:
        """Make room for a new baseline."""
        self.is_known |= bool(self.recent)
        self.lessons, self.stride, self.taught, self.norms = [], 1, 0, None

    def usual(self) -> tuple[float, float]:
        """The baseline's frequency and damping, or NaN if there is none."""
        norms = self.norms or (self._norms() if self.lessons else None)
        return (norms[0].value, norms[1].value) if norms else (math.nan, math.nan)

    def judge(self, reading: Reading, settings: ShiftSettings, window: float) -> str | None:
        """Weigh a reading against the baseline, and name the change if that makes one certain."""
        if self.norms is None:
            self.norms = self._norms()
            self.frequency = self.norms[0].value
        frequency, damping = self.norms
        # A share of nothing is no tolerance, so for values near zero the window sets the scale.
        frequency.weigh(
            reading.frequency, settings.frequency * max(abs(self.frequency), 1 / window)
        )
        decays = damping.value > 2 * damping.scatter and damping.value * window > 0.01
        damping.weigh(reading.damping, settings.damping * (damping.value if decays else 2 / window))
        if damping.is_broken:
            return "growth" if damping.fall and reading.grows else "damping"
        return "frequency" if frequency.is_broken else None

    def _norms(self) -> tuple[Norm, Norm]:
        frequencies, dampings = zip(*self.lessons, strict=True)
        return Norm.learnt(frequencies), Norm.learnt(dampings)
