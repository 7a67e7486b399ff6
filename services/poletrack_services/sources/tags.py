"""Parse the stream tags that precede the samples in a GNU Radio message."""

import struct
from typing import NamedTuple

from poletrack import InputError

_OFFSET = struct.Struct("<Q")
_MAX_VALUES = 100_000
"""The maximum number of values in one message's tags. It bounds the work on a damaged message."""

_DAMAGED = (
    "a GNU Radio tag (metadata sent before the samples) is cut short or damaged: check that the "
    "source's address is that of a GNU Radio ZMQ sink with 'Pass Tags' on"
)

# The serialised types of GNU Radio's polymorphic values (PMT), by their first byte.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x0D: 8, 0x0B: 8, 0x04: 8, 0x05: 16}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_ELEMENT_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)

_RX_TIME = b"\x02\x00\x07rx_time" + b"\x0c\x00\x00\x00\x02\x0b"
"""The bytes that begin a serialised ``rx_time`` tag: its key, and the start of its value, which is
a tuple of whole seconds and a fraction of a second."""
_SECONDS = struct.Struct(">QBd")


class Stamp(NamedTuple):
    """A time tag: the time, on the radio's clock, of the sample whose index is `item`."""

    item: int
    seconds: int
    fraction: float


def read_tags(data: bytes, position: int, count: int) -> tuple[int, list[Stamp]]:
    """Parse `count` tags at `position`. Return the offset of their end, and the time tags.

    A tag does not state its length, so every value has to be parsed to find the end.
    """
    budget, stamps = _MAX_VALUES, []
    try:
        for _ in range(count):
            (index,), position = _OFFSET.unpack_from(data, position), position + _OFFSET.size
            if data.startswith(_RX_TIME, position):
                seconds, kind, fraction = _SECONDS.unpack_from(data, position + len(_RX_TIME))
                stamps += [Stamp(index, seconds, fraction)] * (kind == 0x04 and abs(fraction) < 2)
            unread = 3  # The key, the value and the block that made the tag.
            while unread:
                position, members = _skip_value(data, position)
                unread, budget = unread - 1 + members, budget - 1
                if budget < unread:
                    raise InputError(
                        f"the GNU Radio tags of one message hold over {_MAX_VALUES} values, so "
                        "the message may be damaged: if it is not, send fewer or smaller tags"
                    )
    except (IndexError, struct.error):
        raise InputError(_DAMAGED) from None
    if position > len(data):
        raise InputError(_DAMAGED)
    return position, sorted(stamps)


def _skip_value(data: bytes, position: int) -> tuple[int, int]:
    """Skip one serialised value. Return the new position, and how many nested values follow."""
    kind, position = data[position], position + 1
    if kind in _FIXED_SIZES:
        return position + _FIXED_SIZES[kind], 0
    if kind == _SYMBOL:
        return position + 2 + struct.unpack_from(">H", data, position)[0], 0
    if kind in _PAIRS:
        return position, 2
    if kind in _SEQUENCES:
        return position + 4, struct.unpack_from(">I", data, position)[0]
    if kind == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", data, position)
        return position + 6 + padding + count * _ELEMENT_SIZES[element], 0
    raise InputError(f"a GNU Radio tag holds a value of the unknown type {kind:#04x}")
