"""Finds where a text file's header ends, and recognises the header if it is repeated later.

Throughout, `filled` lists the positions of the columns whose data rows hold numbers or dates.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._text.cells import VALUES, Kind, kind_of

_STATES_RATE = re.compile(f"(?i){_names.RATE_NAME}|{_names.STEP_NAME}")
_RUN = 5
"""The number of consecutive numeric rows that marks the start of the data.

Shorter runs also occur in preambles.
"""


def first_data_line(every_row: Sequence[Sequence[str]], filled: Sequence[int]) -> int:
    """Return the index of the first line of data.

    Comments and blank lines are passed as empty rows.
    """
    lines = [number for number, row in enumerate(every_row) if "".join(row).strip()]
    rows = [every_row[number] for number in lines]
    sound: list[bool] = []
    for row in rows[: len(rows) // 2 + 2 * _RUN]:
        sound.append(_is_data(row, filled))
        if sound[-_RUN:] == [True] * _RUN:
            break
    if not any(sound):
        raise InputError("it holds no rows of numbers")
    first = next((k for k in range(len(sound)) if all(sound[k : k + _RUN])), sound.index(True))

    # Include nearby earlier data rows, so that a bad cell near the top is reported and does not
    # silently turn the rows above it into a preamble.
    for earlier in range(max(first - _RUN, 0), first):
        between = rows[earlier:first]
        if sound[earlier] and all(_may_be_data(row, rows[first], filled) for row in between):
            first = earlier
            break
    while first and _is_spoilt_data(rows[first - 1], filled):
        first -= 1
    if first == 0 and len(rows) > 1 and _numbers_the_columns(rows[0], rows[1]):
        first = 1
    # In a single-column file an empty cell is written as "". It counts as a data row even before
    # the first value.
    line = lines[first]
    while line and every_row[line - 1] == [""]:
        line -= 1
    return line


def _kinds(row: Sequence[str], filled: Sequence[int]) -> list[Kind]:
    return [kind_of(row[position]) if position < len(row) else Kind.MISSING for position in filled]


def _is_data(row: Sequence[str], filled: Sequence[int]) -> bool:
    kinds = set(_kinds(row, filled))
    return len(row) > filled[:2][-1] and Kind.TEXT not in kinds and kinds != {Kind.MISSING}


def _may_be_data(row: Sequence[str], model: Sequence[str], filled: Sequence[int]) -> bool:
    has_value = any(kind in VALUES for kind in _kinds(row, filled))
    return len(row) == len(model) and (has_value or len(filled) == 1)


def _is_spoilt_data(row: Sequence[str], filled: Sequence[int]) -> bool:
    """Say whether a row is data with a bad cell (``ca. 0.1,3``), not a header line (``Gain,3``)."""
    kinds = _kinds(row, filled)
    texts = [
        row[position] for position, kind in zip(filled, kinds, strict=True) if kind is Kind.TEXT
    ]
    if not texts:
        return len(row) > filled[-1] and set("".join(row).strip()) != {"-"}  # "-" is also a unit.
    with_numbers = all(re.search(r"(?<!\w)\d", text) for text in texts)
    return kinds[0] in VALUES or (with_numbers and any(kind in VALUES for kind in kinds))


def _numbers_the_columns(top: Sequence[str], below: Sequence[str]) -> bool:
    """Say whether `top` is the header that pandas writes for unnamed columns: ``,0,1`` or
    ``0,1``.
    """
    titles = [cell.strip() for cell in top]
    indexed = titles[0] == ""
    counted = titles[indexed:] == [str(number) for number in range(len(titles) - indexed)]
    return len(titles) > 1 and counted and (indexed or all("." in cell for cell in below))


@dataclass(frozen=True)
class Repeats:
    """Recognises header lines that recur within the data, as before each LabVIEW segment."""

    lines: Collection[str]
    """The header lines that are recognised when repeated exactly.

    Column titles and lines that state the rate are recognised only in this way.
    """
    keys: Sequence[str]
    """The first cells of header lines that are recognised even if their values have changed."""
    spacers: Collection[str]
    """Header lines that hold only delimiters and are shorter than a row.

    They count as blank lines, not as missing samples.
    """

    @classmethod
    def of(cls, above: Sequence[str], facts: Sequence[str], delimiter: str, width: int) -> Self:
        lines = {line.strip(" \t\n") for line in above if re.match(r"[,;]|.*?[^\W\d_eE]", line)}
        firsts = {line.partition(delimiter)[0].strip() for line in facts if delimiter in ",;|\t"}
        names = (key for key in firsts if re.fullmatch(r"[^\W\d][\w ]{0,40}", key))
        keys = (key for key in names if kind_of(key) is Kind.TEXT and not _STATES_RATE.search(key))
        spacers = {delimiter * count for count in range(1, min(width - 1, 4))}
        return cls(lines, sorted(keys), spacers & {line.rstrip("\n") for line in above})

    def holds(self, line: str) -> bool:
        bare = line.strip(" \t\n\ufeff")
        first = self.keys and re.split(r"[\t,;|]", bare, maxsplit=1)[0]
        return bare in self.lines or first in self.keys
