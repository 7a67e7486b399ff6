"""Writes tables incrementally, as CSV, TSV, JSON Lines or Parquet."""

import csv
import io
import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from poletrack.core import InputError, replacing
from poletrack.core.tables import dated_columns, stacked, with_dates
from poletrack.files._libraries import need

_Write = Callable[[np.ndarray], None]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_MANY_ROWS, _ROW_GROUP = 2048, 16_384


@dataclass(frozen=True)
class TableWriter:
    """A table that is open for writing, as `open_table` yields it."""

    _columns: tuple[str, ...]
    _write: _Write
    _dates: bool

    def write(self, table: np.ndarray) -> None:
        """Append the rows of a structured array that has the table's columns."""
        if len(table):
            table = table if table.dtype.names == self._columns else table[list(self._columns)]
            self._write(with_dates(table) if self._dates else table)


@contextmanager
def open_table(
    path: str | os.PathLike[str] | None,
    columns: np.dtype,
    *,
    is_live: bool = False,
    dates: bool = False,
    suffix: str | None = None,
) -> Iterator[TableWriter]:
    """Open a table for writing, in the format that the extension of `path` names.

    If `path` is None or "-", CSV is written to standard output. `columns` is a structured dtype of
    numbers, booleans and text of any width. Numbers are written at full precision.

    An existing file is replaced only when the ``with`` block ends without an exception. If
    `is_live`, rows go straight to the file instead, except for Parquet, which cannot be read until
    it is complete.

    With `dates`, Unix times are written as dates. `suffix` overrides the extension of `path`.
    """
    names, columns = columns.names or (), dated_columns(columns) if dates else columns
    if path is None or str(path) == "-":
        yield TableWriter(
            names, _delimited(sys.stdout, columns, "\t" if suffix == ".tsv" else ","), dates
        )
        return
    suffix = suffix or Path(path).suffix.lower()
    if suffix not in FORMATS:
        known = ", ".join(filter(None, FORMATS))
        raise InputError(f"cannot write a table as {suffix}: end {path} with one of {known}")
    is_growing = is_live and suffix != ".parquet"
    place = nullcontext(Path(path)) if is_growing else replacing(path)
    with (
        place as draft,
        FORMATS[suffix](draft, columns) as write,
        nullcontext(write) if is_growing else _gathering(write) as gather,
    ):
        yield TableWriter(names, gather, dates)


@contextmanager
def _gathering(write: _Write) -> Iterator[_Write]:
    """Yield a function that buffers rows and passes them to `write` in large groups."""
    waiting: list[np.ndarray] = []
    count = 0

    def gather(table: np.ndarray) -> None:
        nonlocal count
        waiting.append(table.take(np.arange(len(table))))  # This is the quickest copy.
        if (count := count + len(table)) >= _ROW_GROUP:
            write(stacked(waiting))
            waiting.clear()
            count = 0

    yield gather
    if waiting:
        write(stacked(waiting))


def _delimited(file: TextIO, columns: np.dtype, delimiter: str = ",") -> _Write:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    names = columns.names or ()

    def write(table: np.ndarray) -> None:
        cells = _cells(table)
        if len(table) >= _MANY_ROWS and len(cells) > 1:
            file.write(_lines(cells, delimiter))
        else:
            lists = (map(_inert, c.tolist()) if c.dtype.kind in "UO" else c.tolist() for c in cells)
            writer.writerows(zip(*lists, strict=True))
        file.flush()

    writer.writerow(map(_inert, names))
    file.flush()
    return write


def _cells(table: np.ndarray) -> list[np.ndarray]:
    """Return a table's columns, with dates as ISO 8601 text."""
    columns = (table[name] for name in table.dtype.names or ())
    return [np.datetime_as_string(x, timezone="UTC") if x.dtype.kind == "M" else x for x in columns]


def _lines(columns: list[np.ndarray], delimiter: str) -> str:
    """Format columns as exactly the text that `csv` would write, but several times as fast."""
    from poletrack.files._arrow import pa, pc

    def quoted(cell: object) -> str:
        csv.writer(line := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerow(
            [cell, ""]
        )
        return line.getvalue()[:-2].encode(errors="replace").decode()

    def texts(column: np.ndarray) -> pa.Array:
        if column.dtype.kind == "i":
            return pa.array(column).cast(pa.string())
        if column.dtype == np.float64:
            sizes, numbers = abs(column), pa.array(column).cast(pa.string())
            # Arrow formats whole, very small and very large numbers differently from Python.
            differs = ~((sizes >= 1e-4) & (sizes < 1e10)) | (sizes == np.floor(sizes))
            if not differs.any():
                return numbers
            bits, places = np.unique(column[differs].view(np.int64), return_inverse=True)
            others = pa.array(list(map(repr, bits.view(float).tolist()))).take(places)
            return pc.replace_with_mask(numbers, differs, others)
        starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]])
        cells = column[starts].tolist()
        runs = pa.array(
            [quoted(_inert(x) if isinstance(x, str) else x) for x in cells], pa.string()
        )
        return runs.take(np.arange(len(starts)).repeat(np.diff(starts, append=len(column))))

    lines = pc.binary_join_element_wise(*map(texts, columns), delimiter)
    return "\n".join([*lines.to_pylist(), ""])


def _inert(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    risky = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return ("'" + text if risky else text).replace("\r", " ")


def _json_lines(file: TextIO, columns: np.dtype) -> _Write:
    def write(table: np.ndarray) -> None:
        for row in zip(*(column.tolist() for column in _cells(table)), strict=True):
            values = (None if isinstance(v, float) and not math.isfinite(v) else v for v in row)
            file.write(json.dumps(dict(zip(columns.names or (), values, strict=True))) + "\n")
        file.flush()

    return write


@contextmanager
def _text(
    start: Callable[[TextIO, np.dtype], _Write], path: Path, columns: np.dtype
) -> Iterator[_Write]:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield start(file, columns)


@contextmanager
def _parquet(path: Path, columns: np.dtype) -> Iterator[_Write]:
    from poletrack.files._arrow import pa

    def arrow_type(dtype: np.dtype) -> pa.DataType:
        if dtype.kind == "M":
            return pa.timestamp("us", "UTC")
        return pa.string() if dtype.kind in "UO" else pa.from_numpy_dtype(dtype)

    pq = need("pyarrow.parquet", "parquet", "Parquet")
    schema = pa.schema((name, arrow_type(columns[name])) for name in columns.names or ())
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        yield lambda table: writer.write_table(
            pa.table([table[name] for name in schema.names], schema=schema)
        )


FORMATS: dict[str, Callable[[Path, np.dtype], AbstractContextManager[_Write]]] = {
    "": partial(_text, _delimited),
    ".csv": partial(_text, _delimited),
    ".txt": partial(_text, _delimited),
    ".tsv": partial(_text, partial(_delimited, delimiter="\t")),
    ".jsonl": partial(_text, _json_lines),
    ".ndjson": partial(_text, _json_lines),
    ".parquet": _parquet,
}
