"""numpy's .npy and .npz files. Nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from poletrack._errors import InputError
from poletrack.files._source import Request, Source
from poletrack.files._variables import Variable, choose, numeric

_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)
_KEPT_IN_MEMORY = 2**16  # Bytes.


def read(request: Request) -> Source:
    try:
        variables = list(_mapped("", request.path))
    except _DAMAGE as error:
        raise _unreadable(error) from None
    return choose(variables, request)


def read_archive(request: Request) -> Source:
    try:
        with request.path.open("rb") as file, np.load(file) as archive:
            names = [name[:-4] for name in archive.zip.namelist() if name.endswith(".npy")]
            if not names:
                raise InputError(
                    "it is a spreadsheet or a zip archive; save it as CSV or unpack it"
                )
            variables = [
                variable for name in names for variable in set_aside(name, archive[name], request)
            ]
    except InputError:
        raise
    except _DAMAGE as error:
        raise _unreadable(error) from None
    return choose(variables, request)


def set_aside(name: str, array: np.ndarray, request: Request) -> Iterator[Variable]:
    """Move an array that had to be loaded whole to a temporary file, to be read in blocks."""
    if array.nbytes <= _KEPT_IN_MEMORY or array.dtype.hasobject:
        return numeric(name, array.dtype, array.shape, array.__getitem__)
    path = request.scratch().with_suffix(".npy")
    np.save(path, array)
    return _mapped(name, path)


def _mapped(name: str, path: Path) -> Iterator[Variable]:
    # Pages of a mapping count as memory in use until it is closed, so each block has its own.
    def part(index: Any) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r")[index])

    array = np.load(path, mmap_mode="r")
    return numeric(name, array.dtype, array.shape, part)


def _unreadable(error: Exception) -> InputError:
    if "object" in str(error).lower():
        return InputError("it holds Python objects, which are not safe to load; save plain arrays")
    return InputError(f"it is a truncated or damaged numpy file ({error})")
