"""The base class of the connections through which clients use Kafka."""

import threading
import time
import weakref
from abc import abstractmethod
from collections import deque
from concurrent.futures import Future, wait
from typing import Any

from poletrack.client.kafka._cluster import AwayError, Cluster
from poletrack.client.protocol import Channel, wire
from poletrack.core import ServiceError

_RETRY_SECONDS = 0.2


class Gateway(Channel):
    """A client's connection that imitates the service's replies by using Kafka's topics.

    A background thread looks up the topics, retrying until the brokers answer, so that the client
    does not block.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._reader: Any = None  # The Kafka consumer, if the connection has opened one.
        self._replies: deque[wire.Message] = deque()
        self._attached: Future[None] = Future()
        self._is_welcome, self._obstacle = False, ""
        threading.Thread(target=_keep_attaching, args=[weakref.ref(self)], daemon=True).start()

    def send(self, frames: wire.Frames) -> bool:
        if self._is_welcome:
            self._take(wire.decode(frames))
        return self._is_welcome

    def receive(self, timeout: float = 0.0) -> wire.Message | None:
        if not self._is_welcome and wait([self._attached], max(timeout, 0)).done:
            self._attached.result()
            self._is_welcome = True
            self._reply("welcome")
        if self._is_welcome and not self._replies:
            self._poll(max(timeout, 0))
        return self._replies.popleft() if self._replies else None

    def unanswered(self, timeout: float) -> ServiceError:
        return ServiceError(self._obstacle) if self._obstacle else self._cluster.away(timeout)

    def close(self) -> None:
        self.is_closed = True
        if self._reader is not None:
            self._reader.close()
            self._reader = None

    @abstractmethod
    def _attach(self) -> None:
        """Look up the Kafka topics that this connection needs. Raise `AwayError` for a retry."""

    @abstractmethod
    def _take(self, message: wire.Message) -> None:
        """Act on a message from the client."""

    @abstractmethod
    def _poll(self, timeout: float) -> None:
        """Poll Kafka for at most `timeout` seconds, and queue any replies to the client."""

    def _reply(self, kind: str, /, *frames: bytes, **fields: Any) -> None:
        self._replies.append(wire.Message(kind, fields, frames))

    def _partitions_of(self, topic: str) -> range:
        """Return a topic's partition numbers, or raise `AwayError` if it does not exist yet."""
        self._obstacle = ""
        if not (count := self._cluster.count_partitions().get(topic)):
            self._obstacle = (
                f"Kafka has no topic {topic}: start `poletrack run` with this address in [kafka], "
                "or check the last part of the address"
            )
            raise AwayError(self._obstacle)
        return range(count)


def _keep_attaching(reference: "weakref.ref[Gateway]") -> None:
    """Retry looking up the Kafka topics until that succeeds or fails permanently.

    `reference` is a weak reference to the `Gateway`. The retries also end if it is discarded.
    """
    while (gateway := reference()) and not (gateway.is_closed or gateway._attached.done()):
        try:
            gateway._attach()
            gateway._attached.set_result(None)
        except AwayError:
            del gateway
            time.sleep(_RETRY_SECONDS)
        except Exception as error:
            gateway._attached.set_exception(error)
