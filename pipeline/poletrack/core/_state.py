"""The one way to save what an object has learnt, so that a new one can go on where it stopped.

A saved state is a header, with a version and a checksum, and then msgpack. It holds numbers,
arrays, containers, the states of `Resumable` objects and the records that are marked as `portable`.
It holds no code, and loading it runs none.

A record may gain fields at its end, with defaults, and an array of records may gain or lose fields.
A `_STATE` may gain attributes that are listed in `_ADDED`. Any other change to it, or to a portable
record, needs a new `_VERSION` and an upgrade.
"""

import dataclasses
import struct
import zlib
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, TypeVar

import msgpack
import numpy as np

from poletrack.core._errors import InputError

_Record = TypeVar("_Record", bound=type)

_MAGIC, _VERSION = b"PTst", 1
_HEADER = struct.Struct("<4sHI")

_RECORDS: dict[str, type] = {}
_FIELDS: dict[type, tuple[str, ...]] = {}


class State(dict[str, Any]):
    """The changing attributes of a `Resumable`, by name."""


class Resumable:
    """An object whose future depends only on how it was made, and on the attributes in `_STATE`."""

    _STATE: ClassVar[tuple[str, ...]]
    _ADDED: ClassVar[tuple[str, ...]] = ()
    """Those of them that an earlier release did not save. They then stay as in a new object."""

    def state(self) -> State:
        """Return the attributes themselves, not copies."""
        return State({name: getattr(self, name) for name in self._STATE})

    def restore(self, saved: State) -> None:
        """Take on the loaded state of one that was made in the same way.

        If that had other attributes, raise `InputError`. The object is then of no further use.
        """
        if not isinstance(saved, State) or {*saved, *self._ADDED} != set(self._STATE):
            raise InputError(f"the saved state is not that of a {type(self).__name__}")
        for name, value in saved.items():
            setattr(self, name, _restored(getattr(self, name), value))


def portable(record: _Record) -> _Record:
    """Let instances of a dataclass or a named tuple be saved, under the name of their class."""
    _RECORDS[record.__name__] = record
    names = getattr(record, "_fields", None)
    _FIELDS[record] = names or tuple(field.name for field in dataclasses.fields(record))
    return record


def save_state(value: Any) -> bytes:
    body = msgpack.packb(value, default=_encode, strict_types=True)
    return _HEADER.pack(_MAGIC, _VERSION, zlib.crc32(body)) + body


def load_state(data: bytes, upgrade: Callable[[Any], Any] | None = None) -> Any:
    """Return the value that was saved, with a `State` in the place of each `Resumable`.

    Release 0.1 wrote msgpack without a header. Where such data may come, `upgrade` converts it.
    """
    has_header = data[: len(_MAGIC)] == _MAGIC and len(data) >= _HEADER.size
    if has_header:
        (_, version, checksum), data = _HEADER.unpack_from(data), data[_HEADER.size :]
        if version > _VERSION:
            raise InputError(
                f"the saved state has version {version}, and this release reads up to {_VERSION}: "
                "it is from a newer release, so upgrade poletrack"
            )
        if version < 1 or zlib.crc32(data) != checksum:
            raise InputError("the saved state is damaged or cut short: use another copy of it")
    elif upgrade is None:
        raise InputError("these bytes are not a saved state of poletrack, or are damaged")
    try:
        return _unpacked(data) if has_header or upgrade is None else upgrade(_unpacked(data))
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the saved state is damaged, and cannot be read: {error!r:.200}"
        ) from None


def _restored(present: Any, saved: Any) -> Any:
    """Return the value for an attribute. A `Resumable`, or a list of them, is restored in place."""
    if isinstance(saved, State) and isinstance(present, Resumable):
        present.restore(saved)
        return present
    if isinstance(saved, State):
        raise InputError("the saved state has a part that these settings do not call for")
    if isinstance(saved, list) and saved and isinstance(saved[0], State):
        return [_restored(*pair) for pair in zip(present, saved, strict=True)]
    if isinstance(present, np.ndarray) and present.dtype.names:
        records = np.zeros(len(saved), present.dtype)
        for name in set(present.dtype.names) & set(saved.dtype.names):
            records[name] = saved[name]
        return records
    return saved


def _unpacked(data: bytes) -> Any:
    """Release 0.1 put the parts of a value in an extension, which costs a copy for each level."""
    return msgpack.unpackb(
        data,
        object_hook=lambda one: _decode(one[None]) if None in one else one,
        ext_hook=lambda _, inner: _decode(_unpacked(inner)),
        strict_map_key=False,
    )


def _encode(value: Any) -> Any:
    """Return a map from nil to the parts of a value that msgpack has no type for."""
    parts: list[Any]
    match value:
        case _ if names := _FIELDS.get(type(value)):
            parts = [type(value).__name__, [getattr(value, name) for name in names]]
        case Resumable() | State():
            parts = ["state", dict(value if isinstance(value, State) else value.state())]
        case np.ndarray() | np.generic():
            parts = ["array", _description(value.dtype), list(value.shape), value.tobytes()]
        case deque():
            parts = ["deque", list(value), value.maxlen]
        case tuple() if type(value) is tuple:
            parts = ["tuple", list(value)]
        case _:
            raise TypeError(f"a saved state cannot hold a {type(value).__name__}")
    return {None: parts}


@cache
def _description(dtype: np.dtype) -> Any:
    """Fields are lists here, since each tuple would be a value of its own."""
    return msgpack.unpackb(msgpack.packb(np.lib.format.dtype_to_descr(dtype)))


def _decode(parts: Any) -> Any:
    match parts:
        case ["state", attributes]:
            return State(attributes)
        case ["array", dtype, shape, items]:
            array = np.frombuffer(bytearray(items), np.lib.format.descr_to_dtype(dtype))
            return array.reshape(shape)[()]
        case ["deque", items, most]:
            return deque(items, most)
        case ["tuple", items]:
            return tuple(items)
        case [name, fields]:
            return _RECORDS[name](*fields)
    raise TypeError("a value is of no known kind")
