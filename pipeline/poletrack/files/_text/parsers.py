"""Parses columns of text as numbers or dates with Arrow, in many locales' and devices'
notations.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from poletrack.files._arrow import flags, floats, pa, pc
from poletrack.files._columns import Holds
from poletrack.files._source import Request
from poletrack.files._text import cells
from poletrack.files._text.date_order import find_order, midnight

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z|[-+]\d\d:?\d\d)?")
_MOMENT = (
    r"^(?P<date>\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3})[-/. ](?:\d{4}|\d{1,2}))?(?:(?:^|T|_|,? +)"
    r"(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:[.,:](?P<fraction>\d+))? ?"
    r"(?P<half>[AaPp][Mm])? ?(?:Z|UTC|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?$"
)


class Parsed(NamedTuple):
    values: np.ndarray
    """The parsed values, with NaN for each cell that is missing or invalid."""
    is_bad: np.ndarray


@dataclass(frozen=True)
class Numbers:
    """A parser for a column of numbers, each of which may be followed by `unit`.

    Of "." and ",", the mark that is not `decimal` is accepted only as a thousands separator.
    """

    decimal: str = "."
    unit: str = ""
    is_complex: bool = False

    @classmethod
    def like(cls, sample: Sequence[str], decimal: str) -> Self:
        unusual = [cell for cell in sample if not cells.PLAIN.fullmatch(cell)]
        real = [cell for cell in unusual if not cells.COMPLEX.fullmatch(cell)]
        units = Counter(match[2] or "" for match in map(cells.NUMBER.fullmatch, real) if match)
        units[""] += len(sample) - len(unusual)
        return cls(decimal, units.most_common(1)[0][0], len(real) < len(unusual))

    @property
    def holds(self) -> Holds:
        return Holds.COMPLEX if self.is_complex else Holds.NUMBERS

    def __call__(self, texts: pa.Array) -> Parsed:
        if self.decimal == ".":
            with suppress(pa.ArrowInvalid):
                return Parsed(floats(texts), np.zeros(len(texts), bool))
        texts, is_missing = _tidied(texts)
        values, is_number = self._real(texts)
        if self.is_complex:
            number = self._pattern
            shape = rf"^\(?(?P<real>[-+]?{number})?? ?(?P<imag>[-+]? ?-?{number}) ?\*?[ij]\)?$"
            parts = pc.extract_regex(pc.replace_substring(texts, "+-", "-"), shape)
            real, imag = (self._real(_field(parts, name))[0] for name in ("real", "imag"))
            joined = np.column_stack((np.where(np.isnan(real), 0, real), imag)).view(complex)[:, 0]
            values = np.where(is_number, values, joined)
            is_number = is_number | flags(parts.is_valid())
        return Parsed(values, ~(is_number | is_missing))

    def one(self, text: str) -> float:
        """Parse a single cell. Return NaN if it is not a number."""
        return float(self(pa.array([text])).values[0])

    @property
    def _grouping(self) -> str:
        return "," if self.decimal == "." else "."

    @property
    def _pattern(self) -> str:
        point, group = f"[{self.decimal}]", f"[{self._grouping}]"
        whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d{{1,3}}(?:[ ']\d{{3}})+|\d+"
        return rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eEdD][-+]?\d+)?"

    def _real(self, texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        if self.unit:
            texts = pc.replace_substring_regex(texts, rf" ?\Q{self.unit}\E$", "")
        is_number = pc.match_substring_regex(texts, rf"^(?:[-+] ?)?{self._pattern}$")
        texts = pc.if_else(is_number, pc.ascii_lower(texts), None)
        for old, new in ((self._grouping, ""), (" ", ""), ("'", ""), ("d", "e"), (",", ".")):
            texts = pc.replace_substring(texts, old, new)
        return floats(texts), flags(is_number)


class Moments:
    """A parser for a column of dates or times of day.

    Dates become seconds since the Unix time `origin`, and times of day become seconds since
    midnight. A value that states a time zone is converted to UTC.
    """

    def __init__(
        self,
        sample: Sequence[str],
        request: Request,
        whole_text: Callable[[], Iterable[str]] = tuple,
    ) -> None:
        matches = [match for cell in sample if cell and (match := cells.MOMENT.fullmatch(cell))]
        dates = [match[0][: match.end(4)] for match in matches if match[1]]
        has_clock = any(match[5] for match in matches)
        self.holds = Holds.CLOCK if not dates else Holds.DATES if has_clock else Holds.DAYS
        self.has_zone = any(match[10] for match in matches)
        self._order = find_order(dates, request, whole_text)
        days = map(self._midnight, dates)
        self.origin = int(next((day for day in days if not math.isnan(day)), 0))
        iso = matches and _ISO.fullmatch(matches[0][0]) and 0 <= self.origin < 9e9
        self.arrow_type = pa.timestamp("ns", "UTC" if matches[0][10] else None) if iso else None
        """The type with which Arrow's CSV reader can parse these dates itself, or None if it
        cannot.
        """

    def __call__(self, texts: pa.Array) -> Parsed:
        texts, is_missing = _tidied(texts)
        parts = pc.extract_regex(texts, _MOMENT)
        values = _clock_seconds(parts)
        dates = _field(parts, "date").fill_null("").dictionary_encode()
        days = [self._midnight(date) - self.origin for date in dates.dictionary.to_pylist()]
        values += np.array(days, float)[dates.indices.to_numpy()]
        values[is_missing | flags(parts.is_null())] = np.nan
        return Parsed(values, ~(np.isfinite(values) | is_missing))

    def _midnight(self, date: str) -> float:
        if self.holds is Holds.CLOCK or not date:
            return 0.0 if self.holds is Holds.CLOCK and not date else math.nan
        return midnight(date, self._order)


def _tidied(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Trim the cells and write their digits, signs and spaces in ASCII.

    Return the cells, and a mask of those that denote a missing value.
    """
    if pc.all(pc.string_is_ascii(texts)).as_py() is False:
        texts = pa.array([cells.tidy(cell) for cell in texts.to_pylist()], pa.string())
    texts = pc.ascii_trim(texts, cells.PADDING)
    return texts, flags(pc.match_substring_regex(texts, f"^(?i:{cells.MISSING.pattern})$"))


def _field(parts: pa.Array, name: str) -> pa.Array:
    """Return one named group of the regular-expression matches, with null where it is empty."""
    texts = pc.struct_field(parts, name)
    return pc.if_else(pc.equal(texts, ""), None, texts)


def _clock_seconds(parts: pa.Array) -> np.ndarray:
    first, second, third, hours, minutes = (
        floats(_field(parts, name)) for name in ("first", "second", "third", "hours", "minutes")
    )
    fraction = floats(pc.binary_join_element_wise("0.", _field(parts, "fraction"), ""))
    half = pc.ascii_lower(_field(parts, "half"))
    first = np.where(flags(half.is_valid()), first % 12 + 12 * flags(pc.equal(half, "pm")), first)
    has_no_hours = np.isnan(third) & np.isfinite(fraction)  # as in 59:30.25
    whole = np.where(has_no_hours, 1, 60) * (60 * first + second) + np.nan_to_num(third)
    zone = np.nan_to_num(3600 * hours + 60 * np.nan_to_num(minutes))
    zone[flags(pc.equal(_field(parts, "sign"), "-"))] *= -1
    return np.nan_to_num(whole) - zone + np.nan_to_num(fraction)
