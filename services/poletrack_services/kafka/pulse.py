"""A poll of the brokers, once a second, for the end offset of each partition.

The answers show whether the brokers are reachable, how far the member lags, and how long a stream
has really been silent.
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
"""The seconds between polls."""
_AWAY_SECONDS = 5.0
"""The seconds without an answer from the brokers after which the member is reported unhealthy."""


class Beat(NamedTuple):
    """The result of one poll: the end offset that a partition had at one moment."""

    at: float
    """The monotonic time at which the partition's end offset was `end`."""
    end: int


class LogClock:
    """A partition's clock, in seconds, for deciding when a stream is silent.

    It advances to the time of a poll only once the member has read all the records that existed at
    that poll. It therefore stops while the member is stalled or the brokers are unreachable, so
    that neither makes a stream seem silent.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.beats: deque[Beat] = deque()
        """The polls whose end offsets the member has not reached yet. `Pulse` appends to them."""
        self._last = math.inf

    def reach(self, offset: int) -> None:
        """Advance the clock, given that the member has read all records before `offset`."""
        while self.beats and self.beats[0].end <= offset:
            at = self.beats.popleft().at
            self.seconds, self._last = self.seconds + min(max(at - self._last, 0), 2 * _PERIOD), at

    def lag(self, offset: int) -> tuple[int, float]:
        """Return the number of unread records from `offset` on, and the age of the oldest.

        The age is a lower bound, in seconds.
        """
        self.reach(offset)
        if not self.beats:
            return 0, 0.0
        return self.beats[-1].end - offset, time.monotonic() - self.beats[0].at


class Pulse:
    """A thread that polls the brokers and updates `clocks`, a `LogClock` by partition number."""

    def __init__(self, cluster: Cluster) -> None:
        self.clocks: Mapping[int, LogClock] = {}
        self._cluster, self._answered = cluster, time.monotonic()
        self._trouble, self._stop = "", threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        """An error message if the brokers have not answered for `_AWAY_SECONDS`, or else None."""
        if time.monotonic() < self._answered + _AWAY_SECONDS:
            return None
        return self._trouble or "no Kafka broker has answered lately"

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
