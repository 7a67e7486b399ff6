"""MATLAB files up to version 7. Version 7.3 is HDF5, and is read as that."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np

from poletrack.core import InputError
from poletrack.files._libraries import parsing
from poletrack.files._numpy import set_aside
from poletrack.files._source import Request, Source, check_expansion, listing
from poletrack.files._variables import SHORTEST, Variable, choose

_MOST_CELLS = 10_000  # A larger cell array is a spreadsheet's text, and slow to load.
_HEADER_BYTES, _COMPRESSED = 128, 15
_TABLES = ("table", "timetable", "timeseries")


def read(request: Request) -> Source:
    variables: list[Variable] = []
    objects: dict[str, str] = {}
    with request.path.open("rb") as file, parsing("a MATLAB file"):
        for name, value in _contents(file):
            for label, array in _flattened(name, value, objects):
                variables += set_aside(label, array, request)
    note_objects(objects, variables, request)
    return choose(variables, request)


def note_objects(classes: Mapping[str, str], others: Sequence[Variable], request: Request) -> None:
    """Only MATLAB can open its objects. That matters for those that may hold the samples."""
    if not (tables := listing(f"the {k} {name!r}" for name, k in classes.items() if k in _TABLES)):
        return
    advice = f"only MATLAB can open {tables}; save plain arrays, or use writetimetable for CSV"
    if not any(one.length >= SHORTEST for one in others) or classes.keys() & set(request.channels):
        raise InputError(advice)
    request.notices.append(advice)


def _contents(file: IO[bytes]) -> Iterator[tuple[str, Any]]:
    """The variables one by one, so that the size of each is known before it is loaded."""
    from scipy.io import loadmat, whosmat

    header, size, expanded = file.read(_HEADER_BYTES), file.seek(0, io.SEEK_END), 0
    if header[-2:] not in (b"IM", b"MI"):  # Version 4 has no header, and no compression.
        file.seek(0)
        yield from loadmat(file).items()
        return
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    file.seek(_HEADER_BYTES)
    while (head := file.read(tag.size)).strip(b"\0"):
        kind, length = tag.unpack(head)
        if len(body := file.read(min(length, size))) < length:
            raise EOFError(f"{len(body)} of a variable's {length} bytes are there")
        if kind == _COMPRESSED:
            expanded += tag.unpack(zlib.decompressobj().decompress(body, tag.size))[1]
            check_expansion(expanded, size)
        alone = io.BytesIO(header + head + body)
        with suppress(TypeError):  # whosmat trips on an object.
            if any(
                k == "cell" and math.prod(shape) > _MOST_CELLS for _, shape, k in whosmat(alone)
            ):
                continue
        alone.seek(0)
        contents = loadmat(alone, simplify_cells=True)
        yield from ((name, value) for name, value in contents.items() if not name.startswith("__"))


def _flattened(name: str, value: Any, objects: dict[str, str]) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a value, with structures and cells opened. Objects are noted."""
    if type(value).__name__ == "MatlabOpaque":
        fields = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in value.item(0))
        texts = [text for text in fields if isinstance(text, str) and text not in ("", "MCOS")]
        objects[texts[0] if len(texts) > 1 else name] = texts[-1] if texts else ""
    elif isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner, objects)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, inner in enumerate(value if isinstance(value, list) else value.flat, start=1):
            if isinstance(inner, dict | list) or np.size(inner) > 1:
                yield from _flattened(f"{name}{{{number}}}", inner, objects)
    elif isinstance(value, np.ndarray | np.number | int | float | complex):
        yield name, np.asarray(value)
