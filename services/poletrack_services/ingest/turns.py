"""Whose samples are cut next: those of the stream that has had the least of the solvers' time."""

import heapq
import itertools
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from poletrack_services.ingest.feed import Feed


class Turns:
    """Start-time fair queueing (Goyal, Vin and Cheng, 1996).

    Each stream has a clock that runs by the cost of its jobs. One that was idle saves nothing up:
    its clock is set forward to that of the last turn, which still puts it ahead of any busy one.
    """

    def __init__(self) -> None:
        self._clocks = WeakKeyDictionary[Feed, float]()
        self._waiting: set[Feed] = set()
        self._queue: list[tuple[float, int, Feed]] = []
        self._now, self._arrivals = 0.0, itertools.count()

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Feed]:
        return iter(self._waiting)

    def __contains__(self, feed: Feed) -> bool:
        return feed in self._waiting

    def add(self, feed: Feed) -> None:
        if feed not in self._waiting:
            self._waiting.add(feed)
            clock = max(self._clocks.get(feed, 0.0), self._now)
            heapq.heappush(self._queue, (clock, next(self._arrivals), feed))

    def take(self) -> Feed:
        self._now, _, feed = heapq.heappop(self._queue)
        self._waiting.remove(feed)
        return feed

    def charge(self, feed: Feed, seconds: float) -> None:
        """Count the cost of the turn that `feed` has just taken."""
        self._clocks[feed] = self._now + seconds
