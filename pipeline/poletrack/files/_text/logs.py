"""Rewrites serial-monitor output, such as ``10:20:30.005 -> x:0.99, y:0.80``, as a table."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

_CLOCK = r"(?:[\d/.-]{8,10}[T ])?\d+:\d\d:\d\d(?:[.:]\d+)?"
_VALUE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf)"
_UNIT = r"(?: ?[^\W\d_][^\s,;:=|]{0,5}(?![^\s,;|])(?! *[:=]))?"
_LABEL = r"([^\W\d][\w ./()\[\]-]{0,40}?) *[:=] *"

_STAMP = re.compile(rf"(?:\[({_CLOCK})\]|({_CLOCK}) ?(?:->|>|:(?= ))) *")
_BARE_STAMP = re.compile(rf"({_CLOCK})() +")
_PAIR = re.compile(rf"{_LABEL}({_VALUE})({_UNIT})[ \t,;|]*")
_HEADED_LIST = re.compile(rf"{_LABEL}(?=(?:{_VALUE})[ \t,;]+(?:{_VALUE}))")
_PLAIN_LIST = re.compile(r"[-+\d.]+(,[-+\d.]+){2,}|-?\d*\.\d+,-?\d*\.\d+")
_TWO_INTEGERS = re.compile(r"-?\d+,-?\d+")
_BRACKETED = re.compile(
    r"^[ \t]*(?:\[( *[-+]?\.?\d[^\[\]\n]*)\]|\(( *[-+]?\.?\d[^()\n,]*,[^()\n]*)\))[ \t]*$",
    re.MULTILINE,
)
_LONGEST = 2000

_Value = TypeVar("_Value", bound=Hashable)
Rewrite = Callable[[str], str]


def find_rewrite(sample: Sequence[str], decimal: str | None) -> tuple[Rewrite, list[str] | None]:
    """Return a function that rewrites lines like those in `sample` as table rows, and the titles.

    The column titles are None unless the lines label their values.
    """
    if _usual(bool(_BRACKETED.match(line)) for line in sample):  # As Python writes a list.
        return lambda text: _BRACKETED.sub(r"\1\2", text), None
    lines = [line[:_LONGEST].strip() for line in sample]
    stamp = _STAMP if _usual(bool(_STAMP.match(line)) for line in lines) else None
    if stamp is None and all(_is_stamped_list(line, decimal) for line in lines):
        stamp = _BARE_STAMP
    rests = [_parted(line, stamp)[1] for line in lines]
    labels = _usual(map(_labels, rests)) or ()
    heading = _usual(match and match[0] for match in map(_HEADED_LIST.match, rests)) or ""
    if not (stamp or labels or heading):
        return lambda text: text, None
    commas = "" if decimal == "," else r"(?!,)|[ \t]*, *"
    between = re.compile(rf"[ \t]*[;|][ \t]*|[ \t]+{commas}")
    count = _usual(len(between.split(rest.removeprefix(heading))) for rest in rests)
    log = _Log(stamp, labels, heading, between, count or 0)
    titles = ["time"] * bool(stamp) + list(labels) if labels else None
    return lambda text: "\n".join(map(log.row, text.split("\n"))), titles


@dataclass(frozen=True)
class _Log:
    stamp: re.Pattern[str] | None
    labels: tuple[str, ...]
    heading: str
    """The label that precedes each list of values, or "" if there is none."""
    between: re.Pattern[str]
    count: int
    """The number of values in most lines."""

    def row(self, line: str) -> str:
        """Rewrite one line as tab-separated cells.

        A time-stamped line without values becomes a comment.
        """
        time, rest = _parted(line.strip(), self.stamp)
        if self.labels and _labels(rest) == self.labels:
            values = [value + unit for _, value, unit in _PAIR.findall(rest)]
        elif self.labels:
            return f"# {line}" if time and not _PAIR.match(rest) else line
        else:
            values = self.between.split(rest := rest.removeprefix(self.heading))
            if time and not re.match(_VALUE, rest):
                are_names = re.search(r"[,;\t]", rest)
                return "\t".join(["# time", *values]) if are_names else f"# {rest}"
            if time and len(values) < self.count:  # The monitor captured only part of the line.
                return "#"
        return "\t".join([time, *values] if time else values)


def _usual(values: Iterable[_Value]) -> _Value | None:
    """Return the value that makes up more than half of `values`, or None if no value does."""
    counts = Counter(values)
    ((value, count),) = counts.most_common(1)
    return value if count > counts.total() / 2 else None


def _parted(line: str, stamp: re.Pattern[str] | None) -> tuple[str, str]:
    """Split a line into its time stamp (or "") and the rest, without any JSON braces and quotes."""
    match = stamp and stamp.match(line)
    time, rest = (match[1] or match[2], line[match.end() :]) if match else ("", line)
    return time, rest[1:-1].replace('"', "") if rest[:1] + rest[-1:] == "{}" else rest


def _is_stamped_list(line: str, decimal: str | None) -> bool:
    """Say whether a line is a time, a space, and values whose commas cannot be decimal marks."""
    time, rest = _parted(line, _BARE_STAMP)
    is_pair = decimal == "." and _TWO_INTEGERS.fullmatch(rest)
    return bool(time and (is_pair or _PLAIN_LIST.fullmatch(rest)))


def _labels(text: str) -> tuple[str, ...]:
    """Return the labels of a text such as ``x:1, y:2``, or () if it holds anything else."""
    labels, position = [], 0
    while position < len(text) and (pair := _PAIR.match(text, position)):
        labels.append(pair[1])
        position = pair.end()
    return tuple(labels) if position == len(text) else ()
