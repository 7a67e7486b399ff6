"""Dates that are spread over several columns: year, month, day, hour, minute and second."""

import re
from dataclasses import replace

import numpy as np

from poletrack.files._columns.table import Column, Holds, Table
from poletrack.files._dates import full_year
from poletrack.files._source import Request, listing
from poletrack.files._spool import CellSpool

_PARTS = {
    "year": (r"yy(yy)?|yr|year|jahr", 0, 2200),
    "month": (r"mm|mo|mon|month|monat", 1, 12),
    "day": (r"dd|dy|day|tag", 1, 31),
    "hour": (r"hh|hr|hours?|stunde", 0, 24),
    "minute": (r"mm|mn|mi|min|minutes?", 0, 59),
    "second": (r"ss|sc|sec|seconds?|sekunde", 0, 61),
}
"""For each part of a date: a pattern for its column's name, and its minimum and maximum value.

Of two columns called "mm", the first is the month.
"""


def with_one_date(table: Table, request: Request) -> Table:
    """Merge separate columns of year, month, day and so on into a single date column.

    A table without columns for the year, the month and the day is returned unchanged.
    """
    parts = _parts(table) if request.time_column is None else {}
    if not {"year", "month", "day"} <= parts.keys():
        return table
    titles = listing(table.columns[n].title for n in parts.values())
    request.guess(f"the columns {titles} are read as the parts of a date", "time_column")
    others = [n for n in range(len(table.columns)) if n not in parts.values()]
    origin = int(np.nan_to_num(np.fmin.reduce(_seconds(table.top.real, parts, 0))))
    spool = CellSpool(1 + len(others), table.top.dtype.type, request)
    for block in table.spool.blocks(range(len(table.columns))):
        spool.append(np.column_stack([_seconds(block.real, parts, origin), block[:, others]]))
    date = Column(table.columns[parts["year"]].position, "date", "", Holds.DATES, origin)
    return replace(table, columns=[date, *(table.columns[n] for n in others)], spool=spool)


def _parts(table: Table) -> dict[str, int]:
    parts: dict[str, int] = {}
    for n, column in enumerate(table.columns[:16]):
        values = table.top[np.isfinite(table.top[:, n]), n].real
        for part, (names, least, most) in _PARTS.items():
            is_named = part not in parts and re.fullmatch(names, column.name.lower())
            if (
                is_named
                and column.holds is Holds.NUMBERS
                and ((least <= values) & (values <= most)).all()
            ):
                parts[part] = n
                break
    return parts


def _seconds(rows: np.ndarray, parts: dict[str, int], origin: int) -> np.ndarray:
    year, month, day, hour, minute, second = (
        rows[:, parts[part]] if part in parts else 0.0 for part in _PARTS
    )
    months = 12 * (full_year(np.asarray(year)) - 1970) + month - 1
    first_days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = first_days + day - 1 + 0 * months  # A row without its month stays NaN.
    return (86_400 * days - origin) + 3600 * hour + 60 * minute + second
