"""Reads text files in which time runs down the columns, or from left to right along the lines."""

import itertools
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from poletrack.core import InputError
from poletrack.files._columns import Holds, Table, as_source
from poletrack.files._source import Request, Source, check_expansion
from poletrack.files._spool import CellSpool
from poletrack.files._text import facts
from poletrack.files._text.along_lines import channel_on_each_line, is_wrapped, unwrapped
from poletrack.files._text.layout import find_layout, sample_of
from poletrack.files._text.lines import read_blocks
from poletrack.files._text.logs import find_rewrite
from poletrack.files._text.rows import RowParser

_HEAD_LINES, _FEWEST_HEAD_LINES = 1000, 32
_HEAD_CHARACTERS = 2**18
_LARGEST_HEAD = 2**26
"""The maximum number of characters (about 64 MB) in the first `_FEWEST_HEAD_LINES` lines.

These lines are held in memory together while the layout is inferred.
"""


def read(request: Request) -> Source:
    with closing(read_blocks(request)) as texts:  # type: ignore[type-var]
        head, rest = _head(texts)
        rewrite, titles = find_rewrite(sample_of(head), request.decimal)
        head = [rewrite(line) for line in head]
        layout = find_layout(head, titles, request)
        stated = facts.stated_rate(layout, request)
        rate, start = stated and stated[0], facts.stated_start(layout)
        body = head[len(layout.above) :]
        if layout.is_sideways:
            body += (
                line for text in itertools.chain(rest, texts) for line in rewrite(text).splitlines()
            )
            source, has_clock = channel_on_each_line(body, layout, rate, start, request), False
        else:
            parser = RowParser(layout)
            blocks = itertools.chain(["".join(body)], map(rewrite, itertools.chain(rest, texts)))
            spool = _spooled(parser, blocks, request)
            unit, zone = facts.stated_time_unit(layout), facts.stated_zone(layout)
            table = Table(layout.columns, spool, rate, start, unit, zone)
            source, has_clock = _channels(table, parser, request)
    if stated and source.rate == stated[0] and not (request.rate or has_clock):
        request.guess(f"the rate is {stated[0]:.9g} Hz, from {stated[1][:60]!r}", "rate")
    is_real = len(source.labels) == 1 and not source.complex_columns
    if is_real and facts.mentions_iq(layout):
        request.guess("its header mentions I and Q, but its values are taken as real samples", "iq")
    if not has_clock and (date := facts.stated_date(layout)):
        source = replace(source, start=date, is_dated=True)
    return source


def _head(texts: Iterator[str]) -> tuple[list[str], list[str]]:
    """Return the file's first lines, and the remainder of the block of text in which they end."""
    head: list[str] = []
    size = 0
    for text in texts:
        start = 0
        while start < len(text):
            if len(head) >= _HEAD_LINES or (
                size >= _HEAD_CHARACTERS and len(head) >= _FEWEST_HEAD_LINES
            ):
                return head, [text[start:]]
            stop = text.find("\n", start) + 1 or len(text)
            head.append(text[start:stop])
            size, start = size + stop - start, stop
        if size > _LARGEST_HEAD:
            raise InputError("its first lines take over 64 MB; put each sample on its own line")
    return head, []


def _spooled(parser: RowParser, texts: Iterator[str], request: Request) -> CellSpool:
    spool = CellSpool(len(parser.layout.columns), parser.layout.dtype, request)
    size = 0

    def counted() -> Iterator[str]:
        nonlocal size
        for text in texts:
            size += len(text)
            yield text

    for block in parser.blocks(counted()):
        spool.append(block)
        check_expansion(spool.size, size)
    if parser.footer:
        request.notices.append(f"the text from line {parser.footer} on is left out")
    if not spool.length:
        raise InputError("it holds no rows of numbers")
    return spool


def _channels(table: Table, parser: RowParser, request: Request) -> tuple[Source, bool]:
    """Return the table's channels as a `Source`, and whether a time column gave their times."""
    layout = parser.layout
    if is_wrapped(table, layout, request):
        return unwrapped(table, request), False
    if parser.short_end:
        raise parser.short_end
    for n, error in parser.strays.items():
        if table.spool.has_values[n]:
            raise error
        table.columns[n].holds = Holds.LABELS
    source, has_clock, has_counter = as_source(table, request)
    if has_clock or has_counter:
        return source, has_clock
    # Without a time column, a sample's time depends only on its row number, so tell the user which
    # lines were counted as rows.
    if layout.width == 1 and re.search(r"\d[.,]\d", name := layout.columns[0].name):
        request.notices.append(f"{name[:40]!r} is taken for the column's name, not for a sample")
    if parser.blank_cells:
        request.notices.append(f"blank lines are taken for missing samples ({parser.blank_cells})")
    if parser.skipped:
        request.notices.append(
            f"lines without samples, from line {parser.skipped} on, take up no time in the signal; "
            "write NaN where a sample is missing"
        )
    return source, False
