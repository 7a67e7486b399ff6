"""The wire format: each message is a msgpack header, followed by arrays as raw frames.

The manual's page on the wire format is the specification.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from poletrack.core import InputError

VERSION = 1

MAX_HEADER_BYTES = 1 << 16
MAX_FRAME_BYTES = 1 << 26
"""The maximum size of a frame. ZeroMQ closes the connection on a larger frame without reading it,
so the sender gets no ``refused`` message."""
MAX_INDEX = 1 << 62

SAMPLE_TYPES = {name: np.dtype(name) for name in ("<i2", "<i4", "<f4", "<f8", "<c8", "<c16")}

_LEAST_COST = 64
_BYTES_OF_A_CHUNK = 256

Frames = list[bytes]


class Refusal(InputError):
    """Raised for a message that cannot be accepted. `code` is the machine-readable reason."""

    def __init__(self, code: str, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass(slots=True)
class Message:
    """A decoded message. Its accessors raise `Refusal` if a field is missing or invalid."""

    type: str
    header: dict[str, Any]
    frames: Sequence[bytes]

    def integer(self, key: str) -> int:
        value = self.header.get(key)
        if type(value) is not int or not 0 <= value <= MAX_INDEX:
            raise self._bad(key, "an integer from 0 to 2**62")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        value: Any = self._given(key, default)
        if type(value) not in (int, float) or not math.isfinite(value):
            raise self._bad(key, "a finite number")
        return float(value)

    def text(self, key: str) -> str:
        value = self.header.get(key)
        if type(value) is not str:
            raise self._bad(key, "a string")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        value = self._given(key, default)
        if type(value) is not bool:
            raise self._bad(key, "true or false")
        return value

    def samples(self, channels: int = 1) -> np.ndarray:
        """Return the array in a ``samples`` message: (time, channels), or flat for one channel."""
        dtype = SAMPLE_TYPES.get(self.text("dtype"))
        if dtype is None:
            raise self._bad("dtype", f"one of {', '.join(SAMPLE_TYPES)}")
        if len(self.frames) != 1 or len(self.frames[0]) % (dtype.itemsize * channels):
            each = f", as many for each of {channels} channels," if channels > 1 else ""
            raise Refusal(
                "malformed", f"send one frame of whole {dtype.str} items{each} after a header"
            )
        samples = np.frombuffer(self.frames[0], dtype)
        return samples if channels == 1 else samples.reshape(-1, channels)

    def _given(self, key: str, default: Any) -> Any:
        """Return a header field, or `default` if it is absent or nil, which many encoders write."""
        return default if (value := self.header.get(key)) is None else value

    def _bad(self, key: str, wanted: str) -> Refusal:
        return Refusal("malformed", f"{key!r} of a {self.type!r:.40} message must be {wanted}")


def encode(kind: str, /, *frames: bytes, **fields: Any) -> Frames:
    """Return the frames of a message of type `kind`: a header with `fields`, and then `frames`."""
    return [msgpack.packb({"version": VERSION, "type": kind, **fields}), *frames]


def decode(frames: Sequence[bytes]) -> Message:
    """Read a message, or raise a `Refusal`."""
    if len(frames[0]) > MAX_HEADER_BYTES:
        raise Refusal(
            "too_large",
            f"a message's header (its first frame) holds at most {MAX_HEADER_BYTES} bytes: send "
            "fewer or shorter fields, such as names, and put samples in a later frame",
        )
    try:
        header = msgpack.unpackb(frames[0])
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        header = None
    if type(header) is not dict or type(header.get("type")) is not str:
        raise Refusal("malformed", "the first frame must be a msgpack map with a 'type'")
    if header.get("version") != VERSION:
        raise Refusal("version", f"the receiver supports only version {VERSION} of the wire format")
    return Message(header["type"], header, frames[1:])


def cost(count: int) -> int:
    """Return how many samples a message of `count` samples counts as, for flow control.

    The service limits the unacknowledged samples of each sender. A tiny message counts as a fixed
    minimum, because it still occupies memory in the service.
    """
    return max(count, _LEAST_COST)


def held_bytes(samples: np.ndarray) -> int:
    """Return the approximate number of bytes that a sender needs to keep a chunk for resending."""
    return samples.nbytes + _BYTES_OF_A_CHUNK
