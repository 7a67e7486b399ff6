"""The order in which streams have their samples cut into windows and sent to the solvers.

The stream that has used the least solver time is next.
"""

import heapq
import itertools
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from poletrack_services.ingest.feed import Feed


class Turns:
    """A queue of streams that shares solver time equally among them.

    The method is start-time fair queueing (Goyal, Vin and Cheng, 1996). Each stream has a virtual
    clock, which advances by the solver time of its jobs. The stream with the earliest clock goes
    next. An idle stream cannot save up time: when it joins the queue, its clock is moved forward to
    the start of the latest turn, which still puts it ahead of the busy streams.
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
        """Add `seconds` to the solver time charged to the stream `feed`, delaying its next turn."""
        self._clocks[feed] = self._now + seconds
