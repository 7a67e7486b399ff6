"""Determines the order of day, month and year in a column of dates."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from poletrack.core import InputError
from poletrack.files._dates import full_year
from poletrack.files._source import Request

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_SHORT_FIRST = re.compile(r"(?<![\d./:-])\d\d?([-/.])(?:\d\d?|[A-Za-z]{3})\1(?:\d{4}|\d\d?)(?!\d)")

_MOST_DATES = 10_000
_SHORTER = 8
"""An ambiguous order is accepted if the dates span over this many times longer in every other
order. Reading consecutive days as months stretches the span about 30 times.
"""


def midnight(date: str, order: str) -> float:
    """Return the Unix time at which a date begins, or NaN if it is not a valid date in this
    order.
    """
    fields = re.split(r"[-/. ]", date)
    order = "ymd" if len(fields[0]) == 4 else order
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    try:
        number = int(month) if month.isdecimal() else _MONTHS.index(month.lower()) + 1
        return datetime(int(full_year(int(year))), number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


def find_order(
    sample: Sequence[str], request: Request, whole_text: Callable[[], Iterable[str]]
) -> str:
    """Return "dmy", "mdy" or "ymd": the only order in which all the dates are valid.

    `sample` holds the first dates. If they are ambiguous, the rest of the file is searched through
    `whole_text`. If several orders remain, return a clearly likelier order with a note, or raise
    `InputError`.
    """
    dates = [date for date in dict.fromkeys(sample) if not date[:4].isdecimal()]
    if request.date_order or not dates:
        return request.date_order or "ymd"
    if len(readings := _readings(dates)) > 1:
        readings = _readings(_with_later_dates(dates, whole_text()), list(readings)) or readings
    if len(readings) <= 1:
        return next(iter(readings), "dmy")
    spans = sorted((np.ptp(days), order) for order, days in readings.items())
    if 0 < _SHORTER * spans[0][0] < spans[1][0] and (np.diff(readings[spans[0][1]]) > 0).all():
        order = spans[0][1]
    elif "dmy" in readings and re.search("[.A-Za-z]", dates[0]):
        order = "dmy"
    else:
        orders = " or ".join(readings)
        raise InputError(f"the date {dates[0]!r} is ambiguous; set `date_order` to {orders}")
    request.guess(f"dates such as {dates[0]!r} are taken as {_ORDERS[order]}", "date_order")
    return order


def _readings(dates: Sequence[str], orders: Iterable[str] = _ORDERS) -> dict[str, list[float]]:
    """Parse `dates` in each order, such as "dmy", and return the Unix times by order.

    Only the orders with the fewest invalid dates are kept. Of orders that give the same times, only
    the first is kept.
    """
    every = {order: [midnight(date, order) for date in dates] for order in orders}
    faults = {order: np.isnan(days).sum() for order, days in every.items()}
    fitting: dict[str, list[float]] = {}
    for order, days in every.items():
        # Tolerate a few invalid dates here. They are reported later, with their line numbers.
        if faults[order] == min(faults.values()) < len(dates) and days not in fitting.values():
            fitting[order] = days
    return fitting


def _with_later_dates(dates: Sequence[str], texts: Iterable[str]) -> list[str]:
    found, mark = dict.fromkeys(dates), re.sub(r"\w", "", dates[0])[0]
    for text in texts:
        found |= dict.fromkeys(x[0] for x in _SHORT_FIRST.finditer(text) if x[1] == mark)
        if len(found) > _MOST_DATES or len(_readings(list(found))) < 2:
            break
    return list(found)
