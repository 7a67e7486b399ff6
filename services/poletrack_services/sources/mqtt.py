"""Reading samples from a topic of an MQTT broker."""

import json
import logging
import ssl
import time
import zlib
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from poletrack import InputError, SettingsError
from poletrack.core import split_host_port, unix_time
from poletrack.core.settings import MqttSource
from poletrack_services.runtime.broker import new_client
from poletrack_services.sources.reader import LOSS, Reader, Received, raw_samples
from poletrack_services.sources.spool import Spool

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

log = logging.getLogger(__name__)

MAX_PAYLOAD_BYTES = 1 << 24

_INDEX_BYTES = 8
_KEEPALIVE = 20
_PAUSES = 0.25, 10.0
"""The first and the longest between attempts to connect."""
_CATCH_UP_SECONDS = 10.0
_IN_FLIGHT = 20
"""The most messages that a device is expected to publish again."""
_REUSED_IDS = 256
"""A broker may go back to its lowest packet ids at any time."""
_IDS, _ORDERLY = 65_535, 32
"""How many packet ids there are, and after how many in a row a broker is taken to count them."""


class MqttReader(Reader):
    """Subscribes with QoS 1, in a session that the broker keeps while we are away.

    A message is acknowledged when the next is asked for, by which time it is in the `spool`.
    """

    def __init__(self, source: MqttSource, spool: Spool) -> None:
        super().__init__(source.stream)
        self._source, self._spool = source, spool
        self._inbox: deque[tuple[MQTTMessage | None, bool]] = deque()  # and whether after a loss
        self._handed_out: MQTTMessage | None = None
        self._is_connected = self._was_away = False
        self._next_attempt, self._pause = 0.0, _PAUSES[0]
        self._caught_up_at = 0.0
        self._last_id = self._ids_in_a_row = 0
        self._client = client = new_client(source, source.client_id or spool.session)
        try:
            host, port = split_host_port(source.broker)
            client.connect_async(host, port, _KEEPALIVE)
        except ValueError as error:
            raise SettingsError(f"cannot set up the source of {source.stream!r}: {error}") from None
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message

    def read(self, timeout: float) -> Received | None:
        self._acknowledge()
        if not self._inbox:
            self._exchange(timeout)
        if not self._inbox:
            return None
        message, follows_loss = self._inbox[0]
        if message is None:
            self._inbox.popleft()
            return LOSS
        try:
            chunk = None if message.retain else self._new_chunk(message)  # Its age is unknown.
        except InputError:
            self._handed_out = self._inbox.popleft()[0]
            raise
        if chunk and follows_loss:
            self._inbox[0] = message, False
            return LOSS
        self._handed_out = self._inbox.popleft()[0]
        return chunk

    def _new_chunk(self, message: "MQTTMessage") -> Received | None:
        """None for a repeat. The broker may deliver twice, and the device may publish twice."""
        chunk = parse(payload := bytes(message.payload), self._source)
        number = message.mid if chunk.start is None else chunk.start
        mark = zlib.crc32(payload) << 31 | number % (1 << 31)
        is_late = time.monotonic() < self._caught_up_at
        if (age := self._spool.age(mark)) is not None:
            has_rebooted = chunk.start == 0 and age > _IN_FLIGHT
            is_resent = message.qos and (message.dup or is_late)
            if is_resent or (chunk.start is not None and not has_rebooted):
                return None
        return chunk._replace(mark=mark, is_late=is_late)

    def close(self) -> None:
        self._client.disconnect()

    def _acknowledge(self) -> None:
        message, self._handed_out = self._handed_out, None
        if message is not None and self._is_connected:
            self._client.ack(message.mid, message.qos)

    def _exchange(self, timeout: float) -> None:
        broker = self._source.broker
        if self._is_connected:
            if not self._client.loop(timeout):
                return
            if self.is_up:
                self._complain(f"lost the broker {broker}: trying again")
            elif not self.fault:
                self._complain(f"the broker {broker} hung up: check 'tls' and the port")
        elif time.monotonic() < self._next_attempt:
            time.sleep(timeout)
            return
        else:
            try:
                self._client.reconnect()
                self._is_connected = True
                return
            except ssl.SSLCertVerificationError as error:
                cause = f"the certificate of {broker} is not trusted ({error.verify_message})"
                self._complain(f"{cause}: check 'ca_file' and the host's name", is_fault=True)
            except (OSError, UnicodeError) as error:
                self._complain(f"cannot reach the broker {broker} ({error}): trying again")
        self._is_connected = self.is_up = False
        self._next_attempt = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, _PAUSES[1])

    def _on_connect(self, client: "Client", data: Any, flags: Any, reason: Any, *_: Any) -> None:
        if reason.is_failure:
            cause = f"the broker {self._source.broker} turned us away ({reason})"
            self._complain(f"{cause}: check 'username' and 'password_file'", is_fault=True)
            return
        self._was_away, self._pause = True, _PAUSES[0]
        if flags.session_present:
            self._caught_up_at = time.monotonic() + _CATCH_UP_SECONDS
        else:
            self._inbox.append((None, True))
            self._ids_in_a_row, self._caught_up_at = 0, 0.0
        client.subscribe(self._source.topic, qos=1)

    def _on_subscribe(self, client: "Client", data: Any, mid: int, reasons: Any, *_: Any) -> None:
        if reasons[0].is_failure:
            cause = f"the broker refused the topic {self._source.topic!r} ({reasons[0]})"
            self._complain(f"{cause}: check its access list", is_fault=True)
        else:
            self._recover()
            log.info("subscribed to %r on %s", self._source.topic, self._source.broker)

    def _on_message(self, client: "Client", data: Any, message: "MQTTMessage") -> None:
        if message.qos == 0:  # The broker has kept none of these for us.
            follows_loss = self._was_away
        else:  # mosquitto gives an id also to each message that its queue has no room for.
            step, self._last_id = (message.mid - self._last_id) % _IDS, message.mid
            is_reused = message.dup or (step > _IDS // 2 and message.mid <= _REUSED_IDS)
            follows_loss = step != 1 and self._ids_in_a_row >= _ORDERLY and not is_reused
            self._ids_in_a_row = (self._ids_in_a_row + 1) * (step == 1)
        self._was_away &= bool(message.retain)
        self._inbox.append((message, follows_loss))


def parse(payload: bytes, source: MqttSource) -> Received:
    """Decode one payload."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"a payload holds at most {MAX_PAYLOAD_BYTES} bytes")
    if source.payload == "raw":
        return Received(None, raw_samples(payload, source.dtype))
    if source.payload == "indexed":
        start = int.from_bytes(payload[:_INDEX_BYTES], "little")
        return Received(start, raw_samples(payload, source.dtype, _INDEX_BYTES))
    try:
        chunk = _parse_json(json.loads(payload), is_complex=source.dtype.startswith("complex"))
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        raise InputError(
            'a JSON payload is a number, a list of samples, or {"index": 0, "samples": [...]}:'
            " for binary ones, set 'payload'"
        ) from None
    return chunk._replace(time=_date(chunk.time) if source.dates else None)


def _date(stamp: Any) -> float | None:
    with suppress(TypeError, ValueError):
        if isinstance(stamp, str):
            stamp = unix_time(stamp)
        if stamp is None or 1e8 < stamp < 1e10:
            return stamp
    raise InputError(f"the time {stamp!r:.40} is no date: give Unix seconds, or ISO 8601 text")


def _parse_json(value: Any, *, is_complex: bool) -> Received:
    start = stamp = None
    if isinstance(value, dict):
        stamp = value.get("time")
        start, value = value.get("index"), value["samples"]
    samples = np.atleast_1d(np.array(value, np.float64))  # null becomes NaN, which is a gap.
    if samples.shape[1:] != ((2,) if is_complex else ()):
        raise ValueError
    if start is not None and (type(start) is not int or start < 0):
        raise ValueError
    return Received(start, samples.view(np.complex128).ravel() if is_complex else samples, stamp)
