"""The encoding of wire messages as Kafka records, and the numbering of results."""

from collections.abc import Collection
from contextlib import suppress

import msgpack

from poletrack.client.kafka._cluster import Cluster
from poletrack.client.protocol import wire

MAX_DATA_BYTES = 1 << 19
"""The maximum number of bytes of data in one record. A broker's default limit is 1 MB a record."""

NUMBERS_A_RECORD = 1 << 20
"""The results of the samples at offset n are numbered from ``n * NUMBERS_A_RECORD``. A member that
processes those samples again gives its results the same numbers, so subscribers can recognise them
as duplicates."""

_TAIL = 64
"""The number of records at the end of a partition that are read to find its highest message
number."""


def pack(frames: wire.Frames) -> bytes:
    """Encode a message's frames (byte strings) as a Kafka record's value, a msgpack array."""
    return msgpack.packb(frames)


def is_wire_record(value: bytes) -> bool:
    """Say whether a record's value starts like a msgpack array of one or two frames, not JSON."""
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
    """Return the highest message number at the end of each partition, or -1 if it is empty."""
    oldest = cluster.offsets(topic, partitions, "oldest")
    ends = cluster.offsets(topic, partitions, "end")
    starts = {k: max(ends[k] - _TAIL, oldest[k]) for k in partitions if ends[k] > oldest[k]}
    numbers = dict.fromkeys(partitions, -1)
    for record in cluster.read(topic, starts):
        with suppress(wire.Refusal):
            number = unpack(record.value()).integer("number")
            numbers[record.partition()] = max(numbers[record.partition()], number)
    return numbers
