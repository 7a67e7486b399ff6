"""How a message of the wire format becomes the value of a Kafka record, and how it is numbered."""

from collections.abc import Collection
from contextlib import suppress

import msgpack

from poletrack.client.kafka._cluster import Cluster
from poletrack.client.protocol import wire

MAX_DATA_BYTES = 1 << 19
"""The most data in one record. By default a broker takes records of up to 1 MB."""

NUMBERS_A_RECORD = 1 << 20
"""The results of the samples at offset n are numbered from n times this. Whoever works on those
samples again therefore gives the results the same numbers, which tells them as repeats."""

_TAIL = 64
"""The records at the end of a partition among which its highest number is looked for."""


def pack(frames: wire.Frames) -> bytes:
    """Return the value of a record: a msgpack array of the message's frames."""
    return msgpack.packb(frames)


def is_wire_record(value: bytes) -> bool:
    """Say whether a value begins as an array of one or two frames does, which JSON never does."""
    return value[:1] in (b"\x91", b"\x92")


def unpack(value: bytes | None) -> wire.Message:
    """Return the message in a record's value, or raise a `Refusal`."""
    try:
        frames = msgpack.unpackb(value or b"")
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        frames = None
    if not (type(frames) is list and frames and all(type(frame) is bytes for frame in frames)):
        raise wire.Refusal("malformed", "a record's value must be a msgpack array of binary frames")
    return wire.decode(frames)


def last_numbers(cluster: Cluster, topic: str, partitions: Collection[int]) -> dict[int, int]:
    """Return the highest number at the end of each partition, or -1 for one that is empty."""
    oldest = cluster.offsets(topic, partitions, "oldest")
    ends = cluster.offsets(topic, partitions, "end")
    starts = {k: max(ends[k] - _TAIL, oldest[k]) for k in partitions if ends[k] > oldest[k]}
    numbers = dict.fromkeys(partitions, -1)
    for record in cluster.read(topic, starts):
        with suppress(wire.Refusal):
            number = unpack(record.value()).integer("number")
            numbers[record.partition()] = max(numbers[record.partition()], number)
    return numbers
