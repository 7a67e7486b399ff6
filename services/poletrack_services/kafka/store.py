"""The saved states of one partition's streams, kept in the compacted state topic."""

import logging
from collections.abc import Iterator
from typing import Any

import msgpack

from poletrack.client.kafka import MAX_DATA_BYTES
from poletrack_services.kafka.writer import Writer

log = logging.getLogger(__name__)


class Store:
    """Reads and writes the saved states of one partition.

    A state is split into parts. Each part is a record whose key holds the name, the offset, the
    part's index and the number of parts. A version is deleted only after the brokers have confirmed
    every part of a later version. The latest state therefore survives a member that dies while
    saving, or that wakes up after its partition was reassigned.
    """

    def __init__(self, writer: Writer, partition: int) -> None:
        self._writer, self._partition = writer, partition
        self._parts: dict[bytes, bytes] = {}
        self._keys: dict[str, list[bytes]] = {}
        self._outdated: list[bytes] = []

    def read(self, record: Any) -> None:
        """Take in one record of the state topic.

        Pass all records in order before calling `states`.
        """
        if (value := record.value()) is None:
            self._parts.pop(record.key(), None)
        else:
            self._parts[record.key()] = value

    def states(self) -> Iterator[tuple[str, int, bytes]]:
        """Yield (name, offset to resume from, state) for each saved stream or group of streams.

        A state is stored in several records, and the latest state that has them all is used.
        """
        versions: dict[tuple[str, int, int], dict[int, bytes]] = {}
        for key in self._parts:
            match _fields(key):
                case [str(name), int(offset), int(part), int(count)] if 0 <= part < count:
                    versions.setdefault((name, offset, count), {})[part] = key
                case _:
                    log.warning("skipped a record in the state topic that poletrack did not write")
        for (name, offset, count), parts in sorted(versions.items(), reverse=True):
            keys = [parts[part] for part in sorted(parts)]
            if name in self._keys:
                self._outdated += keys
            elif len(keys) == count:  # Keep a newer, partial version: it may still be completed.
                self._keys[name] = keys
                yield name, offset, b"".join(map(self._parts.pop, keys))
        self._parts.clear()

    def save(self, name: str, offset: int, state: bytes) -> None:
        """Save the `state` of the stream or group `name`, as of the records before `offset`."""
        starts = range(0, len(state), MAX_DATA_BYTES)
        keys = [msgpack.packb([name, offset, part, len(starts)]) for part in range(len(starts))]
        for key, start in zip(keys, starts, strict=True):
            self._write(key, state[start : start + MAX_DATA_BYTES])
        self._outdated += [key for key in self._keys.get(name, ()) if key not in keys]
        self._keys[name] = keys

    def delete_outdated(self) -> None:
        """Delete superseded states. Call this only after the brokers have confirmed all saves."""
        for key in self._outdated:
            self._write(key, None)
        self._outdated.clear()

    def _write(self, key: bytes, value: bytes | None) -> None:
        self._writer.write(self._writer.topics.state, self._partition, key, value)


def _fields(key: bytes | None) -> Any:
    try:
        return msgpack.unpackb(key or b"")
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
