"""What a client needs of its way to the service, whether that is ZeroMQ or Kafka."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from poletrack.client.protocol import wire
from poletrack.core import ServiceError


class Channel(ABC):
    """A conversation in the wire format. The first message to arrive is ``welcome``."""

    is_closed = False

    @abstractmethod
    def send(self, frames: wire.Frames) -> bool:
        """Queue a message, and say whether the service is there to take it."""

    @abstractmethod
    def receive(self, timeout: float = 0.0) -> wire.Message | None:
        """Return the next message, or None if none has come after at most `timeout` seconds."""

    @abstractmethod
    def unanswered(self, timeout: float) -> ServiceError:
        """Return the exception for having waited so long in vain."""

    @abstractmethod
    def close(self) -> None:
        """Hang up."""

    def answers(self, timeout: float) -> Iterator[wire.Message]:
        """Yield the messages that come within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            if (message := self.receive(min(left, 1.0))) is not None:
                yield message
