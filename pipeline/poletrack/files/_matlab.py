"""MATLAB files up to version 7. Version 7.3 is HDF5, and is read as that."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from poletrack._errors import InputError
from poletrack.files._numpy import set_aside
from poletrack.files._source import Request, Source
from poletrack.files._variables import choose

_MOST_CELLS = 10_000  # A larger cell array is a spreadsheet's text, and slow to load.


def read(request: Request) -> Source:
    try:
        with request.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            names = [
                name
                for name, shape, kind in whosmat(file)
                if kind != "cell" or math.prod(shape) <= _MOST_CELLS
            ]
            contents = loadmat(file, simplify_cells=True, variable_names=names)
    except MemoryError:
        raise
    except Exception as error:  # scipy lets through whatever its parser trips on.
        cause = str(error).partition("\n")[0]
        raise InputError(f"it is not a MATLAB file, or a truncated one ({cause})") from None
    named = ((name, value) for name, value in contents.items() if not name.startswith("__"))
    arrays = (array for name, value in named for array in _flattened(name, value))
    return choose(
        [one for name, array in arrays for one in set_aside(name, array, request)], request
    )


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a value, with structures and cells opened."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, inner in enumerate(value if isinstance(value, list) else value.flat, start=1):
            if isinstance(inner, dict | list) or np.size(inner) > 1:
                yield from _flattened(f"{name}{{{number}}}", inner)
    elif isinstance(value, np.ndarray | np.number | int | float | complex):
        yield name, np.asarray(value)
