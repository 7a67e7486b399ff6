"""Decide the sample index of each chunk from a source, whose messages may not state an index."""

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
"""The maximum seconds by which a dated stream's clock may differ from the times that its messages
state, and from their arrival times if they state none. The second limit is larger because the
network delays messages. Beyond a limit, the stream restarts with a corrected clock."""


@portable
@dataclass
class Place:
    """The current position and clock of a source's stream. It is saved, so the stream can
    resume.
    """

    opening: dict[str, Any]
    """The keyword arguments with which the stream's sender is created."""
    origin: int
    """The index, in the source's own numbering, of the stream's sample 0."""
    position: int = 0
    """The index of the stream's next sample."""
    began: float = 0.0
    """The Unix time of sample 0, estimated from the arrival of the latest undelayed message."""
    has_loss: bool = False
    """Whether samples are known to have been lost at `position`."""
    is_ending: bool = False


class Placement(NamedTuple):
    """The rules that give the chunks of one stream their sample indices.

    In each method, `now` is the Unix time at which the chunk arrived.
    """

    stream: str
    rate: float
    dates: bool
    least_gap: int
    """The minimum number of samples assumed for a loss of unknown length. It is one more than the
    longest run of missing samples that a window may span, so no window is fitted across the loss.
    """

    @classmethod
    def of(cls, stream: str, rate: float, dtype: str, dates: bool, config: Config) -> "Placement":
        """Return the rules that give a stream's chunks their sample indices.

        Raise `SettingsError` if `config` does not suit the stream.
        """
        kind = Stream(stream, rate, is_complex=dtype.startswith("complex"))
        return cls(stream, rate, dates, longest_hole(Plan(kind, config.for_stream(stream))) + 1)

    def first_place(self, chunk: Received, token: str, now: float) -> Place:
        """Return the initial position and clock of a new stream that begins with `chunk`.

        The stream's sender will be able to buffer at least three chunks of this size, whatever the
        config says.
        """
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
            log.warning(
                "the clock of %r is %.3g s off: the stream begins anew with a corrected clock",
                self.stream,
                off,
            )
        else:
            return index
        return None

    def advance(self, chunk: Received, place: Place, index: int, now: float) -> None:
        """Move the stream's position `place` past `chunk`, which starts at the sample `index`."""
        place.position, place.has_loss = index + len(chunk.samples), False
        if not chunk.is_late:
            place.began = now - place.position / self.rate

    def date(self, chunk: Received, now: float) -> float:
        """Return the Unix time of the chunk's first sample.

        If the message states no time, assume that its samples end at the time of arrival.
        """
        return now - len(chunk.samples) / self.rate if chunk.time is None else chunk.time

    def _index(self, chunk: Received, place: Place, now: float) -> int:
        """Return the stream index of the chunk's first sample.

        If samples were lost and the source gives no index, estimate their number from the elapsed
        time.
        """
        if chunk.start is not None:
            return chunk.start - place.origin
        if not place.has_loss:
            return place.position
        began = place.began if chunk.time is None else place.opening["start"]
        due = round((self.date(chunk, now) - began) * self.rate)
        return max(due, place.position + self.least_gap)

    def _clock_error(self, chunk: Received, place: Place, index: int, now: float) -> float:
        """Return the seconds by which the stream's clock is ahead of the chunk's Unix time.

        Return 0 if the difference is within tolerance, or if the stream does not use Unix times.
        """
        if not self.dates or (chunk.time is None and chunk.is_late):
            return 0.0
        slack = max(_STATED_SLACK, 2 / self.rate)
        if chunk.time is None:  # Allow more for arrival times, which a busy network delays.
            slack = max(_ARRIVAL_SLACK, 2 * len(chunk.samples) / self.rate)
        off = place.opening["start"] + index / self.rate - self.date(chunk, now)
        return off if abs(off) > slack else 0.0
