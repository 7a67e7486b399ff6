"""Reads MATLAB files up to version 7. Version 7.3 is HDF5, and goes to the HDF5 reader."""

from collections.abc import Mapping, Sequence

import numpy as np

from poletrack.core import InputError
from poletrack.files._libraries import parsing
from poletrack.files._mat5 import HEADER_BYTES, MatFile
from poletrack.files._numpy import set_aside
from poletrack.files._source import Request, Source, listing
from poletrack.files._variables import SHORTEST, Variable, choose

_TABLES = ("table", "timetable", "timeseries")


def read(request: Request) -> Source:
    variables: list[Variable] = []
    objects: dict[str, str] = {}
    with request.path.open("rb") as file, parsing("a MATLAB file"):
        is_level_5 = file.read(HEADER_BYTES).endswith((b"IM", b"MI"))
        file.seek(0)
        if is_level_5:
            contents = MatFile(file, request.path.stat().st_size)
            arrays, objects = contents.arrays(), contents.objects
        else:
            from scipy.io.matlab import loadmat, matfile_version

            # Only scipy's version 4 reader is safe on damaged files.
            if matfile_version(file)[0] != 0:
                raise ValueError("its header does not state the byte order")
            arrays = (x for x in loadmat(file).items() if isinstance(x[1], np.ndarray))
        for name, array in arrays:
            variables += set_aside(name, array, request)
    note_objects(objects, variables, request)
    return choose(variables, request)


def note_objects(classes: Mapping[str, str], others: Sequence[Variable], request: Request) -> None:
    """Tell the user of tables, timetables and time series, which only MATLAB can open.

    `classes` maps the name of each MATLAB object in the file to its class, and `others` are the
    file's numeric arrays. Raise `InputError` if the user requested an object, or if no array is
    long enough to be the samples. Otherwise add a note.
    """
    if not (tables := listing(f"the {k} {name!r}" for name, k in classes.items() if k in _TABLES)):
        return
    advice = f"only MATLAB can open {tables}; save plain arrays, or use writetimetable for CSV"
    if not any(one.length >= SHORTEST for one in others) or classes.keys() & set(request.channels):
        raise InputError(advice)
    request.notices.append(advice)
