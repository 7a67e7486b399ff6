"""Reads the rate, the start time and the unit of time from the lines above a table."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress

from poletrack.core import unix_time
from poletrack.files import _names
from poletrack.files._dates import zone_in
from poletrack.files._source import Request
from poletrack.files._statements import Fact, settled_rate
from poletrack.files._text import cells
from poletrack.files._text.layout import Layout
from poletrack.files._text.parsers import Numbers

_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples?(/s(ec)?)?|per)|")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PER_SECOND = re.compile(r"(?<![\d.,])(\d+(?:\.\d+)?) ?(?:samples (?:per|a) second|sps\b)")
_RECORD = re.compile(r"\bNPTS ?= *(\d{1,12})|^TIMESERIES .* (\d{1,12}) samples")
_OLD_PEER = re.compile(r"\s*(\d+) +([\d.]+) +NPTS, *DT")
_COUNT = re.compile(
    r"(?i)\b(\d{1,12}) (?:\w+ )?(?:samples|points|pts|values)\b(?! ?(?:/|per|a ))"
    r"|\b(?:samples|points|npts|values)[ :=\t]+(\d{1,12})\b"
)
_ABOUT_ZONE = re.compile(r"(?i)zone|\btz\b|\b(times?|dates?|timestamps?) (are |is )?in\b")
_KNET_DURATION = "^duration time"
_SEISMIC_DATE = re.compile(r"^TIMESERIES .* (\d{4}-\d\d-\d\dT[\d:.]+)")
_TIME_UNIT = re.compile(r"(?i)\b(?:time|horizontal|x)[ _]?units?\W+(\w+)|\btime (?:in |[(\[])(\w+)")


def stated_rate(layout: Layout, request: Request) -> tuple[float, str] | None:
    """Return the stated rate and the line that states it, or None. Note any line that disagrees.

    A stated time step has priority over a stated rate, because oscilloscopes also list the rate of
    their converter, which may differ from that of the saved samples.
    """
    found = [Fact(rank, line, rate) for rank, (rate, line) in enumerate(_rates(layout))]
    settled_rate(found, request)
    return (found[0].value, found[0].name) if found else None


def _rates(layout: Layout) -> Iterator[tuple[float, str]]:
    for step, unit, line in _values(layout, _names.STEP_NAME):
        # Ignore an integer step without a unit, which could be seconds or milliseconds.
        seconds = _names.unit_seconds(unit) if unit else (None if step.is_integer() else 1.0)
        if seconds and step * seconds > 0:
            yield float(f"{1 / (step * seconds):.14g}"), line
    for rate, unit, line in _values(layout, _names.RATE_NAME):
        if rate > 0 and (match := _HERTZ.fullmatch(unit)):
            yield rate * _PREFIXES[match[1] or ""], line
    for line in layout.facts:
        if match := _PER_SECOND.search(line[:500]):
            yield float(match[1]), line.strip()


def stated_zone(layout: Layout) -> str:
    """Return the time zone that is named above the table, or "" if there is none.

    Only lines with wording such as ``zone``, ``tz`` or ``times are in`` are searched.
    """
    return zone_in(line for line in _lines(layout) if _ABOUT_ZONE.search(line))


def mentions_iq(layout: Layout) -> bool:
    return any(re.search(r"(?<![A-Za-z])I/?Q(?![a-z])", line) for line in _lines(layout))


def stated_start(layout: Layout) -> float:
    for start, unit, _ in _values(layout, _names.START_NAME):
        return start * (_names.unit_seconds(unit) or 1.0)
    return 0.0


def stated_date(layout: Layout) -> float | None:
    """Return the Unix time of the first sample from a seismic TIMESERIES header, or else None."""
    for line in layout.facts:
        if match := _SEISMIC_DATE.match(line[:500]):
            with suppress(ValueError):
                return unix_time(match[1])
    return None


def stated_count(layout: Layout) -> tuple[int, bool]:
    """Return the sample count stated above the table (0 if none), and a flag for the layout.

    The flag is true for seismic formats that are known to write one channel left to right, with
    several samples on each line.
    """
    if (duration := next(_values(layout, _KNET_DURATION), None)) and (
        rate := next(_rates(layout), None)
    ):
        return round(duration[0] * rate[0]), any("Station Code" in line for line in layout.facts)
    for pattern in (_RECORD, _COUNT):
        for line in _lines(layout):
            if match := pattern.search(line):
                return int(match[1] or match[2]), pattern is _RECORD
    return 0, False


def stated_time_unit(layout: Layout) -> float | None:
    if any(line.startswith("X_Dimension") and "Time" in line for line in layout.facts):
        return 1.0  # LabVIEW's time axis is in seconds.
    matches = (_TIME_UNIT.search(line) for line in layout.facts)
    return next((_names.unit_seconds(match[1] or match[2]) for match in matches if match), None)


def _lines(layout: Layout) -> Iterator[str]:
    return (_OLD_PEER.sub(r"NPTS= \1, DT= \2", line[:500]) for line in layout.facts)


def _values(layout: Layout, name: str) -> Iterator[tuple[float, str, str]]:
    """Yield (number, unit, line) for each line above the table that gives a value for `name`.

    `name` is a regular expression.
    """
    # In a comma-separated file, a comma is part of a number only if a unit follows: "1,000 Hz".
    digits = r"\d+(?:,\d+(?= ?[A-Za-z]))?(?:\.\d*)?" if layout.delimiter == "," else r"\d[\d.,]*"
    pattern = re.compile(
        rf"(?i:(?<![a-z])(?:{name}))(?:[ _]?[(\[]?(?:in )?(?P<before>[^\W\d_][\w/]*?)[)\]]?)??"
        rf"[\s\"':=,;]+(?P<number>[-+]?(?:\d{{1,3}}(?: \d{{3}})+|{digits}|\.\d+)(?:[eE][-+]?\d+)?)"
        r"(?![-:/.\d])[\s\",;]*(?P<after>[^\W\d_][\w/]*(?![\w/]| ?[:=]))?"
    )
    for line in _lines(layout):
        if match := pattern.search(cells.tidy(line)):
            number = match["number"].rstrip(",")
            decimal = min(cells.decimal_marks([number]), default=layout.decimal)
            if math.isfinite(value := Numbers(decimal).one(number)):
                yield value, match["before"] or match["after"] or "", line.strip()
