"""The interface of a client's connection to the service, over either ZeroMQ or Kafka."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from poletrack.client.protocol import wire
from poletrack.core import ServiceError


class Channel(ABC):
    """A two-way connection that carries wire messages. The first to arrive is ``welcome``."""

    is_closed = False

    @abstractmethod
    def send(self, frames: wire.Frames) -> bool:
        """Queue a message for sending, or drop it and return False if not connected."""

    @abstractmethod
    def receive(self, timeout: float = 0.0) -> wire.Message | None:
        """Return the next message, or None if none arrives. Wait for at most `timeout` seconds."""

    @abstractmethod
    def unanswered(self, timeout: float) -> ServiceError:
        """Return the exception to raise when the service has not answered for `timeout` seconds."""

    @abstractmethod
    def close(self) -> None:
        """Close the connection."""

    def answers(self, timeout: float) -> Iterator[wire.Message]:
        """Yield the messages that come within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            if (message := self.receive(min(left, 1.0))) is not None:
                yield message
