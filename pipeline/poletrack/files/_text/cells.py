"""What one cell holds: a number in any locale's spelling, a date, nothing, or text."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum, auto

from poletrack._errors import InputError

DAY = 86400.0

_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|nat|null|none|nil|missing|-+|—|\?|\.|\*+"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!)|-?1\.#(ind|inf|qnan)0*",
    re.IGNORECASE,
)
_DIGITS = r"(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|\d(?:[\d.,]*[\d.])?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"([-+]?{_DIGITS}) ?((?![eE]$)[^\W\d_][^\s\d,;]{{0,7}}\d?|%|°[CF]?)?")
_COMPLEX = re.compile(rf"\(?([-+]?{_DIGITS})?? ?([-+]? ?-?{_DIGITS}) ?\*?[ij]\)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = r"(\d{1,4})([-/. ])(\d{1,2}|[A-Za-z]{3})\2(\d{4}|\d{1,2})"
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AaPp][Mm])? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?"
_MOMENT = re.compile(rf"(?:{_DATE})?(?:(?:^|T|_|,? +){_CLOCK})?")
_MINUS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\u2019": "'", "\ufeff": None})


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    MOMENT = auto()
    TEXT = auto()


VALUES = (Kind.NUMBER, Kind.MOMENT)


def tidy(cell: str) -> str:
    """Trim a cell, and write its digits, signs and spaces in ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS)
    return cell.strip(" \t\n\0\x1a'")


def kind_of(cell: str) -> Kind:
    cell = tidy(cell)
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if len(cell) > 80:
        return Kind.TEXT
    if _MOMENT.fullmatch(cell) and not _GROUPED[","].fullmatch(cell):
        return Kind.MOMENT
    return Kind.NUMBER if _NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell) else Kind.TEXT


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells prove to be decimal. ``1,234`` proves nothing."""
    marks = set()
    for cell in cells:
        for number in re.findall(r"[\d.,]*\d", cell):
            mark = max(".,", key=number.rfind)
            if number.count(mark) > 1:
                marks.add("." if mark == "," else ",")
            elif mark in number and not _GROUPED["." if mark == "," else ","].fullmatch(number):
                marks.add(mark)
    return marks


def to_float(digits: str, decimal: str) -> float:
    """Read a number with this decimal mark. The other mark may only group thousands."""
    digits = digits.replace(" ", "").replace("'", "").lower().replace("d", "e")
    other = "," if decimal == "." else "."
    if other in digits:
        if not _GROUPED[decimal].fullmatch(digits):
            raise ValueError(digits)
        digits = digits.replace(other, "")
    return float(digits.replace(",", "."))


@dataclass(frozen=True)
class Numbers:
    """Reads the cells of a column of numbers, which may all carry the same unit."""

    decimal: str = "."
    unit: str = ""

    @classmethod
    def like(cls, cells: Sequence[str], decimal: str) -> "Numbers":
        matches = (_NUMBER.fullmatch(cell) for cell in cells if not _COMPLEX.fullmatch(cell))
        units = Counter(match[2] or "" for match in matches if match)
        return cls(decimal, units.most_common(1)[0][0] if units else "")

    def __call__(self, cell: str) -> complex:
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if _MISSING.fullmatch(cell := tidy(cell)):
            return math.nan
        if len(cell) <= 80:
            if match := _COMPLEX.fullmatch(cell):
                parts = (match[1] or "0", match[2].replace(" ", "").replace("+-", "-"))
                return complex(*(to_float(part, self.decimal) for part in parts))
            if (match := _NUMBER.fullmatch(cell)) and match[2] in (None, self.unit):
                return to_float(match[1], self.decimal)
        raise ValueError(cell)


def is_complex(cell: str) -> bool:
    return bool(_COMPLEX.fullmatch(cell))


class Moments:
    """Reads the cells of a column of dates, as Unix time, or of clock readings, as seconds.

    A date without a zone is in UTC. A clock without a date is followed through midnight.
    """

    def __init__(self, cells: Sequence[str], order: str | None) -> None:
        matches = [match for cell in cells if cell and (match := _MOMENT.fullmatch(cell))]
        self.has_date = any(match[1] for match in matches)
        self.has_clock = any(match[5] for match in matches)
        self.follows_midnight = not self.has_date
        self._order = order or _date_order([match for match in matches if match[1]])
        self._latest = self._days = 0.0

    def __call__(self, cell: str) -> float:
        if _MISSING.fullmatch(cell := tidy(cell)):
            return math.nan
        match = _MOMENT.fullmatch(cell)
        if not match or bool(match[1]) != self.has_date:
            raise ValueError(cell)
        seconds = _clock_seconds(*match.groups()[4:]) if match[5] else 0.0
        if self.has_date:
            return self._midnight(match[1], match[3], match[4]) + seconds
        if self.follows_midnight and seconds < self._latest - 0.9 * DAY:
            self._days += DAY
        self._latest = seconds
        return self._days + seconds

    def _midnight(self, *fields: str) -> float:
        order = "ymd" if len(fields[0]) == 4 else self._order
        year, month, day = (fields[order.index(letter)] for letter in "ymd")
        number = int(month) if month.isdecimal() else _MONTHS.index(month.lower()) + 1
        century = 2000 if len(year) <= 2 else 0
        return datetime(century + int(year), number, int(day), tzinfo=UTC).timestamp()


def _date_order(dates: Sequence[re.Match[str]]) -> str:
    unclear = [date for date in dates if len(date[1]) < 4]
    if not unclear or any(date[2] == "." or date[3].isalpha() for date in unclear):
        return "dmy"
    if all(len(date[4]) == 4 for date in unclear):
        if any(int(date[3]) > 12 for date in unclear):
            return "mdy"
        if any(int(date[1]) > 12 for date in unclear):
            return "dmy"
    raise InputError(f"the date {unclear[0][0]!r} is ambiguous; give `date_order` dmy, mdy or ymd")


def _clock_seconds(
    first: str, second: str, third: str | None, fraction: str | None, half: str, zone: str
) -> float:
    if third is None and fraction is not None:
        hours, minutes, seconds = 0, int(first), int(second)
    else:
        hours, minutes, seconds = int(first), int(second), int(third or 0)
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        minutes -= int(f"{zone[0]}1") * (60 * int(digits[:2]) + int(digits[2:] or 0))
    return 3600 * hours + 60 * minutes + seconds + float(f"0.{fraction or 0}")
