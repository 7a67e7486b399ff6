"""Splits tables in which a column of labels says which channel each row belongs to.

A series is the set of rows with the same labels, and the key is the set of label columns. The
series may follow one another, as InfluxDB and Grafana export them, or be interleaved.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._columns.table import MOST_LABELS, Holds, Table
from poletrack.files._source import Request
from poletrack.files._spool import CellSpool

_SERIES_NAME = re.compile(
    r"(ch|channel|sensor|device|node|series|metric|field|axis|tag|addr(ess)?)( (id|no|name))?"
)
_FEWEST_REPEATS = 8
"""The minimum number of repeated time stamps that justifies a split by columns whose names do not
suggest a series. A few repeats may be merely duplicate rows.
"""
_MOST_NUMBERS = 256
"""The maximum number of distinct values in a numeric column that is used as series labels."""


def influx_tags(table: Table) -> list[int]:
    """Return the columns of an InfluxDB export that hold numbers but not samples.

    These are the numeric tags, followed by the "table" column, in which InfluxDB numbers the
    series.
    """
    names = [column.name for column in table.columns]
    if "_time" not in names:
        return []
    numbers = (n for n, column in enumerate(table.columns) if column.holds is Holds.NUMBERS)
    tags = [
        n for n in numbers if "_value" in names and names[n] not in ("_time", "_value", "table")
    ]
    return tags + [n for n, name in enumerate(names) if name == "table"]


def series_key(table: Table, clock: Sequence[int]) -> list[int]:
    """Return the columns whose labels say which series (such as a sensor) each row belongs to.

    Return [] if the table is a single series. Candidate sets of columns are tried in turn. With a
    time column, a set is accepted if splitting by it removes backward or repeated stamps, if its
    labels cycle, or if each series is more evenly timed than the whole table.
    """
    columns = table.columns
    texts = [n for n, one in enumerate(columns) if 1 < len(one.labels) <= MOST_LABELS]
    tags = [n for n in influx_tags(table) if table.spool.has_values[n]]
    counts = [n for n in tags if columns[n].name == "table"]
    numbers = [n for n in range(len(columns)) if n not in clock and _numbers_series(table, n)]
    every = sorted({*texts, *numbers, *tags} - {*counts})
    named = [n for n in texts if _names_series(columns[n].name)]
    keys = [key for key in (named, *([n] for n in every), texts, every, counts) if key]
    # In InfluxDB, all the tags together identify a series.
    if every and any(column.name == "_field" for column in columns):
        return every
    for column in columns:
        if len(column.labels) > MOST_LABELS and _names_series(column.name):
            raise _too_many()
    if not keys:
        return []
    if not clock:
        found = (key for key in keys if _takes_turns(table.top[:, key]))
        return next(found, named if named and _follow_each_other(table, named) else [])
    backwards, repeats = _faults(table, clock, [])
    times = table.top[:, clock].real.sum(axis=1)
    for key in keys:
        labels = table.top[:, key].real
        still_backwards, still_repeats = (
            _faults(table, clock, key) if backwards or repeats else (0, 0)
        )
        if still_backwards or (still_repeats > 0.1 * repeats and not backwards):
            continue
        is_mended = backwards or repeats >= (1 if key == named else _FEWEST_REPEATS)
        if is_mended or _takes_turns(labels) or _are_steadier_apart(times, labels):
            return key
    return named if backwards else []


def split(table: Table, key: Sequence[int], request: Request) -> dict[str, Table]:
    """Group a table's rows by their labels in the `key` columns.

    Return each group as a table, by name, in order of appearance.
    """
    spools: dict[tuple[float, ...], CellSpool] = {}
    for block in table.spool.blocks(range(len(table.columns))):
        for labels, rows in _groups(block[:, key].real):
            if labels not in spools:
                spools[labels] = CellSpool(table.spool.width, block.dtype.type, request)
            spools[labels].append(block[rows])
        if len(spools) > MOST_LABELS:
            raise _too_many()
    texts = [list(table.columns[n].labels) for n in key]

    def name(labels: tuple[float, ...]) -> str:
        pairs = zip(labels, texts, strict=True)
        return " ".join(own[int(label)] if own else f"{label:g}" for label, own in pairs)

    names = _names.unique([name(labels) or "unlabelled" for labels in spools])
    return {
        name: replace(table, spool=one) for name, one in zip(names, spools.values(), strict=True)
    }


def _too_many() -> InputError:
    return InputError(f"it holds over {MOST_LABELS:,} series; export fewer at a time")


def _names_series(name: str) -> bool:
    return bool(_SERIES_NAME.fullmatch(" ".join(_names.words(name))))


def _numbers_series(table: Table, n: int) -> bool:
    """Say whether column `n` holds integer series labels, such as sensor IDs."""
    column, values = table.columns[n], table.top[:, n].real
    if column.holds is not Holds.NUMBERS:
        return False
    is_named = _names_series(column.name) or column.name.lower() == "id"
    return is_named and (values % 1 == 0).all() and len(np.unique(values)) <= _MOST_NUMBERS


def _takes_turns(labels: np.ndarray) -> bool:
    """Say whether the rows cycle through their labels in a fixed order, at least four times."""
    count = len(np.unique(labels.real, axis=0))
    return 1 < count <= len(labels) / 4 and np.array_equal(labels[count:], labels[:-count])


def _follow_each_other(table: Table, key: Sequence[int]) -> bool:
    """Say whether rows with the same labels in the `key` columns are always consecutive."""
    runs: list[tuple[float, ...]] = []
    for labels in table.spool.blocks(key):
        starts = np.append(0, np.flatnonzero(np.diff(labels.real, axis=0).any(axis=1)) + 1)
        runs += map(tuple, labels[starts[:MOST_LABELS]].real.tolist())
    runs = [run for run, _ in itertools.groupby(runs)]
    return len(set(runs)) == len(runs)


def _are_steadier_apart(times: np.ndarray, labels: np.ndarray) -> bool:
    """Say whether `times` are unevenly spaced overall, but evenly spaced for each label alone.

    The labels must also be interleaved, as when several sensors write to one log.
    """
    if looks_like_clock(times, strictly=True):
        return False
    groups = [rows for _, rows in _groups(labels) if len(rows) > 2]
    is_mixed = np.diff(labels, axis=0).any(axis=1).sum() > 4 * len(groups)
    return is_mixed and all(looks_like_clock(times[rows], strictly=True) for rows in groups)


def _groups(labels: np.ndarray) -> Iterator[tuple[tuple[float, ...], np.ndarray]]:
    """Yield each distinct row of `labels` and the indices where it occurs, in order of
    appearance.
    """
    labels = np.nan_to_num(labels, nan=-1)
    order = np.lexsort(labels.T) if labels.shape[1] else np.arange(len(labels))
    edges = np.flatnonzero(np.diff(labels[order], axis=0).any(axis=1)) + 1
    for rows in sorted(np.split(order, edges), key=lambda rows: rows[0]):
        yield tuple(labels[rows[0]].tolist()), rows


def _faults(table: Table, clock: Sequence[int], key: Sequence[int]) -> tuple[int, int]:
    """Return the counts of backward steps and of repeats in the time stamps.

    Each row is compared with the previous row that has the same labels in the `key` columns.
    """
    latest: dict[tuple[float, ...], float] = {}
    backwards = repeats = 0
    for times, labels in zip(table.stamps(clock), table.spool.blocks(key or clock), strict=True):
        for series, rows in _groups(labels[:, : len(key)].real):
            steps = np.diff(times[rows], prepend=latest.get(series, -np.inf))
            backwards, repeats = backwards + np.sum(steps < 0), repeats + np.sum(steps == 0)
            latest[series] = times[rows[-1]]
        if len(latest) > MOST_LABELS:
            return table.spool.length, 0
    return int(backwards), int(repeats)
