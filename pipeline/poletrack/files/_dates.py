"""Interprets time stamps as dates: finds their epoch and their time zone."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from poletrack.core import SettingsError, is_unix_time
from poletrack.files._source import Request

DAY = 86_400

_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_HOURS |= {"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_HOURS |= {"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7}
_HOURS |= {"MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
"""The offset from UTC, in hours, of each time-zone abbreviation.

Ambiguous abbreviations, such as CST, IST and BST, are left out.
"""

_OFFSET = r"([-+])(\d\d?)(?::?(\d\d))?"
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific"
_ZONES = rf"(?:UTC|GMT) ?{_OFFSET}|(?:{_REGIONS})/[\w/-]+|{'|'.join(_HOURS)}"
_ZONE = re.compile(rf"(?<![A-Za-z])(?:{_ZONES})(?![A-Za-z])")

_LABVIEW_EPOCH = -2_082_844_800
_LABVIEW_TIMES = 3e9, 4.5e9
"""The range of seconds that is read as LabVIEW time, which counts from 1904.

The range covers 1999 to 2046. As Unix time it would lie after 2064, which is implausible.
"""

_DAY_COUNTS = (
    ("mjd|julian", 47_892, 70_000, 40_587, "Modified Julian Days"),
    ("", 32_874, 51_136, 25_569, "days since 1900, as in a spreadsheet"),
    ("", 726_834, 745_000, 719_529, "days since the year 0, as in MATLAB"),
    ("", 2_447_892, 2_470_000, 2_440_587.5, "Julian Days"),
)
"""The conventions for counting days.

Each entry has a pattern that the column's name must contain, the minimum and maximum count (1990 to
about 2040), the count on 1970-01-01, and a description.
"""

_QUARTER_HOUR = 900


def as_zone(text: object) -> tzinfo:
    """Parse the option `time_zone`: a name, an abbreviation or an offset from UTC."""
    if isinstance(text, tzinfo):
        return text
    with suppress(KeyError, ValueError, OSError, TypeError):
        if match := re.fullmatch(f"(?:UTC|GMT)? ?{_OFFSET}", str(text)):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(-offset if match[1] == "-" else offset)
        hours = _HOURS.get(str(text).upper())
        return ZoneInfo(str(text)) if hours is None else timezone(timedelta(hours=hours))
    raise SettingsError(
        f"`time_zone={text!r}` is not known: give a name such as Europe/Berlin, or UTC, or an "
        "offset such as +02:00"
    )


def full_year(year: Any) -> Any:
    """Expand a two-digit year, or an array of years, to the range 1970 to 2069."""
    return year + (year < 100) * (1900 + 100 * (year < 70))


def zone_in(texts: Iterable[str]) -> str:
    """Return the first time zone that is named in any of `texts`, or "" if there is none."""
    for match in filter(None, map(_ZONE.search, texts)):
        with suppress(SettingsError):
            as_zone(match[0])
            return match[0]
    return ""


def chosen_zone(stated: str, request: Request) -> tzinfo:
    """Return the time zone for dates that do not state their own.

    This is the user's `time_zone`, or else the zone `stated` elsewhere in the file, or else UTC.
    """
    if request.time_zone is not None:
        return request.time_zone
    if not stated:
        request.guess("its dates have no time zone, and are taken as UTC", "time_zone")
    elif stated not in ("UTC", "GMT"):
        request.guess(
            f"its dates are taken to be in {stated}, the zone named in the file", "time_zone"
        )
    return as_zone(stated or "UTC")


def offset_at(zone: tzinfo, local: float, *, is_second_time: bool = False) -> float:
    """Return the seconds by which a zone is ahead of UTC when its clocks show `local`."""
    with suppress(OverflowError, ValueError):
        moment = (datetime(1970, 1, 1) + timedelta(seconds=local)).replace(fold=is_second_time)
        return (zone.utcoffset(moment) or timedelta()).total_seconds()
    return 0.0


def in_utc(
    blocks: Iterable[np.ndarray], origin: float, unit: float, zone: tzinfo
) -> Iterator[np.ndarray]:
    """Convert local time stamps to UTC. The stamps count units of `unit` seconds from `origin`.

    When summer time ends, one hour of local time occurs twice. Its second occurrence is taken to
    begin where the stamps go backwards.
    """
    latest, has_gone_back = -math.inf, False
    for block in blocks:
        known = np.flatnonzero(np.isfinite(block))
        local = origin + block[known] * unit
        quarters, places = np.unique(local // _QUARTER_HOUR, return_inverse=True)
        first, second = (
            np.array([offset_at(zone, k * _QUARTER_HOUR, is_second_time=x) for k in quarters])[
                places
            ]
            for x in (False, True)
        )
        if len(twice := np.flatnonzero(first > second)):
            is_back = np.diff(local, prepend=latest) < -_QUARTER_HOUR / 2
            for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
                is_later = np.logical_or.accumulate(is_back[run]) | (has_gone_back and run[0] == 0)
                first[run[is_later]] = second[run[is_later]]
            has_gone_back = bool(is_later[-1]) and twice[-1] == len(local) - 1
        elif len(local):
            has_gone_back = False
        latest, shifted = local[-1] if len(local) else latest, np.array(block, float)
        shifted[known] -= first / unit
        yield shifted


def guessed_date(seconds: float, name: str, unit: float, request: Request) -> float | None:
    """Return a column's first time stamp as a Unix time, if it is of the right size to be a date.

    Otherwise return None. `seconds` is the stamp in seconds, `name` is the column's name, and
    `unit` is the column's unit in seconds.
    """
    if unit == DAY:
        for needed, least, most, in_1970, meaning in _DAY_COUNTS:
            if re.search(needed, name.lower()) and least < seconds / DAY < most:
                request.guess(f"{name!r} is taken to count {meaning}", "start")
                local = seconds - in_1970 * DAY
                is_local = "Julian" not in meaning
                return local - (
                    offset_at(chosen_zone(zone_in([name]), request), local) if is_local else 0
                )
    elif _LABVIEW_TIMES[0] < seconds < _LABVIEW_TIMES[1] and "unix" not in name.lower():
        request.guess(f"{name!r} is taken to count from 1904, as LabVIEW's clock does", "start")
        return seconds + _LABVIEW_EPOCH
    if seconds < _LABVIEW_TIMES[0] and is_unix_time(seconds, name):
        if not re.search("unix|epoch", name.lower()):
            request.guess(f"{name!r} is read as Unix time, which counts from 1970", "start")
        return seconds
    return None


def since(units: str) -> float | None:
    """Return the epoch of a NetCDF time unit as a Unix time, or None if it has no valid date.

    An example of such a unit is ``seconds since 2024-03-25 12:00 -6:00``.
    """
    pattern = (
        r" since +(\d{1,4})-(\d\d?)-(\d\d?)(?:[T ]+(\d\d?)(?::(\d\d?)(?::([\d.]+))?)?)?"
        r" *(?:Z|UTC|GMT)? *([-+][\d:]+)?$"
    )
    if match := re.search(pattern, units.strip()):
        with suppress(ValueError):
            year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
            moment = datetime(year, month, day, hour, minute, tzinfo=as_zone(match[7] or UTC))
            return moment.timestamp() + float(match[6] or 0)
    return None
