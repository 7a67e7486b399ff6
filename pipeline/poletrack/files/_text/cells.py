"""Classifies a cell of text as a number (in any locale's notation), a date, missing or text."""

import re
import unicodedata
from collections.abc import Iterable
from enum import Enum, auto

PADDING = " \t\n\0\x1a'"

PLAIN = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")
MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|nat|null|undefined|unavailable|none|nil|missing|-+|—|\?|\.|\*+"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!)|-?1\.#(ind|inf|qnan)0*",
    re.IGNORECASE,
)
_DIGITS = r"(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|\d(?:[\d.,]*[\d.])?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
NUMBER = re.compile(rf"([-+]?{_DIGITS}) ?((?![eE]$)[^\W\d_][^\s\d,;]{{0,7}}\d?|%|°[CF]?)?")
COMPLEX = re.compile(rf"\(?([-+]?{_DIGITS})?? ?([-+]? ?-?{_DIGITS}) ?\*?[ij]\)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_DATE = r"(\d{1,4})([-/. ])(\d{1,2}|[A-Za-z]{3})\2(\d{4}|\d{1,2})"
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AaPp][Mm])? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?"
MOMENT = re.compile(rf"(?:{_DATE})?(?:(?:^|T|_|,? +){_CLOCK})?")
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
    return cell.strip(PADDING)


def kind_of(cell: str) -> Kind:
    if PLAIN.fullmatch(cell):
        return Kind.NUMBER
    cell = tidy(cell)
    if MISSING.fullmatch(cell):
        return Kind.MISSING
    if len(cell) > 80:
        return Kind.TEXT
    if MOMENT.fullmatch(cell) and not _GROUPED[","].fullmatch(cell):
        return Kind.MOMENT
    return Kind.NUMBER if NUMBER.fullmatch(cell) or COMPLEX.fullmatch(cell) else Kind.TEXT


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the characters that these cells show to be decimal marks.

    An ambiguous cell such as ``1,234`` contributes nothing.
    """
    marks = set()
    for cell in cells:
        if "," not in cell and ("." in marks or "." not in cell) and cell.count(".") < 2:
            continue
        for number in re.findall(r"[\d.,]*\d", cell):
            mark = max(".,", key=number.rfind)
            if number.count(mark) > 1:
                marks.add("." if mark == "," else ",")
            elif mark in number and not _GROUPED["." if mark == "," else ","].fullmatch(number):
                marks.add(mark)
    return marks
