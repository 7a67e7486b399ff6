"""Reads numpy's .npy and .npz files. Pickled objects are never loaded."""

import errno
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files._source import Request, Source, block_rows, check_expansion, listing
from poletrack.files._spool import CellSpool
from poletrack.files._variables import Variable, choose, numeric

_DAMAGE = (
    ValueError,
    EOFError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
    OverflowError,
    RuntimeError,
)
_OBJECTS = "it holds Python objects, which are not safe to load; save plain arrays"
_KEPT_IN_MEMORY = 2**16
"""The maximum size, in bytes, of an array that is kept in memory instead of a temporary file."""


def read(request: Request) -> Source:
    if is_archive(request.path):
        return _read_archive(request)
    with request.path.open("rb") as file:
        if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
            raise InputError("it is not a numpy file, despite its extension")
    try:
        variables = list(_mapped("", request.path))
    except _DAMAGE as error:
        raise _unreadable(error) from None
    return choose(variables, request)


def is_archive(path: Path) -> bool:
    """Say whether a file is an .npz."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except _DAMAGE:
        return path.suffix.lower() == ".npz"


def _read_archive(request: Request) -> Source:
    variables: list[Variable] = []
    objects = []
    try:
        with zipfile.ZipFile(request.path) as archive:
            members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
            check_expansion(sum(one.file_size for one in members), request.path.stat().st_size)
            for member in members:
                name, path = member.filename.removesuffix(".npy"), request.scratch()
                with archive.open(member) as packed, path.open("wb") as file:
                    shutil.copyfileobj(packed, file)
                try:
                    variables += _mapped(name, path)
                except ValueError as error:
                    if not _is_about_objects(error):
                        raise
                    objects.append(name)
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise _unreadable(error) from None
    if objects and not any(one.length > 1 for one in variables):
        raise InputError(_OBJECTS)
    if objects:
        request.notices.append(f"Python objects are left out: {listing(objects)}")
    return choose(variables, request)


def array_source(samples: np.ndarray, request: Request) -> Source:
    """Copy an array of shape (samples, channels) to a temporary file, and return it as a source."""
    samples = samples.reshape(len(samples), -1)
    width, step = samples.shape[1], block_rows(samples.shape[1])
    spool = CellSpool(width, complex if samples.dtype.kind == "c" else float, request)
    for start in range(0, len(samples), step):
        spool.append(samples[start : start + step])
    are_complex = range(width * (samples.dtype.kind == "c"))
    return Source([*map(str, range(width))], len(samples), spool.blocks, are_complex)


def set_aside(name: str, array: np.ndarray, request: Request) -> Iterator[Variable]:
    """Return a `Variable` for a numeric array, or for each numeric field of a record array.

    A large array is first moved to a temporary file, to free its memory.
    """
    if array.nbytes <= _KEPT_IN_MEMORY or array.dtype.hasobject:
        return numeric(name, array.dtype, array.shape, array.__getitem__)
    path = request.scratch().with_suffix(".npy")
    np.save(path, array)
    return _mapped(name, path)


def _mapped(name: str, path: Path) -> Iterator[Variable]:
    # Mapped pages count as used memory until the mapping is closed, so map the file anew for each
    # block.
    def part(index: Any) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r")[index])

    array = np.load(path, mmap_mode="r")
    return numeric(name, array.dtype, array.shape, part)


def _is_about_objects(error: Exception) -> bool:
    return "object" in str(error).lower()


def _unreadable(error: Exception) -> InputError:
    if _is_about_objects(error):
        return InputError(_OBJECTS)
    return InputError(f"it is a truncated or damaged numpy file ({error})")
