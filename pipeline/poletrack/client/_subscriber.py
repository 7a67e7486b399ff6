"""The `Subscriber`, which receives the rows, gaps and events that the service publishes."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, Self

import msgpack
import numpy as np

from poletrack.client._connect import connect
from poletrack.client.protocol import KeyFile, refusal_error, wire
from poletrack.core import DEFAULT_PUBLISH, ServiceError, check_stream_name
from poletrack.core.tables import TRACK_ROW, with_stream

_ASK_AGAIN_SECONDS = 10.0


class Subscriber:
    """Receive the service's messages, each exactly once and in order.

    Use a subscriber as a context manager, and iterate over it or call `receive`. It reads the
    service's archive at its own pace. So it misses nothing if it starts before the service, pauses,
    or runs through a restart of the service, as long as the archive still holds the messages.

    Each message is a dict, whose ``type`` is one of the following. Ignore any type that you do not
    know, since later releases may add more.

    - ``start``: A stream has begun. The message has its ``rate``, its ``start`` time, whether it is
      ``complex``, and its ``window`` and ``hop`` in samples. It is sent again if the stream's
      settings change, with their keys in ``changed``.
    - ``tracks``: ``rows`` is a table like the one that `analyze` returns, and ``latency`` is the
      delay in seconds with which the service produced it. For a joint stream, ``channels`` lists
      the channels' names, and ``shapes`` is a complex array of the shape (rows, channels).
    - ``gap``: There are no rows for ``duration`` seconds from ``time``, and ``reason`` says why. If
      the message has ``filled``, only that many samples in the span were missing, and they were
      filled in, so the rows continue.
    - ``event``: An event was detected. The message has the columns of the events table, such as
      ``kind``, ``time``, ``duration``, ``frequency`` and ``snr_db``.
    - ``end``: A stream has ended. ``complete`` is false if its sender failed or disappeared.
    - ``refused``: A stream is not being analysed, and ``message`` says why. This type occurs only
      with Kafka.
    - ``expired``: ``count`` messages were removed from the archive before they could be read.

    Every message except ``expired`` also has the ``stream`` that it concerns and a sequence
    ``number``.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    stream
        The name of the only stream to receive. By default all streams are received.
    replay
        If true, begin with the oldest message in the archive. By default, begin with the first
        message published after the subscriber was created.
    until_end
        If true, stop iterating once `stream` has ended or, without a `stream`, once all streams
        have ended. By default the iteration waits for new messages indefinitely.
    key, server_key
        The paths of your secret key file and of the service's public key file, if it uses keys.
    options
        A dict of librdkafka properties, such as those for TLS and SASL, for a ``kafka://`` address.

    Examples
    --------
    >>> address = "tcp://127.0.0.1:7551"
    >>> with poletrack.Subscriber(address, "pump", replay=True, until_end=True) as messages:
    ...     rows = [message["rows"] for message in messages if message["type"] == "tracks"]
    >>> print(np.median(np.concatenate(rows)["frequency"]).round())
    110.0
    """

    def __init__(
        self,
        address: str = DEFAULT_PUBLISH,
        stream: str | None = None,
        replay: bool = False,
        *,
        until_end: bool = False,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._request: dict[str, Any] = {"after": 0} if replay else {}
        if stream is not None:
            self._request["stream"] = check_stream_name(stream)
        self._until_end = until_end
        # A live subscriber to all streams must not stop because of streams that ended earlier.
        self._request["until_end"] = bool(until_end and (replay or stream is not None))
        self._created = time.monotonic()
        self._asked = -math.inf
        self._ready: deque[dict[str, Any]] = deque()
        self._ended = self._answered = self._is_level = False
        self._known: bool | None = None
        self._connection = connect(address, "subscribe", key, server_key, options)

    @property
    def answered(self) -> bool:
        """Whether the service has answered yet."""
        return self._answered

    @property
    def known(self) -> bool | None:
        """Whether the service knows the requested `stream`, or None if it has not said.

        False means that the name is misspelt, or that the stream has not begun yet.
        """
        return self._known

    @property
    def finished(self) -> bool:
        """Whether, with `until_end`, the streams have ended and every message has been read."""
        return self._ended and not self._ready

    def receive(self, timeout: float | None = None) -> dict[str, Any] | None:
        """Wait for the next message, and return it.

        Return None if no message arrives within `timeout` seconds, or if the subscriber has
        `finished`. Without a `timeout`, wait indefinitely.
        """
        if self._connection.is_closed:
            raise ServiceError("this Subscriber is closed: make a new one")
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._ready and not self._ended:
            message = self._connection.receive(min(deadline - time.monotonic(), 1.0))
            if message is not None:
                self._handle(message)
                continue
            if time.monotonic() > self._asked + _ASK_AGAIN_SECONDS:
                self._fetch()
            if time.monotonic() >= deadline:
                break
        return self._ready.popleft() if self._ready else None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self

    def __next__(self) -> dict[str, Any]:
        if (message := self.receive()) is None:
            raise StopIteration
        return message

    def close(self) -> None:
        """Close the connection to the service. Leaving the context does this too."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fetch(self) -> None:
        self._asked = time.monotonic()
        self._connection.send(wire.encode("fetch", **self._request))

    def _handle(self, message: wire.Message) -> None:
        if message.type == "refused":
            raise refusal_error(message)
        if message.type == "welcome":
            self._fetch()
        elif message.type == "page" and message.header["after"] == self._request.get("after"):
            self._answered, self._known = True, message.header.get("known")
            self._read(message)
            if not self._ended:
                self._fetch()

    def _read(self, page: wire.Message) -> None:
        if "clock" in page.header and not self._request.keys() & {"after", "since", "latest"}:
            # The first page gives the service's clock. Ask again from this subscriber's creation.
            self._request["since"] = page.number("clock") - (time.monotonic() - self._created)
            return
        if expired := page.integer("expired"):
            self._ready.append({"type": "expired", "count": expired})
        for header, data in zip(page.frames[::2], page.frames[1::2], strict=True):
            message = msgpack.unpackb(header)
            if message["type"] == "tracks":
                message["rows"] = with_stream(message["stream"], np.frombuffer(data, TRACK_ROW))
                if "shapes" in message:
                    shapes = np.frombuffer(message["shapes"], "<c16")
                    message["shapes"] = shapes.reshape(len(message["rows"]), -1).copy()
            elif message["type"] == "end":
                self._request["until_end"] = bool(self._until_end)
            self._ready.append(message)
        self._request.pop("since", None)
        self._request.pop("latest", None)
        self._is_level |= page.flag("level")
        self._request |= {"after": page.integer("last"), "archive": page.text("archive")}
        self._ended = page.flag("ended")


def latest_messages(stream: str, count: int, timeout: float, **where: Any) -> list[dict[str, Any]]:
    """Return roughly the latest `count` messages of a stream.

    `where` holds the address and keys for the `Subscriber`. Raise `ServiceError` if the messages
    have not arrived within `timeout` seconds.
    """
    messages, deadline = [], time.monotonic() + timeout
    with Subscriber(stream=stream, **where) as reader:
        reader._request |= {"latest": count}
        while not reader._is_level or reader._ready:
            if (message := reader.receive(0.02)) is not None:
                messages.append(message)
            elif time.monotonic() > deadline:
                raise ServiceError(f"the service has not answered for {timeout:g} s")
    return messages
