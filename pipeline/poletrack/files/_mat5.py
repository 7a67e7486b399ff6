"""Reads the numeric arrays of a level 5 MAT-file, as MATLAB 5 to 7 write it.

scipy's reader is compiled code that trusts the file, so a damaged file can crash the process. This
module follows MathWorks' "MAT-File Format" in plain Python, where damage can only raise an
exception.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from poletrack.files._source import check_expansion

HEADER_BYTES = 128

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _OPAQUE = 1, 2, 3, 17
_NUMERIC_CLASSES = range(6, 16)
_IS_COMPLEX = 0x800

_MOST_CELLS = 10_000
"""The maximum number of items in a cell array.

A larger array is assumed to hold the text of a spreadsheet, and is skipped.
"""
_DEEPEST = 64

Arrays = Iterator[tuple[str, np.ndarray]]
_Elements = Iterator[tuple[int, memoryview]]


class MatFile:
    """A reader of one level 5 MAT-file.

    Structures and cell arrays are flattened, giving names such as ``run.force`` and ``takes{2}``.
    """

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.objects: dict[str, str] = {}
        """Maps the name of each object that only MATLAB can open to the name of its class."""
        self._file, self._size = file, size
        self._order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
        self._tag = struct.Struct(f"{self._order}II")

    def arrays(self) -> Arrays:
        """Yield the name and values of each numeric array.

        Variables are read one at a time, and the size of each is checked before it is decompressed.
        """
        expanded = 0
        while (tag := self._file.read(self._tag.size)).strip(b"\0"):
            kind, length = self._tag.unpack(tag)
            if len(body := memoryview(self._file.read(min(length, self._size)))) < length:
                raise EOFError(f"only {len(body)} of a variable's {length} bytes are present")
            if kind == _COMPRESSED:
                length = self._tag.unpack(zlib.decompressobj().decompress(body, self._tag.size))[1]
                check_expansion(expanded := expanded + length, self._size)
                inflater = zlib.decompressobj()
                inner = inflater.decompress(body, length + 2 * self._tag.size)
                if not inflater.eof:
                    raise EOFError("a compressed variable does not end where it should")
                kind, body = next(self._elements(memoryview(inner)))
            yield from self._matrix(kind, body, None, 0)

    def _elements(self, data: memoryview) -> _Elements:
        """Yield the type and bytes of each data element.

        Reading past the last element raises an error.
        """
        position = 0
        while True:
            kind, length = self._tag.unpack_from(data, position)
            if kind >> 16:  # A small element has its type, its length and its data in eight bytes.
                kind, length, start, stop = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start, stop = position + 8, position + 8 + length + -length % 8
            if start + length > min(stop, len(data)):
                raise EOFError("an element is longer than its container")
            yield kind, data[start : start + length]
            position = stop

    def _numbers(self, elements: _Elements) -> np.ndarray:
        kind, data = next(elements)
        if kind not in _TYPES:
            raise ValueError(f"numbers are of the unknown type {kind}")
        return np.frombuffer(data, self._order + _TYPES[kind])

    def _matrix(self, kind: int, body: memoryview, name: str | None, depth: int) -> Arrays:
        if kind != _MATRIX or depth > _DEEPEST:
            raise ValueError("an element is not an array, or is nested too deeply")
        if not body:
            return
        elements = self._elements(body)
        flags = int(self._numbers(elements)[0])
        if (group := flags & 0xFF) == _OPAQUE:
            own, _, class_name = (_text(next(elements)[1]) for _ in range(3))
            self.objects[name or own] = class_name
            return
        shape, own = self._numbers(elements).tolist(), _text(next(elements)[1])
        if not (name := name or own):  # The unnamed variable is MATLAB's storage for objects.
            return
        if min(shape, default=-1) < 0 or not 0 < group <= 18:
            raise ValueError(f"{name!r:.40} has no valid class or size")
        if group in _NUMERIC_CLASSES:
            values = self._numbers(elements)
            values = values + 1j * self._numbers(elements) if flags & _IS_COMPLEX else values
            yield name, values.reshape(shape, order="F").squeeze()
        elif group == _CELL and math.prod(shape) <= _MOST_CELLS:
            for label in _labels(name, shape):
                found = self._matrix(*next(elements), label, depth + 1)
                # Skip a scalar in a cell array, because it has no name to say what it means.
                yield from (
                    pair for pair in found if pair[1].size > 1 or pair[0] != label or label == name
                )
        elif group in (_STRUCT, _OBJECT):
            if group == _OBJECT:
                next(elements)
            width, names = int(self._numbers(elements)[0]), next(elements)[1]
            fields = [_text(names[k : k + width]) for k in range(0, len(names), max(width, 1))]
            if 8 * math.prod(shape) * len(fields) > len(body):
                raise EOFError(f"{name!r:.40} lacks some of its fields")
            for label in _labels(name, shape) if fields else ():
                for field in fields:
                    yield from self._matrix(*next(elements), f"{label}.{field}", depth + 1)


def _labels(name: str, shape: list[int]) -> list[str]:
    """Return the names of the items of a cell or structure array, in the order of the file.

    The file stores the items by columns, but the names number them by rows.
    """
    if (count := math.prod(shape)) <= 1:
        return [name] * count
    return [f"{name}{{{k}}}" for k in np.arange(1, count + 1).reshape(shape).ravel(order="F")]


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
