"""Where in its stream a source's chunk belongs, which its message may or may not state."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

from poletrack.client.protocol import wire
from poletrack.core import portable
from poletrack.core.settings import Config, Plan, Stream
from poletrack.stream.conditioning import longest_hole
from poletrack_services.sources.reader import Received

log = logging.getLogger(__name__)

_STATED_SLACK, _ARRIVAL_SLACK = 2.0, 60.0
"""The seconds by which a dated stream may drift from the stated times, or from the arrivals."""


@portable
@dataclass
class Place:
    """Where a source's stream stands."""

    opening: dict[str, Any]
    """The arguments of its sender."""
    origin: int
    """The source's own index of sample 0."""
    position: int = 0
    """The stream's next sample."""
    began: float = 0.0
    """The Unix time at which it would have begun, by the last message that came at once."""
    has_loss: bool = False
    """Whether samples are known to be lost at `position`."""
    is_ending: bool = False


class Placement(NamedTuple):
    """The rules for one stream. In each method, `now` is the Unix time at which the chunk came."""

    stream: str
    rate: float
    dates: bool
    least_gap: int
    """A loss of unknown length is at least so many samples, which are too many to fit across."""

    @classmethod
    def of(cls, stream: str, rate: float, dtype: str, dates: bool, config: Config) -> "Placement":
        """Raise `SettingsError` if the config does not fit such a stream."""
        kind = Stream(stream, rate, is_complex=dtype.startswith("complex"))
        return cls(stream, rate, dates, longest_hole(Plan(kind, config.for_stream(stream))) + 1)

    def first_place(self, chunk: Received, token: str, now: float) -> Place:
        """Return the place of a stream that begins with `chunk`."""
        opening = {
            "token": token,
            "is_complex": chunk.samples.dtype.kind == "c",
            "stream": self.stream,
            "rate": self.rate,
            "start": self.date(chunk, now) if self.dates else 0.0,
            "append": not self.dates,
            "reset_clock": self.dates,
            "backlog": 3 * len(chunk.samples) / self.rate,
        }
        return Place(opening, chunk.start or 0, began=now)

    def locate(self, chunk: Received, place: Place, now: float) -> int | None:
        """Return the chunk's index in the stream, or None if a new stream must begin with it."""
        index = self._index(chunk, place, now)
        if not 0 <= index - place.position < wire.MAX_INDEX // 4:
            log.warning("the source of %r has restarted", self.stream)
        elif off := self._clock_error(chunk, place, index, now):
            log.warning("the clock of %r is %.3g s off: it begins anew", self.stream, off)
        else:
            return index
        return None

    def advance(self, chunk: Received, place: Place, index: int, now: float) -> None:
        """Move the place past a chunk that has been located."""
        place.position, place.has_loss = index + len(chunk.samples), False
        if not chunk.is_late:
            place.began = now - place.position / self.rate

    def date(self, chunk: Received, now: float) -> float:
        """Return the Unix time of the first sample. If it states none, its arrival stands in."""
        return now - len(chunk.samples) / self.rate if chunk.time is None else chunk.time

    def _index(self, chunk: Received, place: Place, now: float) -> int:
        """Without an index from the source, the length of a loss is judged by the time."""
        if chunk.start is not None:
            return chunk.start - place.origin
        if not place.has_loss:
            return place.position
        began = place.began if chunk.time is None else place.opening["start"]
        due = round((self.date(chunk, now) - began) * self.rate)
        return max(due, place.position + self.least_gap)

    def _clock_error(self, chunk: Received, place: Place, index: int, now: float) -> float:
        """Return the seconds by which a dated stream's clock is ahead, or 0 if that is little."""
        if not self.dates or (chunk.time is None and chunk.is_late):
            return 0.0
        slack = max(_STATED_SLACK, 2 / self.rate)
        if chunk.time is None:  # A busy network makes it late.
            slack = max(_ARRIVAL_SLACK, 2 * len(chunk.samples) / self.rate)
        off = place.opening["start"] + index / self.rate - self.date(chunk, now)
        return off if abs(off) > slack else 0.0
