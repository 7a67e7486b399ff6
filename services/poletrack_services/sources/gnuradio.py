"""Reading the ZeroMQ PUB and PUSH sinks of GNU Radio."""

import struct
from collections.abc import Sequence

import zmq

from poletrack import InputError, SettingsError
from poletrack.config import GnuRadioSource
from poletrack.protocol import new_socket, receive_frames, wait
from poletrack_services.sources.relay import Chunk, raw_samples

MAX_MESSAGE_BYTES = 1 << 26

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1
_TAG_OFFSET_BYTES = 8
_MAX_VALUES = 100_000

# The serialised types of GNU Radio's polymorphic values (PMT), by their first byte.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x0D: 8, 0x0B: 8, 0x04: 8, 0x05: 16}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_ELEMENT_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class Reader:
    """The sink binds, so we connect."""

    def __init__(self, source: GnuRadioSource) -> None:
        self._source = source
        self._socket = new_socket(zmq.SUB if source.socket == "pub" else zmq.PULL, source.address)
        if source.socket == "pub":
            self._socket.subscribe(source.key)
        try:
            self._socket.connect(source.address)
        except zmq.ZMQError:
            raise SettingsError(f"cannot connect to {source.address}: name one host") from None

    def read(self, timeout: float) -> Chunk | None:
        wait([self._socket], timeout)
        frames = receive_frames(self._socket)
        return None if frames is None else parse(frames, self._source)

    def close(self) -> None:
        self._socket.close()


def parse(frames: Sequence[bytes], source: GnuRadioSource) -> Chunk | None:
    """Decode one message. Return None if its key only begins like ours."""
    if len(frames) != (2 if source.key else 1):
        raise InputError(f"a message has {len(frames)} frames: give 'key' as in the sink")
    if source.key and frames[0] != source.key.encode():
        return None
    data = frames[-1]
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(f"a message holds at most {MAX_MESSAGE_BYTES} bytes")
    if not source.tags:
        return Chunk(None, raw_samples(data, source.dtype))
    if len(data) < _HEADER.size or _HEADER.unpack_from(data)[:2] != (_MAGIC, _VERSION):
        raise InputError("a message has no tag header: turn on 'Pass Tags', or set tags = false")
    _, _, start, tag_count = _HEADER.unpack_from(data)
    return Chunk(start, raw_samples(data, source.dtype, _skip_tags(data, tag_count)))


def _skip_tags(data: bytes, tag_count: int) -> int:
    """Where the samples start. Tags state no length, so each value has to be walked through."""
    position, budget = _HEADER.size, _MAX_VALUES
    try:
        for _ in range(tag_count):
            position += _TAG_OFFSET_BYTES
            unread = 3  # The key, the value and the block that made the tag.
            while unread:
                position, members = _skip_value(data, position)
                unread, budget = unread - 1 + members, budget - 1
                if budget < unread:
                    raise InputError(f"the tags of a message hold over {_MAX_VALUES} values")
    except (IndexError, struct.error):
        raise InputError("a tag is cut short or damaged") from None
    if position > len(data):
        raise InputError("a tag is cut short or damaged")
    return position


def _skip_value(data: bytes, position: int) -> tuple[int, int]:
    """Step over one value's own bytes. Return the new position, and how many members follow."""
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
    raise InputError(f"a tag holds a value of the unknown type {kind:#04x}")
