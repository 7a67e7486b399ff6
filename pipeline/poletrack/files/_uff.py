"""Reads the time responses (dataset type 58) of a Universal File, in text or binary."""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyuff

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._grid import TimeStamps, simplest_rate, timed
from poletrack.files._libraries import parsing
from poletrack.files._numpy import array_source
from poletrack.files._source import Request, Source
from poletrack.files._traces import side_by_side

_FUNCTION, _GENERAL, _TIME_RESPONSE, _TIME = 58, 0, 1, 17
_DIRECTIONS = ["", "X", "Y", "Z", "RX", "RY", "RZ"]
_DIGITS = 6
"""The number of significant digits with which a UFF file writes the time step."""


def read(request: Request) -> Source:
    traces, heads, others = [], [], 0
    with request.path.open("rb") as raw:
        raw.seek(max(raw.seek(0, io.SEEK_END) - 256, 0))
        if not raw.read().rstrip(b" \r\n\0\x1a").endswith(b"    -1"):
            raise InputError("it is a UFF file that is truncated; copy it again")
    with parsing("UFF"):
        file = pyuff.UFF(str(request.path))
        for number in np.flatnonzero(np.equal(file.get_set_types(), _FUNCTION)):
            function = file.read_sets(int(number))
            is_general = function["func_type"] == _GENERAL and (
                function["abscissa_spec_data_type"] in (_GENERAL, _TIME)
            )
            if is_general or function["func_type"] == _TIME_RESPONSE:
                traces.append(_trace(function, request))
                heads.append(function | {"x": None, "data": None})
            else:
                others += 1
    if not traces:
        raise InputError(
            "it is a UFF file without a time response; export the time records as dataset 58"
        )
    if others:
        request.notices.append(f"{others} spectra or other functions are left out")
    labels = _names.unique(_labels(heads))
    named = [replace(x, labels=[label]) for x, label in zip(traces, labels, strict=True)]
    return side_by_side(named, request)


def _trace(function: dict[str, Any], request: Request) -> Source:
    count = function["num_pts"]
    if len(values := function["data"][:count]) < count:
        raise EOFError(f"a record has {len(values)} of its {count} values")
    unit = _names.unit_seconds(function.get("abscissa_axis_units_lab", "")) or 1.0
    source = array_source(values, request)
    if not function["abscissa_spacing"]:
        stamps = TimeStamps.of("x", function["x"][:count].__getitem__, source, unit=unit)
        return timed(source, stamps, request)
    if not (step := function["abscissa_inc"] * unit) > 0:
        return source
    rounding = 10.0 ** (math.floor(math.log10(step)) - _DIGITS + 1) / 2
    rate = simplest_rate(1 / step, rounding / step)
    return replace(source, rate=rate, start=function["abscissa_min"] * unit)


def _labels(functions: list[dict[str, Any]]) -> list[str]:
    """Return a label for each record: the response's name, the title, or the node and direction.

    Names or titles are used only if every record has a different one.
    """
    for key in ("rsp_ent_name", "id1"):
        names = [function[key].strip() for function in functions]
        if len(set(names) - {"", "NONE"}) == len(names):
            return names
    return [
        f"{one['rsp_node']}{'+-'[way < 0] * bool(way)}{_DIRECTIONS[abs(way) % len(_DIRECTIONS)]}"
        for one in functions
        for way in [one["rsp_dir"]]
    ]
