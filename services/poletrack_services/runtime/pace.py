"""How a stream's samples arrive: at what rate, and in lots of what size."""

import logging
import math
from collections import deque
from dataclasses import dataclass

from poletrack.core import portable

log = logging.getLogger(__name__)

_PERIOD, _PERIODS = 4.0, 3
"""The rate is measured over at least so many seconds, so many times in a row."""

LOT_SECONDS, _LOTS = 1.0, 2
"""Samples that come within so long are one lot, and the next is overdue after so many of those."""

_LONGEST_PAUSE = 2 * 86_400.0

_TOLERANCE = 0.1
_AGREE = 1.25
"""The measurements agree within this factor. Those of a pause and the rush after it do not."""


class Pace:
    """A wrong rate scales every frequency, and nothing in the samples shows it."""

    def __init__(self, stream: str, rate: float) -> None:
        self.warning = ""
        self._stream, self._rate = stream, rate
        self._rates: deque[float] = deque(maxlen=_PERIODS)
        self._mark = math.nan, 0

    def note(self, seconds: float, count: int, *, is_live: bool = True) -> None:
        """Take the count of samples so far, at a time.

        Unless they `is_live`, something else sets their pace, such as a queue that is draining.
        """
        since, before = self._mark
        if not (is_live and seconds >= since):
            self._mark = seconds, count
            self._rates.clear()
        elif seconds >= since + _PERIOD:
            self._mark = seconds, count
            self._rates.append((count - before) / (seconds - since))
            if len(self._rates) == _PERIODS and max(self._rates) < _AGREE * min(self._rates):
                self._judge()

    def _judge(self) -> None:
        errors = [rate / self._rate - 1 for rate in self._rates]
        if max(errors) < -_TOLERANCE or min(errors) > _TOLERANCE:
            is_news, real = not self.warning, sum(self._rates) / _PERIODS
            self.warning = (
                f"samples at about {real:.3g} Hz, where its rate is given as {self._rate:g} Hz: "
                "if that is wrong, so is every frequency"
            )
            if is_news:
                log.warning("%r has %s", self._stream, self.warning)
        elif max(map(abs, errors)) < _TOLERANCE:
            self.warning = ""


@portable
@dataclass
class Lots:
    """How many samples a sender delivers together, which says how long it may then pause."""

    size: int = 0
    began: float = -math.inf
    latest: float = 0.0

    def note(self, now: float, count: int) -> bool:
        """Take the arrival of so many samples, and say whether they begin a new lot."""
        self.latest = now
        if is_new := not 0 <= now - self.began < LOT_SECONDS:
            self.size, self.began = 0, now
        self.size += count
        return is_new

    def pause(self, rate: float) -> float:
        """Return the seconds that may pass without samples, as for a logger that sends hourly."""
        return min(_LOTS * self.size / rate, _LONGEST_PAUSE)
