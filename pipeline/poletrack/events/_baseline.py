"""The baseline of one mode: its usual frequency and damping, and the test for a change in them.

A row is the mode's fit in one window. A reading combines the rows of one ring-down, or of one
stretch of time, into a single estimate. Drift is the slow variation of the readings, which is
usually caused by the weather.
"""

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
"""The number of readings in which a mode must appear before it counts as lasting. This is also the
number of latest readings that each mode keeps.
"""

_LEAST_SAMPLES, _MOST_SAMPLES = 4, 64
"""The minimum number of readings in a mode's baseline, and the maximum number that are stored. A
mode with fewer than the minimum goes on learning, even after the baseline period.
"""

_MOSTLY_A_MODE = 0.15
"""An ambient mode is not tested for changes if at least this fraction of the recent rows on its
track were marked as a machine's line, because it is then probably such a line itself.
"""


@portable
@dataclass(slots=True, eq=False)
class BaselineMode:
    """One recurring mode of a stream, with its latest rows and readings, and its baseline."""

    frequency: float
    """The mode's current frequency in Hz: the median of its latest readings."""
    seen: float
    """The time of the mode's latest row."""
    is_known: bool = False
    """Whether the mode was in the baseline or has been reported, and so is not a new mode."""
    is_growing: bool = False
    """Whether the mode was reported as growing, and every reading since has shown growth."""
    peak: float = 0.0
    """The mode's maximum amplitude during the stream's first baseline period."""
    rows: list[Row] = field(default_factory=list)
    """The rows collected so far for the mode's next reading."""
    recent: list[Reading] = field(default_factory=list)
    samples: list[tuple[Estimate, Estimate]] = field(default_factory=list)
    """The frequency and damping of the baseline's readings. Of the `learnt` readings, one in every
    `stride` is stored.
    """
    stride: int = 1
    learnt: int = 0
    cusums: tuple[Cusum, Cusum] | None = None
    """The cumulative-sum tests of the mode's frequency and of its damping, in that order."""
    number: int = -1
    track: int = -1
    shape: np.ndarray | None = None
    is_dependable: bool = True
    """Whether the mode is detected often enough to be tested for changes. The rows of an ambient
    mode that is seldom detected may well come from some other source.
    """
    streak: int = 0
    """The number of consecutive ambient readings of the mode that have agreed in frequency."""
    drifts: tuple[float, float] = (0.0, 0.0)
    """The slow drift of the frequency and of the damping in the mode's earlier baselines. It is
    carried over to a new baseline, since the weather varies just as much after an event.
    """
    usual_frequency: Cusum | None = None
    """The frequency test of an earlier baseline, to be reused after an event. It is kept only if
    that baseline measured a drift and the mode's frequency has stayed within its range.
    """
    line_share: float = 0.0
    """The fraction of the recent ambient rows on the mode's track that were a machine's line."""
    passed_at: float = -math.inf
    """The last time at which a machine's line of varying frequency was seen near the mode."""

    @property
    def is_learnt(self) -> bool:
        return self.learnt >= _LEAST_SAMPLES

    @property
    def is_judged(self) -> bool:
        return self.is_dependable and self.line_share < _MOSTLY_A_MODE

    def learn(self, reading: Reading) -> None:
        """Add a reading to the baseline. A long baseline stores an evenly spaced subset."""
        if self.learnt % self.stride == 0:
            self.samples.append((reading.frequency, reading.damping))
        if len(self.samples) == _MOST_SAMPLES:
            self.samples, self.stride = self.samples[::2], 2 * self.stride
        self.learnt += 1
        self.is_known, self.cusums = True, None

    def borrow_drift(self, others: Iterable["BaselineMode"]) -> None:
        """Assume a frequency drift for this mode if its baseline is too short to measure one.

        The drift that is assumed, relative to the frequency, is the largest among `others`.
        """
        if self.cusums is None and self.learnt < FEWEST_FOR_DRIFT and not self.drifts[0]:
            drifts = ((x.cusums[0].drift if x.cusums else x.drifts[0], x) for x in others)
            share = max(drift / abs(other.frequency or 1) for drift, other in drifts)
            self.drifts = share * abs(self.frequency), self.drifts[1]

    def inherit(self, old: "BaselineMode") -> None:
        """Take over the number and baseline of `old`, the same mode before its frequency moved."""
        self.is_known, self.peak, self.number = True, old.peak, old.number
        self.samples, self.stride, self.learnt = old.samples, old.stride, old.learnt
        self.cusums, self.drifts, self.usual_frequency = old.cusums, old.drifts, old.usual_frequency

    def move(self, seconds: float) -> None:
        """Add `seconds` to the stored times, after the stream's clock has been corrected."""
        self.seen, self.passed_at = self.seen + seconds, self.passed_at + seconds
        self.recent = [
            x._replace(start=x.start + seconds, time=x.time + seconds) for x in self.recent
        ]

    def forget(self) -> None:
        """Discard the mode's baseline so that a new one can be learnt.

        The measured drift (the slow variation of frequency and damping, as from weather) is kept.
        """
        self.is_known |= bool(self.recent)
        if cusums := self._summary():
            self.drifts = cusums[0].drift, cusums[1].drift
            has_stayed = cusums[0].drift and not cusums[0].is_rising
            self.usual_frequency = cusums[0] if has_stayed else None
        self.samples, self.stride, self.learnt, self.cusums = [], 1, 0, None

    def usual(self) -> tuple[float, float]:
        """Return the baseline's frequency and damping, or two NaNs if there is no baseline."""
        cusums = self._summary()
        return (cusums[0].value, cusums[1].value) if cusums else (math.nan, math.nan)

    def dampings(self) -> list[Estimate]:
        """Return the damping estimates from which the baseline was learnt.

        If those estimates have been discarded, return copies of the baseline's damping instead,
        with its scatter as their standard deviation.
        """
        if self.samples or not self.cusums:
            return [damping for _, damping in self.samples]
        usual = Estimate(self.cusums[1].value, self.cusums[1].scatter)
        return [usual] * min(self.learnt, _MOST_SAMPLES)

    def test(self, reading: Reading, settings: ShiftSettings, window: float) -> str | None:
        """Test a reading against the baseline, and return the kind of change that it confirms.

        The result is "frequency", "damping" or "growth", or None if no change is confirmed.
        `window` is the window length in seconds.
        """
        if self.cusums is None:
            self.cusums = self._cusums()
        frequency, damping = self.cusums
        # A relative tolerance vanishes near zero, so there the window length sets the scale.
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
        """Return the cumulative-sum (CUSUM) tests for a change of frequency and of damping.

        They are built from the baseline so far, and the result is None if that is empty. Tests
        built for this call are not stored, so learning can continue.
        """
        return self.cusums or (self._cusums() if self.samples else None)

    def _cusums(self) -> tuple[Cusum, Cusum]:
        frequencies, dampings = zip(*self.samples, strict=True)
        cusums = self.usual_frequency or Cusum.learnt(frequencies), Cusum.learnt(dampings)
        for cusum, drift in zip(cusums, self.drifts, strict=True):
            cusum.drift = max(cusum.drift, drift)
        return cusums
