"""Reads Parquet files and Arrow tables. Their columns are interpreted as in a text table."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._arrow import floats, pa, seconds
from poletrack.files._columns import Column, Holds, Table, as_source
from poletrack.files._libraries import need, parsing
from poletrack.files._source import (
    Request,
    Source,
    block_rows,
    check_expansion,
    check_width,
    listing,
)
from poletrack.files._spool import CellSpool
from poletrack.files._statements import facts_of, stated_timing
from poletrack.files._text.cells import Kind, kind_of
from poletrack.files._text.parsers import Moments

_Convert = Callable[[pa.Array], np.ndarray]


def read(request: Request) -> Source:
    parquet = need("pyarrow.parquet", "parquet", "Parquet")
    with request.path.open("rb") as raw, parsing("Parquet"):
        file = parquet.ParquetFile(raw)
        schema, count = file.schema_arrow, file.metadata.num_rows
        check_width(len(schema))
        check_expansion(8 * count * len(schema), request.path.stat().st_size)
        batches = file.iter_batches(block_rows(len(schema)), use_threads=False)
        table, conflict = _spooled(schema, batches, request)
    return replace(as_source(table, request).source, conflict=conflict)


def read_arrow(data: Any, request: Request) -> Source:
    """Read a table in memory that has Arrow's stream interface, such as one of pyarrow or
    Polars.
    """
    try:
        whole = pa.table(data)
    except (pa.ArrowException, TypeError, ValueError):
        whole = pa.table({"samples": pa.chunked_array(data)})
    batches = whole.combine_chunks().to_batches(block_rows(len(whole.schema)))
    table, conflict = _spooled(whole.schema, batches, request)
    source = as_source(table, request).source
    return replace(source, names=source.labels, conflict=conflict)


def _spooled(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], request: Request
) -> tuple[Table, str]:
    """Copy Arrow record batches to a `Table` that is stored in a temporary file.

    Return the table and a string. The string lists the sample rates in the metadata if they
    conflict, and is otherwise empty.
    """
    fields = list(schema)
    # pandas stores its index as the last columns. Move them to the front.
    index = {x for x in (schema.pandas_metadata or {}).get("index_columns", ()) if type(x) is str}
    order = sorted(range(len(fields)), key=lambda k: fields[k].name not in index)
    order = [k for k in order if not _numbers_rows(fields[k])]
    spool, readers = None, {}
    for batch in (batch.columns for batch in batches):
        if spool is None:
            found = {k: _reader(k, fields[k].name, batch[k], request) for k in order}
            readers = {k: reader for k, reader in found.items() if reader}
            if others := listing(fields[k].name for k in order if k not in readers):
                request.notices.append(f"columns that are not numbers are left out: {others}")
            spool = CellSpool(len(readers), float, request)
        if readers:
            spool.append(np.array([convert(batch[k]) for k, (_, convert) in readers.items()]).T)
    if not (spool and spool.length):
        raise InputError("it holds no rows of numbers")
    rate, start, conflict = stated_timing(facts_of(_attributes(schema)), request)
    return Table([column for column, _ in readers.values()], spool, rate, start), conflict


def _numbers_rows(field: pa.Field) -> bool:
    """Say whether a field is an unnamed integer index of pandas, which only numbers the rows."""
    return field.name.startswith("__index_level_") and pa.types.is_integer(field.type)


def _reader(
    position: int, title: str, top: pa.Array, request: Request
) -> tuple[Column, _Convert] | None:
    """Return a column's description and a function that converts its values to floats.

    `top` holds the column's first values. Return None if their type is not supported.
    """
    name, unit = _names.split_unit(title)
    kind, types = top.type.value_type if pa.types.is_dictionary(top.type) else top.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Column(position, name, unit, Holds.NUMBERS), lambda x: floats(x.cast(kind))
    if types.is_duration(kind):
        return Column(position, name, "s", Holds.ELAPSED), lambda x: seconds(x, 0)
    if types.is_time(kind):
        clock = Column(position, name, "", Holds.CLOCK)
        return clock, lambda x: seconds(x.cast(pa.time64("ns")), 0)
    if types.is_timestamp(kind) or types.is_date(kind):
        exact = kind if types.is_timestamp(kind) else pa.timestamp("s")
        origin = int(np.nan_to_num(np.fmin.reduce(seconds(top.cast(exact), 0))))
        holds = Holds.DATES if types.is_timestamp(kind) else Holds.DAYS
        column = Column(position, name, unit, holds, origin, has_zone=exact.tz is not None)
        return column, lambda x: seconds(x.cast(exact), origin)
    if not (types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)):
        return None
    sample = top[:1000].cast(pa.string()).drop_null().to_pylist()
    if not sample or any(kind_of(text) is not Kind.MOMENT for text in sample[:20]):
        labels = Column(position, title, "", Holds.LABELS)
        return labels, lambda x: labels.numbered(x.cast(pa.string()))
    dates = Moments(
        sample, request, lambda: ["\n".join(top.cast(pa.string()).drop_null().to_pylist())]
    )
    column = Column(position, name, unit, dates.holds, dates.origin, dates.has_zone)
    return column, lambda x: dates(x.cast(pa.string()).fill_null("")).values


def _attributes(schema: pa.Schema) -> dict[str, Any]:
    """Return the schema's metadata, merged with the ``attrs`` of the pandas frame that wrote it."""
    found = {key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()}
    with suppress(ValueError, TypeError):
        found |= json.loads(found.get("PANDAS_ATTRS", "{}"))
    return found
