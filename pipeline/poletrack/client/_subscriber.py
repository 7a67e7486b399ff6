"""Reading what the service publishes."""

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
    """Receive the service's messages, each once and in order. Use it as a context manager.

    A subscriber reads the archive at its own pace, so it may start before the service, stall, or
    outlive a restart, and miss nothing. A message is a dict with a ``type``:

    ``start``    a stream begins, or its settings have ``changed``: ``rate``, ``start``,
                 ``complex``, ``window``, ``hop``
    ``tracks``   ``rows``, a table like that of `analyze`, and their ``latency`` in seconds;
                 if the service is joint, also ``shapes``, rows by ``channels``
    ``gap``      no rows from ``time`` for ``duration`` seconds, and the ``reason``; or, with
                 ``filled``, so many missing samples in that span, which were fitted across
    ``event``    ``kind``, ``time``, ``duration``, ``frequency``, ``snr_db`` and more
    ``end``      a stream ends; ``complete`` is false if its sender failed or vanished
    ``refused``  only from Kafka: a stream is not analysed, and the ``message`` says why
    ``expired``  ``count`` messages left the archive before they were read

    All but the last have a ``stream`` and a ``number``. Ignore types that you do not know.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    stream
        Receive only this stream's messages.
    replay
        Begin with the archive's first message, and not with the first one from now on.
    until_end
        Stop iterating once `stream` has ended; without a `stream`, once all have.
    key, server_key
        For a service with keys: the files of your secret key and of its public key.
    options
        For a ``kafka://`` address: a dict of librdkafka's properties, as for TLS and SASL.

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
        # Streams that ended before it was made are no reason for a live subscriber to stop.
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
        """Whether the service has heard of `stream`, or None if it has not said."""
        return self._known

    @property
    def finished(self) -> bool:
        """Whether the end that `until_end` waits for has come, and every message is read."""
        return self._ended and not self._ready

    def receive(self, timeout: float | None = None) -> dict[str, Any] | None:
        """The next message, or None after `timeout` seconds or once `finished`."""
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
            # Only now is the service's clock known: ask from the moment that we were made.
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
    """About the latest `count` of a stream, which must come within `timeout` seconds."""
    messages, deadline = [], time.monotonic() + timeout
    with Subscriber(stream=stream, **where) as reader:
        reader._request |= {"latest": count}
        while not reader._is_level or reader._ready:
            if (message := reader.receive(0.02)) is not None:
                messages.append(message)
            elif time.monotonic() > deadline:
                raise ServiceError(f"the service has not answered for {timeout:g} s")
    return messages
