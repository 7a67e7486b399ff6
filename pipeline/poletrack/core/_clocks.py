"""Conversion between dates and seconds, and the rules for recognising Unix time."""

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
"""Times beyond this many seconds are too long to show in full, so they are shown as offsets."""
_ABSOLUTE = 1e8
"""A time beyond this many seconds is taken as GPS or Unix time, not as time since the start."""
_EARLIEST, _LATEST = 6e8, 4e9
"""The range of Unix times that is plausible for a recording: the years 1989 to 2096."""
_BEYOND_GPS = 1.6e9
"""GPS time does not reach this many seconds until 2030, so a larger time is taken as Unix time."""


def is_absolute(seconds: float) -> bool:
    return seconds > _ABSOLUTE


def may_be_unix_time(seconds: float) -> bool:
    return _EARLIEST < seconds < _LATEST


def is_unix_time(seconds: float, name: str = "", *, now: float | None = None) -> bool:
    """Guess whether a time stamp of `seconds` is Unix time, when the source does not say.

    GPS times overlap the range of past Unix times. Within that overlap, the answer is yes only if
    the `name` of the time column suggests it, as "unix" or "utc" does. For a live stream, pass the
    current Unix time as `now`. The stamp must then be over a day later than the current GPS time,
    and at most about a year ahead of `now`.
    """
    if now is not None:
        return now - _GPS_EPOCH + _DAY < seconds < now + 366 * _DAY
    is_said = bool(re.search("unix|epoch|utc|stamp|date", name.lower()))
    is_late = is_said or seconds > _BEYOND_GPS
    return may_be_unix_time(seconds) and is_late and "gps" not in name.lower()


def unix_time(date: str | datetime | np.datetime64) -> float:
    """Return the Unix time of a date or an ISO 8601 string. Without a time zone, UTC is assumed."""
    if isinstance(date, np.datetime64):
        return float((date - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    moment = datetime.fromisoformat(date) if isinstance(date, str) else date
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def as_time(value: Any) -> tuple[float, bool]:
    """Convert a caller's time to seconds, and say whether it was a date. A date gives Unix time."""
    is_date = isinstance(value, datetime | np.datetime64)
    seconds = unix_time(value) if is_date else in_unit(value, "s")
    if not (isinstance(seconds, Real) and math.isfinite(seconds)):
        raise SettingsError(f"{value!r} is not a time: give a finite number of seconds, or a date")
    return float(seconds), is_date


def clock_origin(first: float, is_dated: bool = False) -> tuple[int, str]:
    """Return an origin from which to display the times after `first`, and a label for it.

    The origin is `first` rounded down to a whole second. If the times are not dates and are short
    enough to show in full, return 0 and an empty label.
    """
    origin = math.floor(first)
    if is_dated:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=origin)
        return origin, f"{moment:%Y-%m-%d %H:%M:%S} UTC"
    return (origin, str(origin)) if abs(first) > _LONG else (0, "")


def clock_text(seconds: float, is_dated: bool) -> str:
    """Format a time of a stream: as a date in UTC if `is_dated`, and otherwise in seconds."""
    if is_dated and 0 <= seconds < 1e11:
        return clock_origin(seconds, is_dated)[1]
    return f"{seconds:.3f} s"
