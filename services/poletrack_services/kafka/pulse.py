"""Asking the brokers, every second, where the partitions end.

That one question tells whether the brokers are there, how far a member is behind, and how long a
stream has really been silent.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from poletrack import ServiceError
from poletrack.client.kafka import Cluster

log = logging.getLogger(__name__)

_PERIOD = 1.0
_AWAY_SECONDS = 5.0


class Beat(NamedTuple):
    at: float
    """The monotonic time at which the partition ended at `end`."""
    end: int


class LogClock:
    """A partition's time, which passes only as the member reads what was written meanwhile.

    It stands still while the member is behind or the brokers are away. So neither makes a stream
    seem silent.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.beats: deque[Beat] = deque()
        """Those that the member has not read up to yet. Another thread appends to them."""
        self._last = math.inf

    def reach(self, offset: int) -> None:
        while self.beats and self.beats[0].end <= offset:
            at = self.beats.popleft().at
            self.seconds, self._last = self.seconds + min(max(at - self._last, 0), 2 * _PERIOD), at

    def lag(self, offset: int) -> tuple[int, float]:
        """Return the records that wait beyond `offset`, and the seconds that they have at least."""
        self.reach(offset)
        if not self.beats:
            return 0, 0.0
        return self.beats[-1].end - offset, time.monotonic() - self.beats[0].at


class Pulse:
    """A thread that feeds the `clocks`, which are those of the member's partitions by number."""

    def __init__(self, cluster: Cluster) -> None:
        self.clocks: Mapping[int, LogClock] = {}
        self._cluster, self._answered = cluster, time.monotonic()
        self._trouble, self._stop = "", threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        """What is wrong, if the brokers have not answered for a while."""
        if time.monotonic() < self._answered + _AWAY_SECONDS:
            return None
        return self._trouble or "the Kafka brokers do not answer"

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.wait(_PERIOD):
            clocks, at = self.clocks, time.monotonic()
            try:
                ends = self._cluster.offsets(self._cluster.topics.samples, clocks or [0], "end")
            except ServiceError as error:
                if not self._trouble:
                    log.error("%s", error)
                self._trouble = str(error)
                continue
            if self._trouble:
                log.warning("the brokers answer again")
            self._answered, self._trouble = time.monotonic(), ""
            for number, clock in clocks.items():
                clock.beats.append(Beat(at, ends[number]))
