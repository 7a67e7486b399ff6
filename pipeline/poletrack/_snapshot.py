"""Saving what an object has learnt, so that a new one can go on exactly where it stopped.

A snapshot is msgpack. It holds numbers, arrays, containers and the records that are marked as
`portable`, and so no code.
"""

import dataclasses
from collections import deque
from typing import Any, ClassVar, TypeVar

import msgpack
import numpy as np

_Record = TypeVar("_Record", bound=type)

_RECORDS: dict[str, type] = {}


class Resumable:
    """An object whose future depends only on how it was made, and on the attributes in `_STATE`."""

    _STATE: ClassVar[tuple[str, ...]]

    def snapshot(self) -> bytes:
        return _packed(self)

    def restore(self, snapshot: bytes) -> None:
        """Take on the state of one that was made in the same way.

        If its attributes were others, as in another release, raise `ValueError`. The object is
        then of no further use.
        """
        try:
            _restored(self, _unpacked(snapshot))
        except (LookupError, TypeError) as error:
            raise ValueError(f"the snapshot does not fit: {error!r}") from None


def portable(record: _Record) -> _Record:
    """Let instances of a dataclass or a named tuple be part of a snapshot."""
    _RECORDS[record.__name__] = record
    return record


class _State(dict[str, Any]):
    """That of a `Resumable`, on its way back."""


def _restored(present: Any, saved: Any) -> Any:
    """The value for an attribute. A `Resumable`, or a list of them, is restored in place."""
    if isinstance(saved, _State):
        if not isinstance(present, Resumable) or tuple(saved) != present._STATE:
            raise TypeError(f"{type(present).__name__} has other attributes")
        for name, value in saved.items():
            setattr(present, name, _restored(getattr(present, name), value))
        return present
    if isinstance(saved, list) and saved and isinstance(saved[0], _State):
        return [_restored(*pair) for pair in zip(present, saved, strict=True)]
    return saved


def _packed(value: Any) -> bytes:
    return msgpack.packb(value, default=_encode, strict_types=True)


def _unpacked(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_decode, strict_map_key=False)


def _encode(value: Any) -> Any:
    parts: list[Any]
    match value:
        case Resumable():
            parts = ["state", {name: getattr(value, name) for name in value._STATE}]
        case np.ndarray() | np.generic():
            dtype = np.lib.format.dtype_to_descr(value.dtype)
            parts = ["array", dtype, value.shape, value.tobytes()]
        case deque():
            parts = ["deque", list(value), value.maxlen]
        case tuple() if type(value) is tuple:
            parts = ["tuple", list(value)]
        case _ if type(value) in _RECORDS.values():
            names = getattr(value, "_fields", None) or [x.name for x in dataclasses.fields(value)]
            parts = [type(value).__name__, [getattr(value, name) for name in names]]
        case _:
            raise TypeError(f"a snapshot cannot hold a {type(value).__name__}")
    return msgpack.ExtType(0, _packed(parts))


def _decode(_: int, data: bytes) -> Any:
    match _unpacked(data):
        case ["state", attributes]:
            return _State(attributes)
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
