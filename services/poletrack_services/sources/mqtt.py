"""Reading samples from a topic of an MQTT broker."""

import json
import logging
import queue
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from poletrack import InputError, SettingsError
from poletrack.config import MqttSource
from poletrack.protocol import split_host_port
from poletrack.tables import unix_time
from poletrack_services.runtime.broker import new_client
from poletrack_services.sources.relay import Chunk, raw_samples

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

log = logging.getLogger(__name__)

MAX_PAYLOAD_BYTES = 1 << 24

_QUEUED = 64
_REMEMBERED = 1024
_INDEX_BYTES = 8


class Reader:
    """Subscribes with QoS 1, and again after every reconnection."""

    def __init__(self, source: MqttSource) -> None:
        self._source = source
        self._payloads: queue.Queue[bytes] = queue.Queue(_QUEUED)
        self._recent: dict[tuple[int, int], None] = {}
        self._client = client = new_client(source)
        try:
            client.connect_async(*split_host_port(source.broker))
        except ValueError as error:
            raise SettingsError(f"cannot set up the source of {source.stream!r}: {error}") from None
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.reconnect_delay_set(1, 10)
        client.loop_start()

    def read(self, timeout: float) -> Chunk | None:
        try:
            payload = self._payloads.get(timeout=timeout)
        except queue.Empty:
            return None
        chunk = parse(payload, self._source)
        if chunk.start is None:
            return chunk
        # QoS 1 may deliver twice. An old index with other samples is a device that has restarted.
        mark = chunk.start, zlib.crc32(payload)
        if mark in self._recent:
            return None
        if self._recent and chunk.start <= next(reversed(self._recent))[0]:
            self._recent.clear()
        elif len(self._recent) >= _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        self._recent[mark] = None
        return chunk

    def close(self) -> None:
        self._client.disconnect()

    def _on_connect(self, client: "Client", data: Any, flags: Any, reason: Any, *_: Any) -> None:
        if reason.is_failure:
            log.error("the broker %s turned us away: %s", self._source.broker, reason)
        else:
            client.subscribe(self._source.topic, qos=1)

    def _on_subscribe(
        self, client: "Client", data: Any, number: int, reasons: Any, *_: Any
    ) -> None:
        if reasons[0].is_failure:
            log.error("the broker refused the topic %r: %s", self._source.topic, reasons[0])
        else:
            log.info("subscribed to %r on %s", self._source.topic, self._source.broker)

    def _on_connect_fail(self, *_: Any) -> None:
        log.warning("cannot reach the broker %s: trying again", self._source.broker)

    def _on_disconnect(self, client: "Client", data: Any, flags: Any, reason: Any, *_: Any) -> None:
        if reason.is_failure:
            log.warning("lost the broker %s: messages are lost meanwhile", self._source.broker)

    def _on_message(self, client: "Client", data: Any, message: "MQTTMessage") -> None:
        if not message.retain:  # A retained message is of unknown age.
            self._payloads.put(bytes(message.payload))


def parse(payload: bytes, source: MqttSource) -> Chunk:
    """Decode one payload."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"a payload holds at most {MAX_PAYLOAD_BYTES} bytes")
    if source.payload == "raw":
        return Chunk(None, raw_samples(payload, source.dtype))
    if source.payload == "indexed":
        start = int.from_bytes(payload[:_INDEX_BYTES], "little")
        return Chunk(start, raw_samples(payload, source.dtype, _INDEX_BYTES))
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


def _parse_json(value: Any, *, is_complex: bool) -> Chunk:
    start = stamp = None
    if isinstance(value, dict):
        stamp = value.get("time")
        start, value = value.get("index"), value["samples"]
    samples = np.atleast_1d(np.array(value, np.float64))  # null becomes NaN, which is a gap.
    if samples.shape[1:] != ((2,) if is_complex else ()):
        raise ValueError
    if start is not None and (type(start) is not int or start < 0):
        raise ValueError
    return Chunk(start, samples.view(np.complex128).ravel() if is_complex else samples, stamp)
