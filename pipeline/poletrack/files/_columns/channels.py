"""Decides which columns of a table hold samples, and names the resulting channels."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from poletrack.core import InputError
from poletrack.files._columns import series, timing
from poletrack.files._columns.calendar import with_one_date
from poletrack.files._columns.table import Column, Holds, Table
from poletrack.files._dates import zone_in
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._source import Request, Source, listing
from poletrack.files._traces import side_by_side

_FEWEST_ROWS = 3
"""The minimum number of rows in a series. Shorter series are left out."""
_SAME_RATE = 0.02
"""A series whose rate is within this fraction of the first series' rate is fitted again at that
rate.
"""


class Channels(NamedTuple):
    """A table's channels, and whether it has a time column or a column that counts its rows."""

    source: Source
    has_clock: bool
    has_counter: bool = False
    """Whether a column counts the rows. Like a time column, it shows where rows are missing."""


def as_source(table: Table, request: Request) -> Channels:
    table = with_one_date(table, request)
    columns = table.columns
    values = [n for n, one in enumerate(columns) if one.holds is not Holds.LABELS]
    filled = [n for n in values if table.spool.has_values[n]]
    if table.spool.length * len(filled) < 2:
        raise InputError("it holds no rows of numbers")
    clock = timing.clock_columns(table, filled, request)
    key = [] if request.time_axis == 0 else series.series_key(table, clock)
    for n, column in enumerate(columns):
        if column.holds is Holds.LABELS and n not in key:
            title = column.name or column.position
            request.notices.append(f"column {title!r} is text, and is left out")
    if empty := [columns[n].title for n in values if not table.spool.has_values[n]]:
        request.notices.append(f"empty columns are left out: {listing(empty)}")
    labels = {*key, *series.influx_tags(table)}
    filled = [n for n in filled if n not in labels]
    if not key:
        return _channels(table, filled, clock, request)

    titles = " and ".join(repr(columns[n].title) for n in key)
    request.guess(f"its rows are split into channels by {titles}", "time_axis=0")
    traces: list[Source] = []
    parts = series.split(table, key, request)
    if strays := [name for name, part in parts.items() if part.spool.length < _FEWEST_ROWS]:
        if len(strays) == len(parts):
            raise InputError(
                f"splitting its rows into channels by {titles} leaves no channel with "
                f"{_FEWEST_ROWS} or more rows; remove that column"
            )
        request.notices.append(
            f"series with under 3 rows are left out: {listing(map(repr, strays))}"
        )
    for name, part in ((name, part) for name, part in parts.items() if name not in strays):
        try:
            trace = _channels(part, filled, clock, request).source
            # Jitter gives each series a slightly different fitted rate, so refit a series at the
            # first one's rate if the two are close.
            rate = traces[0].rate if traces else None
            if rate and trace.rate and 0 < abs(trace.rate / rate - 1) < _SAME_RATE:
                trace = _channels(replace(part, rate=rate), filled, clock, request).source
            traces.append(_of_series(name, trace))
        except InputError as error:
            raise InputError(f"in the series {name!r}, {error}") from None
    return Channels(side_by_side(traces, request), bool(clock))


def _channels(
    table: Table, filled: Sequence[int], clock: Sequence[int], request: Request
) -> Channels:
    columns = table.columns
    nested = [n for n in filled if timing.counts_in_steps(columns[n], table.top[:, n])]
    counters = [n for n in filled if timing.counts_rows(columns[n], table.top[:, n])]
    counters = [n for n in counters if n not in nested]
    spare = timing.spare_clocks(table, filled, clock)
    unwanted = {
        n for n in (*counters, *nested, *spare) if not timing.is_asked_for(columns[n], request)
    }
    if titles := listing(columns[n].title for n in nested if n in unwanted and n not in clock):
        request.guess(f"counter columns are left out: {titles}", "channel")
    channels = [n for n in filled if n not in unwanted and n not in clock]
    if channels and len(clock) == 1:
        apart = timing.on_other_clocks(table, clock[0], spare, channels, request)
        if titles := listing(columns[n].title for n in sorted(apart)):
            request.notices.append(f"channels with another column of time are left out: {titles}")
        channels = [n for n in channels if n not in apart]
    if not channels:
        raise InputError("it has a column of time or of row numbers, but no column of samples")
    if titles := listing(columns[n].title for n in spare if n in unwanted and clock):
        request.guess(f"further columns of time are left out: {titles}", "time_column")

    groups: dict[str, list[int]] = {}
    for index, n in enumerate(channels):
        groups.setdefault(f"{columns[n].name} ({columns[n].unit})", []).append(index)
    source = Source(
        labels=_labels([columns[n] for n in channels]),
        length=table.spool.length,
        blocks=lambda wanted: table.spool.blocks([channels[index] for index in wanted]),
        complex_columns={i for i, n in enumerate(channels) if columns[n].holds is Holds.COMPLEX},
        rate=table.rate,
        start=table.start,
        groups=groups,
        found=f"{listing(columns[n].title for n in filled)}, and no column of time",
    )
    if not (stamped := clock or counters[:1]):
        return Channels(source, has_clock=False)
    unit = timing.unit_of(table, clock, request) if clock else None
    origin = sum(columns[n].origin for n in clock)
    has_date = bool(unit) and any(columns[n].holds in (Holds.DAYS, Holds.DATES) for n in clock)
    name = columns[stamped[0]].name
    zone = None
    if not any(columns[n].has_zone for n in clock):
        zone = zone_in(f"{columns[n].name} {columns[n].unit}" for n in clock) or table.zone
    blocks = partial(table.stamps, stamped)
    if any(column.holds is Holds.LABELS for column in columns):
        blocks = partial(_stamps_of_samples, table, stamped, channels)
    stamps = TimeStamps(name, blocks, unit, origin, has_date, zone)
    return Channels(timed(source, stamps, request), bool(clock), bool(counters))


def _stamps_of_samples(
    table: Table, clock: Sequence[int], channels: Sequence[int]
) -> Iterator[np.ndarray]:
    """Yield the time stamps, with NaN for rows without a sample, which loggers use for remarks."""
    for times, values in zip(table.stamps(clock), table.spool.blocks(channels), strict=True):
        yield np.where(np.isfinite(values).any(axis=1), times, np.nan)


def _of_series(name: str, source: Source) -> Source:
    """Label the channels of `source` as `name` if there is only one, or else as ``name:column``.

    `source` holds the rows of a table that share the label `name`, such as a sensor's ID.
    """
    if len(source.labels) == 1:
        return replace(source, labels=[name], groups={source.labels[0]: [0]})
    groups = {label: [k] for k, label in enumerate(source.labels)} | source.groups
    groups[name] = list(range(len(source.labels)))
    return replace(source, labels=[f"{name}:{label}" for label in source.labels], groups=groups)


def _labels(channels: Sequence[Column]) -> list[str]:
    """Return a label for each column: its name, or its index if it has no name.

    Text in brackets is normally a unit and is dropped. It is kept where it is all that
    distinguishes two names, as in ``V(in)`` and ``V(out)``.
    """
    names = Counter(column.name for column in channels)
    full = Counter((column.name, column.unit) for column in channels)
    return [
        f"{one.name}({one.unit})"
        if one.name and names[one.name] > full[one.name, one.unit]
        else one.name or str(index)
        for index, one in enumerate(channels)
    ]
