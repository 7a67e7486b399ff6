"""The samples that a sender holds until the service has archived their windows."""

from collections import deque
from typing import NamedTuple

import numpy as np

from poletrack.client.protocol.wire import cost, held_bytes

_MAX_KEPT_BYTES = 64 << 20
_MOST_EXCUSED = 1 << 23
"""The maximum number of unsent samples that may be exempt from the limit on the backlog."""


class HeldChunk(NamedTuple):
    """Consecutive samples, the first of which has the index `start`."""

    start: int
    samples: np.ndarray

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)

    def split(self, count: int) -> tuple["HeldChunk", "HeldChunk"]:
        head, tail = self.samples[:count], self.samples[count:]
        return HeldChunk(self.start, head), HeldChunk(self.start + count, tail)


class Outbox:
    """A sender's buffer, in which each chunk is first unsent, then in flight, then kept to resend.

    *Credit* is the number of samples that the service allows to be in flight at once.
    """

    def __init__(self) -> None:
        self.unsent_count = 0
        self.dropped = range(0)
        """The indices of the samples that `shed` dropped most recently."""
        self._excused = self._resumed_at = 0
        self._unsent: deque[HeldChunk] = deque()
        self._in_flight: deque[HeldChunk] = deque()
        self._kept: deque[HeldChunk] = deque()
        self._credit_used = 0
        self._kept_bytes = 0

    @property
    def oldest(self) -> int:
        """The index of the oldest sample that is still held, or 0 if none is held."""
        return next((x[0].start for x in (self._kept, self._in_flight, self._unsent) if x), 0)

    @property
    def is_received(self) -> bool:
        return not (self._unsent or self._in_flight)

    def add(self, piece: HeldChunk, *, is_excused: bool = False) -> None:
        """Queue a chunk for sending, except for any part that the service has already received.

        Set `is_excused` for samples that arrive in a rush after an outage. They do not indicate
        overload, so they do not count towards the limit above which unsent samples are dropped.
        """
        received, unsent = piece.split(max(self._resumed_at - piece.start, 0))
        if len(received.samples):
            self._keep(received)
        if count := len(unsent.samples):
            self._excused = min(self._excused + is_excused * count, _MOST_EXCUSED)
            self._unsent.append(unsent)
            self.unsent_count += count

    def next_piece(self, credit: int) -> HeldChunk | None:
        """Mark the next chunk as in flight and return it, or return None if there is none to send.

        `credit` is the number of samples that the service allows to be sent but unacknowledged. A
        chunk that would exceed it is not sent yet.
        """
        if not self._unsent:
            return None
        count = min(len(self._unsent[0].samples), credit // 4)
        if self._credit_used + cost(count) > credit:
            return None
        piece = self._take(count)
        self._credit_used += cost(count)
        self._in_flight.append(piece)
        return piece

    def acknowledge(self, received: int, keep: int) -> None:
        """Apply the service's acknowledgement of all samples before the index `received`.

        Those samples no longer count as in flight, but are kept in case they must be resent. The
        samples before the index `keep` are discarded.
        """
        while self._in_flight and self._in_flight[0].stop <= received:
            self._credit_used -= cost(len(self._in_flight[0].samples))
            self._keep(self._in_flight.popleft())
        while self._kept and (self._kept[0].stop <= keep or self._kept_bytes > _MAX_KEPT_BYTES):
            self._kept_bytes -= held_bytes(self._kept.popleft().samples)

    def rewind(self, position: int) -> None:
        """Mark the held samples from index `position` on as unsent, and the rest as received."""
        excused = self._excused - self.unsent_count
        pieces = [*self._kept, *self._in_flight, *self._unsent]
        for queue in (self._kept, self._in_flight, self._unsent):
            queue.clear()
        self.unsent_count = self._credit_used = self._kept_bytes = 0
        self._resumed_at = position
        for piece in pieces:
            self.add(piece)
        self._excused = max(excused + self.unsent_count, 0)  # Resent samples are excused too.

    def shed(self, limit: int) -> None:
        """Drop the oldest unsent samples if more than `limit` are waiting.

        Samples that were delayed by an outage, or are being resent, do not count. The queue is cut
        to half of `limit` at once, because many small gaps would spoil far more windows than one
        large gap.
        """
        self._excused = min(self._excused, self.unsent_count)
        if self.unsent_count <= limit + self._excused:
            return
        excess, first = self.unsent_count - limit // 2, self._unsent[0].start
        while excess > 0:
            dropped = self._take(excess)
            excess -= len(dropped.samples)
            self.dropped = range(first, dropped.stop)

    def _take(self, count: int) -> HeldChunk:
        """Remove and return up to `count` samples from the start of the first unsent chunk."""
        piece, rest = self._unsent[0].split(count)
        if len(rest.samples):
            self._unsent[0] = rest
        else:
            self._unsent.popleft()
        self.unsent_count -= len(piece.samples)
        return piece

    def _keep(self, piece: HeldChunk) -> None:
        self._kept.append(piece)
        self._kept_bytes += held_bytes(piece.samples)
