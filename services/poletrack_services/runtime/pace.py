"""Measurement of how a stream's samples arrive: their real rate, and the size of each delivery."""

import logging
import math
from collections import deque
from dataclasses import dataclass

from poletrack.core import portable

log = logging.getLogger(__name__)

_PERIOD, _PERIODS = 4.0, 3
"""The minimum seconds in one measurement of the arrival rate, and the measurements required.

A warning therefore needs a rate that has been wrong steadily for at least 12 s.
"""

LOT_SECONDS, _LOTS = 1.0, 2
"""The seconds within which samples count as one lot (one delivery), and the allowed pause in lots.

A sender is not overdue until it has paused for `_LOTS` times the duration of its last lot.
"""

_LONGEST_PAUSE = 2 * 86_400.0
"""The maximum pause, in seconds, that a large lot can justify (two days)."""

_TOLERANCE = 0.1
"""The relative difference between the arrival rate and the stated rate that causes a warning."""
_AGREE = 1.25
"""The maximum ratio between measurements of the arrival rate that count as steady.

It rules out a pause followed by a rush of delayed samples.
"""


class Pace:
    """A check that a live stream's samples arrive at the rate that its sender states.

    A wrong rate scales every frequency, and cannot be detected from the sample values. `warning`
    describes a mismatch, and is empty if there is none.
    """

    def __init__(self, stream: str, rate: float) -> None:
        self.warning = ""
        self._stream, self._rate = stream, rate
        self._rates: deque[float] = deque(maxlen=_PERIODS)
        self._mark = math.nan, 0

    def note(self, seconds: float, count: int, *, is_live: bool = True) -> None:
        """Record that `count` samples in total have arrived by the time `seconds`.

        Pass `is_live=False` if something other than the sensor sets the pace, such as a queue that
        is draining. The measurement then starts again.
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
                "if the given rate is wrong, so is every frequency"
            )
            if is_news:
                log.warning("%r has %s", self._stream, self.warning)
        elif max(map(abs, errors)) < _TOLERANCE:
            self.warning = ""


@portable
@dataclass
class Lots:
    """The size of a sender's latest lot, the samples that it delivered together.

    The size determines how long the sender may pause before its stream counts as silent.
    """

    size: int = 0
    began: float = -math.inf
    latest: float = 0.0

    def note(self, now: float, count: int) -> bool:
        """Record that `count` samples arrived at the time `now`.

        Say whether they begin a new delivery. Samples that arrive within `LOT_SECONDS` of a
        delivery's start belong to that delivery.
        """
        self.latest = now
        if is_new := not 0 <= now - self.began < LOT_SECONDS:
            self.size, self.began = 0, now
        self.size += count
        return is_new

    def pause(self, rate: float) -> float:
        """Return the seconds for which the sender may pause before its stream counts as silent.

        The pause grows with the duration of the samples last delivered together, at `rate` Hz, so
        that a logger that sends once an hour raises no alarm.
        """
        return min(_LOTS * self.size / rate, _LONGEST_PAUSE)
