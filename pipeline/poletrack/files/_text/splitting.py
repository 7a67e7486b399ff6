"""Splits lines into cells, recognises comments and quotes, and detects a file's delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from poletrack.core import InputError
from poletrack.files._arrow import pa, pc
from poletrack.files._text.cells import Kind, kind_of

SPACES = " "
COMMENT_START = "[#%/!`]"  # A quick filter for lines that may be comments.
_NONE = "\x1f"  # A delimiter that never occurs, for files with a single column.
_UNMISTAKABLE = ("\t", ";", "|")  # Unlike commas and spaces, these never occur in a number.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV|NAN)|%|//|!|```)+\s*")
_ONE_OR_TWO = re.compile(r"\s*[-+]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+([eE][-+]?\d+)?)?\s*")


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.rstrip("\n").split(delimiter)
    try:
        text = line.strip() if delimiter == SPACES else line
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), None) or [""]
    except csv.Error:
        return [line]


def split_lines(lines: pa.Array, delimiter: str) -> pa.Array:
    """Split an Arrow array of lines into lists of cells, by the same rules as `split`."""
    if pc.any(pc.match_substring(lines, '"')).as_py():
        return pa.array(
            [split(line, delimiter) for line in lines.to_pylist()], pa.list_(pa.string())
        )
    if delimiter == SPACES:
        return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    return pc.split_pattern(lines, delimiter)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) or states_record(line)


def states_record(line: str) -> bool:
    """Say whether a line is the header of an earthquake record, recognised by the word NPTS.

    Such a line may begin with numbers, and so look like data.
    """
    return "NPTS" in line[:80]


def uncommented(line: str) -> str:
    return line[match.end() :] if (match := _COMMENT.match(line)) else line


def find_delimiter(sample: Sequence[str], top: str, decimal: str | None) -> str:
    """Return the delimiter under which the most cells of `sample` parse as numbers or dates.

    Cells are counted as a fraction of all non-empty cells. A tab, semicolon or bar has priority if
    it yields any such cell. `top` is the file's first line that is not a comment, and `decimal` is
    the decimal mark that the user gave, if any.
    """
    shares = {one: _share(sample[-40:], one) for one in (*_UNMISTAKABLE, ",", SPACES, _NONE)}
    for delimiter in _UNMISTAKABLE:
        if shares[delimiter] > 0:
            return delimiter
    best = max(shares, key=shares.__getitem__)
    if best == SPACES and not any(" " in line[:2000].strip() for line in sample):
        return _NONE  # The only spaces are no-break spaces, which separate thousands.
    if best == "," and all(map(_ONE_OR_TWO.fullmatch, sample)):
        is_one = decimal == "," if decimal else _is_one_number(sample, top)
        return _NONE if is_one else best
    return best


def _share(sample: Sequence[str], delimiter: str) -> float:
    rows = [split(line[:2000], delimiter) for line in sample]
    if delimiter != _NONE and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return -1.0
    kinds = Counter(kind_of(cell) for row in rows for cell in row)
    values = kinds[Kind.NUMBER] + kinds[Kind.MOMENT]
    return values / max(values + kinds[Kind.TEXT], 1)


def _is_one_number(sample: Sequence[str], top: str) -> bool:
    """Say whether lines such as ``12,5`` hold one number with a decimal comma, or else two cells.

    Return True for one number. Raise `InputError` if the lines do not show which is meant.
    """
    pairs = [line.strip().split(",") for line in sample if "," in line]
    if len(pairs) < len(sample) - 2:
        return True
    if any(whole == "-0" or re.match(r"0\d", fraction) for whole, fraction in pairs):
        return True
    if not _ONE_OR_TWO.fullmatch(top) and len(split(top, ",")) == 2:
        return False
    wholes = [float(whole.replace(".", "")) for whole, _ in pairs]
    if wholes == sorted(set(wholes)):
        return False
    if not re.search(r"[\d,]", top):
        return True
    raise InputError(
        f"{sample[0].strip()[:40]!r} may be one number or two; "
        "give `decimal=','` for one or `decimal='.'` for two"
    )
