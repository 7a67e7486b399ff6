"""The fast path, which parses a plain block of text with Arrow's CSV reader.

A block is plain if every line in it is a valid data row.
"""

import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from poletrack.files._arrow import csv, floats, pa, seconds
from poletrack.files._text.layout import Layout, Parser
from poletrack.files._text.parsers import Moments, Numbers
from poletrack.files._text.splitting import COMMENT_START

_THREADS = 4
_WIDEST = 128
"""The maximum number of columns for the fast path.

In wider tables, the overhead of Arrow's reader for each column exceeds the cost of parsing the
cells.
"""
_NULLS = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "null", "#N/A"]
_COMMENT = re.compile(rf"\n *{COMMENT_START}")


class Plain(NamedTuple):
    values: np.ndarray
    labels: dict[int, pa.Array]
    """The cells of each text column, which have not yet been converted to integer codes."""


def read_ahead(texts: Iterable[str], layout: Layout) -> Iterator[tuple[str, Plain | None]]:
    """Yield each block of text with its rows as parsed by Arrow's fast CSV reader.

    The rows are None if that reader cannot handle the block, which the caller must then parse.
    Several blocks are parsed ahead in parallel threads.
    """
    threads = min(os.cpu_count() or 1, _THREADS)
    flying: deque[tuple[str, Future[Plain | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for text in texts:
            flying.append((text, pool.submit(_parse, text, layout)))
            if len(flying) > threads:
                text, parsed = flying.popleft()
                yield text, parsed.result()
        yield from ((text, parsed.result()) for text, parsed in flying)


def _parse(text: str, layout: Layout) -> Plain | None:
    may_hide_comments = layout.columns[0].position > 0 or layout.parsers[0] is None
    if layout.width > _WIDEST or (may_hide_comments and _COMMENT.search(f"\n{text}")):
        return None
    try:
        table = _read(text, layout)
    except pa.ArrowInvalid:
        return None
    if '"' in text and len(table) != text.count("\n", 0, -1) + 1:
        return None
    plain = Plain(np.empty((len(layout.columns), len(table)), layout.dtype).T, {})
    is_empty = np.ones(len(table), bool)
    for n, parse in enumerate(layout.parsers):
        cells = table.column(n).chunk(0)
        if parse is None:
            plain.labels[n] = cells
            continue
        if cells.type == pa.string():
            plain.values[:, n], is_bad = parse(cells.fill_null(""))
            if is_bad.any():
                return None
        elif isinstance(parse, Moments):
            plain.values[:, n] = seconds(cells, parse.origin)
        else:
            plain.values[:, n] = floats(cells)
        if is_empty.any():
            is_empty &= np.isnan(plain.values[:, n])
    return None if is_empty.any() else plain


def _read(text: str, layout: Layout) -> pa.Table:
    def arrow_type(parse: Parser) -> pa.DataType:
        if isinstance(parse, Moments) and parse.arrow_type is not None:
            return parse.arrow_type
        return pa.float64() if parse == Numbers(layout.decimal) else pa.string()

    pairs = zip(layout.columns, layout.parsers, strict=True)
    types = {str(column.position): arrow_type(parse) for column, parse in pairs}
    data, names = text.encode(), [str(position) for position in range(layout.usual_cells)]
    return csv.read_csv(
        pa.py_buffer(data),
        csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        csv.ParseOptions(
            delimiter=layout.delimiter, quote_char='"' in text and '"', ignore_empty_lines=False
        ),
        csv.ConvertOptions(
            check_utf8=False,
            column_types=types,
            null_values=_NULLS,
            decimal_point=layout.decimal,
            include_columns=list(types),
            include_missing_columns=True,
        ),
    )
