"""Decode the payloads of MQTT messages into samples."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from poletrack import InputError
from poletrack.core import unix_time
from poletrack.core.settings import MqttSource
from poletrack_services.sources.reader import Received, raw_samples

MAX_PAYLOAD_BYTES = 1 << 24

_INDEX_BYTES = 8


def parse(payload: bytes, source: MqttSource) -> Received:
    """Decode one payload in the source's format: raw, indexed or JSON."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"a payload is too large: it may hold at most {MAX_PAYLOAD_BYTES} bytes")
    if source.payload == "raw":
        return Received(None, raw_samples(payload, source.dtype))
    if source.payload == "indexed":
        start = int.from_bytes(payload[:_INDEX_BYTES], "little")
        return Received(start, raw_samples(payload, source.dtype, _INDEX_BYTES))
    return parse_json(
        payload, source.dtype, dates=source.dates, cure=": for binary payloads, set 'payload'"
    )


def parse_json(payload: bytes, dtype: str, *, dates: bool, cure: str = "") -> Received:
    """Decode a JSON payload. If it is invalid, raise an `InputError` whose text ends with
    `cure`.
    """
    try:
        chunk = _parse_json(json.loads(payload), is_complex=dtype.startswith("complex"))
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        forms = 'a number, a list of samples, or {"index": 0, "samples": [...]}'
        raise InputError(f"a JSON payload must be {forms}{cure}") from None
    return chunk._replace(time=_date(chunk.time) if dates else None)


def _date(stamp: Any) -> float | None:
    with suppress(TypeError, ValueError):
        if isinstance(stamp, str):
            stamp = unix_time(stamp)
        if stamp is None or 1e8 < stamp < 1e10:
            return stamp
    raise InputError(f"the time {stamp!r:.40} is not a date: give Unix seconds, or ISO 8601 text")


def _parse_json(value: Any, *, is_complex: bool) -> Received:
    start = stamp = None
    if isinstance(value, dict):
        stamp = value.get("time")
        start, value = value.get("index"), value["samples"]
    samples = np.atleast_1d(np.array(value, np.float64))  # null becomes NaN, a missing sample.
    if samples.shape[1:] != ((2,) if is_complex else ()):
        raise ValueError
    if start is not None and (type(start) is not int or start < 0):
        raise ValueError
    return Received(start, samples.view(np.complex128).ravel() if is_complex else samples, stamp)
