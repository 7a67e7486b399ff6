"""The recent results of each stream, in bounded memory. One thread writes, and others read."""

import math
import threading
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from poletrack.core import clock_origin
from poletrack.core.tables import streams_of

POINT = np.dtype(
    [(name, "f8") for name in ("time", "frequency", "damping", "damping_std", "amplitude")]
    + [("snr_db", "f8"), ("latency", "f8"), ("track", "i8")]
)
_ALL_ROWS = 1_000_000
"""The maximum number of rows for all streams together, shared equally. It bounds the memory."""
_MOST_STREAMS = 10_000
"""The maximum number of streams that are kept."""
_MOST_MARKS = 200
"""The maximum number of gaps, and of events, that are kept for each stream."""


@dataclass(frozen=True)
class View:
    """A copy of one stream's recent rows, gaps and events. Times are in seconds from `origin`."""

    version: int
    origin: int
    points: np.ndarray
    gaps: list[tuple[float, float]]
    events: list[tuple[float, str]]
    gap_count: int
    state: str


@dataclass
class _ShownStream:
    version: int = 0
    number: int = 0
    """The sequence number of the stream's latest message, used to skip repeated messages."""
    parts: deque[np.ndarray] = field(default_factory=deque)
    count: int = 0
    gaps: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_MOST_MARKS))
    events: deque[tuple[float, str]] = field(default_factory=lambda: deque(maxlen=_MOST_MARKS))
    gap_count: int = 0
    origin: int | None = None
    state: str = "running"

    def since_origin(self, time: float) -> float:
        """Return `time` relative to the zero of the stream's time axis, which the first call sets.

        GPS and Unix times have too many digits to read on an axis, so for such a clock the zero is
        put near the first `time`.
        """
        if self.origin is None:
            self.origin = clock_origin(time)[0]
        return time - self.origin


class RecentMessages:
    """The latest `rows` rows of each stream, with its gaps and events.

    If there are too many streams, the stream that has been silent for longest is dropped.
    """

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.lost_since: float | None = None
        """The Unix time at which the service stopped answering, or None while it answers."""
        self._streams: dict[str, _ShownStream] = {}
        self._version = 0
        self._status: dict[str, dict[str, Any]] = {}
        self._wanted: dict[str, None] = {}
        self._lock = threading.RLock()

    def add(self, message: dict[str, Any]) -> None:
        """Record one message that a `Subscriber` has received."""
        if "stream" not in message:
            return
        if len(names := streams_of(message)) > 1:
            for name in set(names) & set(self.names()):
                self._add(message | {"stream": name})
        else:
            self._add(message)

    def _add(self, message: dict[str, Any]) -> None:
        with self._lock:
            stream = self._streams.get(message["stream"])
            if stream and message.get("number", math.inf) <= stream.number:
                return
            if stream is None or (message["type"] == "start" and not message.get("changed")):
                stream = _ShownStream()
            self._streams.pop(message["stream"], None)
            self._streams[message["stream"]], stream.number = stream, message.get("number", 0)
            if len(self._streams) > _MOST_STREAMS:
                del self._streams[next(iter(self._streams))]
            stream.version = self._version = self._version + 1
            match message["type"]:
                case "tracks" if len(message["rows"]):
                    self._add_rows(stream, message["rows"], message["latency"])
                case "gap" if "filled" not in message:
                    start = stream.since_origin(message["time"])
                    stream.gaps.append((start, start + message["duration"]))
                    stream.gap_count += 1
                case "event":
                    stream.events.append((stream.since_origin(message["time"]), _label(message)))
                case "start":
                    stream.state = "running"
                case "end":
                    stream.state = "ended" if message["complete"] else "broke off"

    def replace(self, name: str, messages: list[dict[str, Any]]) -> None:
        """Replace everything recorded for the stream `name` by `messages` from the archive."""
        with self._lock:
            self._streams.pop(name, None)
            for message in messages:
                self.add(message)

    def want(self, name: str) -> None:
        """Request that the latest messages of the stream `name` be fetched from the archive."""
        with self._lock:
            self._wanted[name] = None

    def take_wanted(self) -> str | None:
        with self._lock:
            return self._wanted.popitem()[0] if self._wanted else None

    def set_status(self, streams: list[dict[str, Any]]) -> None:
        self._status, self.lost_since = {one["stream"]: one for one in streams}, None

    @property
    def status(self) -> dict[str, dict[str, Any]]:
        """The latest status that the service reported for each stream, by stream name."""
        return self._status

    def names(self) -> list[str]:
        with self._lock:
            return sorted(self._streams)

    def view(self, name: str, newer_than: int = 0) -> View | None:
        """Return a copy of the recent results of the stream `name`.

        Return None if the stream is unknown, or has not changed since the version `newer_than`.
        """
        with self._lock:
            stream = self._streams.get(name)
            if stream is None or stream.version <= newer_than:
                return None
            points = np.concatenate([np.empty(0, POINT), *stream.parts])
            first = points["time"][0] if len(points) >= self._limit() else -math.inf
            gaps = [(max(start, first), stop) for start, stop in stream.gaps if stop > first]
            events = [event for event in stream.events if event[0] >= first]
            origin = stream.origin or 0
            return View(
                stream.version, origin, points, gaps, events, stream.gap_count, stream.state
            )

    def _limit(self) -> int:
        return min(self.rows, _ALL_ROWS // len(self._streams))

    def _add_rows(self, stream: _ShownStream, rows: np.ndarray, latency: float) -> None:
        points = np.empty(len(rows), POINT)
        for name in ("frequency", "damping", "damping_std", "amplitude", "snr_db", "track"):
            points[name] = rows[name]
        points["time"] = rows["time"] - rows["time"][0] + stream.since_origin(rows["time"][0])
        points["latency"] = latency
        stream.parts.append(points)
        stream.count += len(points)
        while (excess := stream.count - self._limit()) > 0:
            oldest = stream.parts.popleft()
            stream.count -= min(len(oldest), excess)
            if len(oldest) > excess:
                stream.parts.appendleft(oldest[excess:].copy())


def _label(event: dict[str, Any]) -> str:
    if math.isfinite(position := event.get("position", math.nan)):
        return f"leak at {position:.0f} m"
    return f"{event['kind']} {event.get('change', '')}".replace("_", " ").strip()
