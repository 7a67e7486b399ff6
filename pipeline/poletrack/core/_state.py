"""Saving and loading the state of objects, so that a new process can resume an analysis.

A saved state is a header with a version and a checksum, followed by msgpack data. The data can hold
numbers, arrays, containers, the states of `Resumable` objects, and records whose classes are marked
`portable`. It holds no code, and loading it runs none.

These changes keep old states loadable: adding fields with defaults at the end of a portable record,
adding or removing fields of a structured array, and adding attributes to a `_STATE` if they are
also listed in `_ADDED`. Any other change to a `_STATE` or a portable record needs a new `_VERSION`,
and code that upgrades old states.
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
    """The saved attributes of a `Resumable` object, as a dict keyed by attribute name."""


class Resumable:
    """The base class for objects whose state can be saved and restored.

    An object's future behaviour must depend only on its constructor's arguments and on the
    attributes that `_STATE` names.
    """

    _STATE: ClassVar[tuple[str, ...]]
    _ADDED: ClassVar[tuple[str, ...]] = ()
    """The attributes in `_STATE` that earlier releases did not save. If a saved state lacks such an
    attribute, it keeps the value that the constructor gave it."""

    def state(self) -> State:
        """Return the attributes that `_STATE` names. The values are references, not copies."""
        return State({name: getattr(self, name) for name in self._STATE})

    def restore(self, saved: State) -> None:
        """Set this object's attributes from the state of an object built with the same arguments.

        Raise `InputError` if the state has different attributes. This object may then be partly
        restored, and must not be used.
        """
        if not isinstance(saved, State) or {*saved, *self._ADDED} != set(self._STATE):
            raise InputError(f"the saved state is not that of a {type(self).__name__}")
        for name, value in saved.items():
            setattr(self, name, _restored(getattr(self, name), value))


def portable(record: _Record) -> _Record:
    """Register a dataclass or named tuple, by its class name, so that instances can be saved."""
    _RECORDS[record.__name__] = record
    names = getattr(record, "_fields", None)
    _FIELDS[record] = names or tuple(field.name for field in dataclasses.fields(record))
    return record


def save_state(value: Any) -> bytes:
    body = msgpack.packb(value, default=_encode, strict_types=True)
    return _HEADER.pack(_MAGIC, _VERSION, zlib.crc32(body)) + body


def load_state(data: bytes, upgrade: Callable[[Any], Any] | None = None) -> Any:
    """Decode the bytes from `save_state`. Each saved `Resumable` is returned as a `State`.

    Release 0.1 wrote msgpack without a header. Such data is accepted only if the caller gives an
    `upgrade` function, which converts the decoded value to the current form.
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
    """Return an attribute's new value, given its `present` value and its `saved` value.

    A `Resumable`, or a list of them, is restored in place. A structured array keeps its present
    fields, and any field that was not saved is zero.
    """
    if isinstance(saved, State) and isinstance(present, Resumable):
        present.restore(saved)
        return present
    if isinstance(saved, State):
        raise InputError("the saved state has a part that these settings do not use")
    if isinstance(saved, list) and saved and isinstance(saved[0], State):
        return [_restored(*pair) for pair in zip(present, saved, strict=True)]
    if isinstance(present, np.ndarray) and present.dtype.names:
        records = np.zeros(len(saved), present.dtype)
        for name in set(present.dtype.names) & set(saved.dtype.names):
            records[name] = saved[name]
        return records
    return saved


def _unpacked(data: bytes) -> Any:
    """Decode msgpack data, including the arrays, records and states that `_encode` wrote.

    Release 0.1 stored such values as msgpack extension types, which are read too. That form costs a
    copy at each level of nesting.
    """
    return msgpack.unpackb(
        data,
        object_hook=lambda one: _decode(one[None]) if None in one else one,
        ext_hook=lambda _, inner: _decode(_unpacked(inner)),
        strict_map_key=False,
    )


def _encode(value: Any) -> Any:
    """Encode a value that msgpack has no type for, as the map ``{None: [kind, *parts]}``."""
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
    """Describe a dtype with nested lists. Tuples are avoided, as each would need `_encode`."""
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
    raise TypeError("a value in the saved state has an unknown type")
