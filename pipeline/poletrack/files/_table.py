"""Tables written piece by piece, as CSV, TSV, JSON Lines or Parquet."""

import csv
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

from poletrack._errors import InputError
from poletrack._output import replacing
from poletrack.files._libraries import need

_Write = Callable[[np.ndarray], None]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_ROW_GROUP = 16_384


@dataclass(frozen=True)
class TableWriter:
    """An open table."""

    _columns: list[str]
    _write: _Write

    def write(self, table: np.ndarray) -> None:
        """Append the rows of a structured array that has the table's columns."""
        if len(table):
            self._write(table[self._columns])


@contextmanager
def open_table(
    path: str | os.PathLike[str] | None, columns: np.dtype, *, is_live: bool = False
) -> Iterator[TableWriter]:
    """Open a table in the format that the extension names, or CSV on standard output for None.

    `columns` is a structured dtype of numbers, booleans and text of any width. Numbers keep every
    digit. A file is replaced only when the block ends without an exception. One that
    `is_live` grows as it is written, unless it is Parquet, which cannot be read before its end.
    """
    names = list(columns.names or ())
    if path is None or str(path) == "-":
        yield TableWriter(names, _delimited(sys.stdout, columns))
        return
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        known = ", ".join(filter(None, FORMATS))
        raise InputError(f"cannot write a table as {suffix}: end {path} with one of {known}")
    place = nullcontext(Path(path)) if is_live and suffix != ".parquet" else replacing(path)
    with place as draft, FORMATS[suffix](draft, columns) as write:
        yield TableWriter(names, write)


def _delimited(file: TextIO, columns: np.dtype, delimiter: str = ",") -> _Write:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    names = columns.names or ()

    def write(table: np.ndarray) -> None:
        cells = (table[name] for name in names)
        lists = (map(_inert, c.tolist()) if c.dtype.kind in "UO" else c.tolist() for c in cells)
        writer.writerows(zip(*lists, strict=True))
        file.flush()

    writer.writerow(map(_inert, names))
    file.flush()
    return write


def _inert(text: str) -> str:
    """Mark text that a spreadsheet would run as a formula, in the way that spreadsheets do."""
    risky = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return ("'" + text if risky else text).replace("\r", " ")


def _json_lines(file: TextIO, columns: np.dtype) -> _Write:
    def write(table: np.ndarray) -> None:
        for row in table.tolist():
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

    pq = need("pyarrow.parquet", "parquet", "Parquet")
    schema = pa.schema(
        (name, pa.string() if columns[name].kind in "UO" else pa.from_numpy_dtype(columns[name]))
        for name in columns.names or ()
    )
    waiting: list[np.ndarray] = []
    count = 0

    def flush() -> None:
        nonlocal count
        if waiting:
            cells = [np.concatenate([part[name] for part in waiting]) for name in schema.names]
            writer.write_table(pa.table(cells, schema=schema))
        waiting.clear()
        count = 0

    def write(table: np.ndarray) -> None:
        nonlocal count
        waiting.append(table.copy())
        count += len(table)
        if count >= _ROW_GROUP:
            flush()

    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        yield write
        flush()


FORMATS: dict[str, Callable[[Path, np.dtype], AbstractContextManager[_Write]]] = {
    "": partial(_text, _delimited),
    ".csv": partial(_text, _delimited),
    ".txt": partial(_text, _delimited),
    ".tsv": partial(_text, partial(_delimited, delimiter="\t")),
    ".jsonl": partial(_text, _json_lines),
    ".ndjson": partial(_text, _json_lines),
    ".parquet": _parquet,
}
