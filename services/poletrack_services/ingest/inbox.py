"""The queue of one stream's samples that have arrived and wait to be cut into windows."""

from collections import deque
from typing import NamedTuple

import numpy as np

from poletrack.client.protocol import wire


class Chunk(NamedTuple):
    start: int
    samples: np.ndarray
    arrival: float
    cost: int
    """The amount of the sender's credit that the chunk uses, in samples."""
    follows_drop: bool = False


class Inbox:
    """A queue of chunks of samples, which holds at most `credit` samples.

    `credit` is the number of samples that the sender may send without an acknowledgement.
    """

    def __init__(self, credit: int) -> None:
        self.credit, self.cost = credit, 0
        self._chunks: deque[Chunk] = deque()

    def __bool__(self) -> bool:
        return bool(self._chunks)

    def add(self, chunk: Chunk) -> None:
        if self.cost + chunk.cost > self.credit:
            raise wire.Refusal(
                "too_large", f"at most {self.credit} samples may be unacknowledged: wait for 'ack'"
            )
        if len(chunk.samples):
            self._chunks.append(chunk)
            self.cost += chunk.cost

    def clear(self) -> None:
        self._chunks.clear()
        self.cost = 0

    def take(self, count: int) -> list[Chunk]:
        """Remove and return chunks with up to `count` samples in all, stopping at any gap."""
        taken: list[Chunk] = []
        start = self._chunks[0].start
        while count and self._chunks and self._chunks[0].start == start:
            chunk = self._chunks.popleft()
            self.cost -= chunk.cost
            if len(chunk.samples) > count:
                rest = chunk.samples[count:]
                self._chunks.appendleft(Chunk(start + count, rest, chunk.arrival, len(rest)))
                self.cost += len(rest)
                chunk = chunk._replace(samples=chunk.samples[:count])
            taken.append(chunk)
            start, count = start + len(chunk.samples), count - len(chunk.samples)
        return taken
