"""Reads HDF5 files: GWOSC strain, MATLAB 7.3, NetCDF 4, and any file of plain datasets."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._libraries import parsing
from poletrack.files._matlab import note_objects
from poletrack.files._source import Request, Source
from poletrack.files._variables import Variable, choose, numeric

_STRAIN = "strain/Strain"
_MASKS = {"quality/simple/DQ": "fail", "quality/injections/Inj": "fail the check for injections"}
_HARMLESS = ("NO_CW_HW_INJ", "CAT2", "CAT3")
"""The endings of GWOSC flag names that get no note.

Continuous-wave injections are nearly always on, and data-quality categories 2 and 3 are only
advisory.
"""

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_UNWRITTEN_BYTES, _MOST_EXPANSION = 1 << 31, 2000
"""A dataset is refused as never written if its nominal size exceeds both `_UNWRITTEN_BYTES` and
`_MOST_EXPANSION` times the bytes that are stored.
"""


def read(request: Request) -> Source:
    with _opened(request.path) as file:
        if isinstance(file.get(_STRAIN), h5py.Dataset):
            variables = list(_variables(request.path, file[_STRAIN]))
            detector = file["meta/Detector"][()] if "meta/Detector" in file else None
            request.notices.extend(_quality(file))
        else:
            variables, detector = _everything(file, request), None
    source = choose(variables, request)
    if not isinstance(detector, bytes):
        return source
    name = detector.decode(errors="replace")
    return replace(source, name=name, groups=source.groups | {name: [0]})


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with parsing("HDF5"):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if error.errno != errno.EAGAIN and "already open for write" not in str(error):
                raise
            raise InputError(
                "another program has it open for writing; close that program or, "
                "if it has crashed, run 'h5clear -s FILE'"
            ) from None
        with file:
            yield file


def _everything(file: h5py.File, request: Request) -> list[Variable]:
    variables: list[Variable] = []
    objects: dict[str, str] = {}

    def visit(name: str, item: Any) -> None:
        kind = _decoded(item.attrs.get("MATLAB_class", ""))
        if name.startswith("#") or kind in ("char", "logical", "string"):
            return
        if "MATLAB_object_decode" in item.attrs:  # The stored numbers are a handle, not data.
            objects[name] = kind
        elif str(_decoded(item.attrs.get("NAME", ""))).startswith(_BARE_DIMENSION):
            return
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            variables.extend(_variables(request.path, item))

    file.visititems(visit)
    note_objects(objects, variables, request)
    return variables


def _variables(path: Path, dataset: h5py.Dataset) -> Iterator[Variable]:
    """Return a `Variable` for an HDF5 dataset's numeric array, or for each of its numeric fields.

    Each inherits the attributes of the enclosing groups. Of attributes with the same name, the one
    nearest to the dataset is used.
    """
    attributes: dict[str, Any] = {}
    item = dataset
    while True:
        attributes = {name: _decoded(item.attrs[name]) for name in item.attrs} | attributes
        if item.name == "/":
            break
        item = item.parent
    own = {name: attributes[name] for name in (*_PACKING, "_Unsigned") if name in dataset.attrs}
    part = partial(_part, path, dataset.name, own, _obstacle(dataset))
    more = {"stated_axis": _time_axis(dataset), "is_coordinate": dataset.is_scale}
    return numeric(
        dataset.name[1:], dataset.dtype, dataset.shape, part, attributes=attributes, **more
    )


def _time_axis(dataset: h5py.Dataset) -> int | None:
    """Return the one axis whose dimension label or dimension scale indicates time, or else None."""
    axes = []
    for axis, dimension in enumerate(dataset.dims if dataset.ndim > 1 else ()):
        with suppress(RuntimeError, OSError, ValueError):  # A scale may have been deleted.
            scales = list(dimension.values())
            names = [dimension.label, *(scale.name.rpartition("/")[2] for scale in scales)]
            units = (str(_decoded(scale.attrs.get("units", ""))) for scale in scales)
            if any(map(_names.names_time, names)) or any(
                _names.unit_seconds(unit.partition(" since ")[0]) for unit in units
            ):
                axes.append(axis)
    return axes[0] if len(axes) == 1 and dataset.shape[axes[0]] > 1 else None


def _obstacle(dataset: h5py.Dataset) -> str:
    """Return an error message if the dataset cannot be read, or else ""."""
    settings = dataset.id.get_create_plist()
    for k in range(settings.get_nfilters()):
        number, _, _, name = settings.get_filter(k)
        if not (h5py.h5z.filter_avail(number) or _load_plugins(number)):
            return (
                f"{dataset.name!r} needs the HDF5 filter {_decoded(name)[:40] or number}: "
                "pip install hdf5plugin, or rewrite it with 'h5repack -f GZIP=1'"
            )
    is_own = not (dataset.is_virtual or dataset.external)
    most = max(_UNWRITTEN_BYTES, _MOST_EXPANSION * dataset.id.get_storage_size())
    if is_own and dataset.nbytes > most:
        return (
            f"{dataset.name!r} claims {dataset.nbytes / 1e9:,.0f} GB, which were never written; "
            "save only the part that was"
        )
    return ""


def _load_plugins(number: int) -> bool:
    try:
        import hdf5plugin  # noqa: F401
    except ImportError:
        return False
    return bool(h5py.h5z.filter_avail(number))


def _decoded(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _part(
    path: Path, name: str, packing: Mapping[str, Any], obstacle: str, index: Any
) -> np.ndarray:
    if obstacle:
        raise InputError(obstacle)
    with _opened(path) as file:
        stored = np.asarray(file[name][index])
        return _unpacked(stored, packing) if packing and stored.dtype.kind in "iuf" else stored


def _unpacked(stored: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    """Apply the scale, offset and fill values of the CF conventions, which NetCDF and
    xarray use.
    """
    fills = [np.ravel(packing[name]) for name in _PACKING[2:] if name in packing]
    numbers = [fill for one in fills if one.dtype.kind in "iuf" for fill in one]
    is_missing = np.isin(
        stored, np.array(numbers, stored.dtype if stored.dtype.kind == "f" else None)
    )
    if stored.dtype.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    scale, offset = (
        float(np.ravel(packing.get(k, x))[0]) for k, x in zip(_PACKING, (1, 0), strict=False)
    )
    return np.where(is_missing, np.nan, stored.astype(float) * scale + offset)


def _quality(file: h5py.File) -> Iterator[str]:
    """Yield a note for each GWOSC data-quality or injection check that fails anywhere in the file.

    A GWOSC mask has one bit for each check and each second. A set bit means that the check passed.
    """
    for stem, verb in _MASKS.items():
        if f"{stem}mask" in file and f"{stem}Shortnames" in file:
            mask = file[f"{stem}mask"]
            bits, start = mask[()], mask.attrs.get("Xstart", 0)
            for bit, name in enumerate(map(_decoded, file[f"{stem}Shortnames"][()])):
                if len(bad := np.flatnonzero(~bits >> bit & 1)) and not name.endswith(_HARMLESS):
                    yield f"{len(bad)} s from GPS {start + bad[0]} on {verb} {name}"
