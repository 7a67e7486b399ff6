"""What is known of one recurring mode."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from poletrack.core import portable
from poletrack.core.settings import ShiftSettings
from poletrack.events._cusum import FEWEST_FOR_DRIFT, Cusum
from poletrack.events._readings import Estimate, Reading
from poletrack.events._records import Row

RECURRING = 3
"""The readings that make a change last."""

_LEAST_SAMPLES, _MOST_SAMPLES = 4, 64

_MOSTLY_A_MODE = 0.15


@portable
@dataclass(slots=True, eq=False)
class BaselineMode:
    """A place in the spectrum, the rows that are coming in there, and its baseline."""

    frequency: float
    """Where it was last read."""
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
    number: int = -1
    track: int = -1
    shape: np.ndarray | None = None
    is_dependable: bool = True
    """An ambient mode that is seldom heard is not judged: its rows may well be something else's."""
    streak: int = 0
    """The ambient readings in a row that it has given at one frequency."""
    drifts: tuple[float, float] = (0.0, 0.0)
    """Those of its earlier baselines. The weather is no milder after an event."""
    usual_frequency: Cusum | None = None
    """That of an earlier baseline, if it has seen the weather and the mode has stayed within it."""
    line_share: float = 0.0
    """The share of the latest ambient rows on its track that were a machine's line."""
    passed_at: float = -math.inf
    """When a wandering line was last seen beside it."""

    @property
    def is_learnt(self) -> bool:
        return self.learnt >= _LEAST_SAMPLES

    @property
    def is_judged(self) -> bool:
        return self.is_dependable and self.line_share < _MOSTLY_A_MODE

    def learn(self, reading: Reading) -> None:
        """Add a reading to the baseline, of which an even sample is kept."""
        if self.learnt % self.stride == 0:
            self.samples.append((reading.frequency, reading.damping))
        if len(self.samples) == _MOST_SAMPLES:
            self.samples, self.stride = self.samples[::2], 2 * self.stride
        self.learnt += 1
        self.is_known, self.cusums = True, None

    def borrow_drift(self, others: Iterable["BaselineMode"]) -> None:
        """If its baseline is too short to show the weather, expect as much as any mode has had."""
        if self.cusums is None and self.learnt < FEWEST_FOR_DRIFT and not self.drifts[0]:
            drifts = ((x.cusums[0].drift if x.cusums else x.drifts[0], x) for x in others)
            share = max(drift / abs(other.frequency or 1) for drift, other in drifts)
            self.drifts = share * abs(self.frequency), self.drifts[1]

    def inherit(self, old: "BaselineMode") -> None:
        """Become the mode `old`, which has moved here."""
        self.is_known, self.peak, self.number = True, old.peak, old.number
        self.samples, self.stride, self.learnt = old.samples, old.stride, old.learnt
        self.cusums, self.drifts, self.usual_frequency = old.cusums, old.drifts, old.usual_frequency

    def move(self, seconds: float) -> None:
        """Follow a correction of the clock."""
        self.seen, self.passed_at = self.seen + seconds, self.passed_at + seconds
        self.recent = [
            x._replace(start=x.start + seconds, time=x.time + seconds) for x in self.recent
        ]

    def forget(self) -> None:
        """Make room for a new baseline."""
        self.is_known |= bool(self.recent)
        if cusums := self._summary():
            self.drifts = cusums[0].drift, cusums[1].drift
            has_stayed = cusums[0].drift and not cusums[0].is_rising
            self.usual_frequency = cusums[0] if has_stayed else None
        self.samples, self.stride, self.learnt, self.cusums = [], 1, 0, None

    def usual(self) -> tuple[float, float]:
        """The baseline's frequency and damping, or NaN if there is none."""
        cusums = self._summary()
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
        frequency, damping = self.cusums
        # A share of nothing is no tolerance, so for values near zero the window sets the scale.
        tolerance = settings.frequency * max(abs(frequency.value), 1 / window)
        frequency.update(reading.frequency, tolerance + frequency.weather)
        decays = damping.value > 2 * damping.scatter and damping.value * window > 0.01
        damping.update(
            reading.damping, settings.damping * (damping.value if decays else 2 / window)
        )
        if damping.is_in_alarm:
            return "growth" if damping.fall and reading.grows else "damping"
        return "frequency" if frequency.is_in_alarm else None

    def _summary(self) -> tuple[Cusum, Cusum] | None:
        """Return the baseline as it stands, if there is one, without settling it."""
        return self.cusums or (self._cusums() if self.samples else None)

    def _cusums(self) -> tuple[Cusum, Cusum]:
        frequencies, dampings = zip(*self.samples, strict=True)
        cusums = self.usual_frequency or Cusum.learnt(frequencies), Cusum.learnt(dampings)
        for cusum, drift in zip(cusums, self.drifts, strict=True):
            cusum.drift = max(cusum.drift, drift)
        return cusums
