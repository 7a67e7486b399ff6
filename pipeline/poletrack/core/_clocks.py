"""Clocks: dates as seconds, the rule for whether seconds are a date, and times for people."""

import math
import re
from datetime import UTC, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from poletrack.core._errors import SettingsError
from poletrack.core._quantities import in_unit

_DAY, _GPS_EPOCH = 86_400, 315_964_800

_LONG = 1e6
"""A clock that reads more seconds has too many digits to show in full."""
_ABSOLUTE = 1e8
"""A clock that reads more is GPS or Unix time, and not the time since a recording began."""
_EARLIEST, _LATEST = 6e8, 4e9
"""The Unix times, from 1989 to 2096, that a recording is believed to have."""
_BEYOND_GPS = 1.6e9
"""GPS time reaches this in 2030. Until then, a recording that is later has Unix time."""


def is_absolute(seconds: float) -> bool:
    return seconds > _ABSOLUTE


def may_be_unix_time(seconds: float) -> bool:
    return _EARLIEST < seconds < _LATEST


def is_unix_time(seconds: float, name: str = "", *, now: float | None = None) -> bool:
    """Say whether a clock that reads `seconds` counts from 1970, if nothing states that.

    GPS time has reached the values of past Unix times, so for those the clock's `name` must say so.
    A live clock, at the Unix time `now`, must be too late for GPS time and not far ahead of `now`.
    """
    if now is not None:
        return now - _GPS_EPOCH + _DAY < seconds < now + 366 * _DAY
    is_said = bool(re.search("unix|epoch|utc|stamp|date", name.lower()))
    is_late = is_said or seconds > _BEYOND_GPS
    return may_be_unix_time(seconds) and is_late and "gps" not in name.lower()


def unix_time(date: str | datetime | np.datetime64) -> float:
    """Return that of a date or of its ISO 8601 text, which is in UTC unless it says otherwise."""
    if isinstance(date, np.datetime64):
        return float((date - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    moment = datetime.fromisoformat(date) if isinstance(date, str) else date
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def as_time(value: Any) -> tuple[float, bool]:
    """Return a caller's moment in seconds, and whether it was a date, which becomes Unix time."""
    is_date = isinstance(value, datetime | np.datetime64)
    seconds = unix_time(value) if is_date else in_unit(value, "s")
    if not (isinstance(seconds, Real) and math.isfinite(seconds)):
        raise SettingsError(f"{value!r} is not a time: give a finite number of seconds, or a date")
    return float(seconds), is_date


def clock_origin(first: float, is_dated: bool = False) -> tuple[int, str]:
    """The whole second from which to count the times after `first`, and its name, or 0 and ""."""
    origin = math.floor(first)
    if is_dated:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=origin)
        return origin, f"{moment:%Y-%m-%d %H:%M:%S} UTC"
    return (origin, str(origin)) if abs(first) > _LONG else (0, "")


def clock_text(seconds: float, is_dated: bool) -> str:
    """A time on a stream's clock."""
    if is_dated and 0 <= seconds < 1e11:
        return clock_origin(seconds, is_dated)[1]
    return f"{seconds:.3f} s"
