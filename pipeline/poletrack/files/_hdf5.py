"""HDF5: GWOSC strain, MATLAB 7.3, and any file of plain datasets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from poletrack._errors import InputError
from poletrack.files._source import Request, Source
from poletrack.files._variables import Variable, choose, numeric

_STRAIN = "strain/Strain"


def read(request: Request) -> Source:
    try:
        with h5py.File(request.path, "r") as file:
            if isinstance(file.get(_STRAIN), h5py.Dataset):
                variables = list(_variables(request.path, file[_STRAIN]))
                detector = file["meta/Detector"][()] if "meta/Detector" in file else None
            else:
                variables, detector = _everything(request.path, file), None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(error) from None
    source = choose(variables, request)
    if not isinstance(detector, bytes):
        return source
    name = detector.decode(errors="replace")
    return replace(source, name=name, groups=source.groups | {name: [0]})


def _everything(path: Path, file: h5py.File) -> list[Variable]:
    variables: list[Variable] = []

    def visit(name: str, item: Any) -> None:
        is_dataset = isinstance(item, h5py.Dataset) and item.shape is not None
        is_text = item.attrs.get("MATLAB_class") in (b"char", b"logical", b"string")
        if is_dataset and not is_text and not name.startswith("#"):
            variables.extend(_variables(path, item))

    file.visititems(visit)
    return variables


def _variables(path: Path, dataset: h5py.Dataset) -> Iterator[Variable]:
    """A dataset's variables. Each has the attributes of its groups too, the nearest winning."""
    attributes: dict[str, Any] = {}
    item = dataset
    while True:
        attributes = {name: _decoded(item.attrs[name]) for name in item.attrs} | attributes
        if item.name == "/":
            break
        item = item.parent
    part = partial(_part, path, dataset.name)
    return numeric(dataset.name[1:], dataset.dtype, dataset.shape, part, attributes=attributes)


def _decoded(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _part(path: Path, name: str, index: Any) -> np.ndarray:
    try:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][index])
    except OSError as error:
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    cause = str(error).partition("\n")[0]
    return InputError(f"it is not an HDF5 file, or a truncated or damaged one ({cause})")
