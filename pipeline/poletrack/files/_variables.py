"""Files of named arrays: which ones are the samples, and which tell the time."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from poletrack.core import InputError, unix_time
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._source import Request, Source, block_rows, check_width, listing, sliced

_HEAD = slice(0, 4096)
SHORTEST = 16  # Shorter arrays are taken for samples only if the file has nothing longer.


@dataclass(frozen=True)
class Variable:
    """A numeric array whose longest axis is time. `read` takes a numpy index."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def length(self) -> int:
        return max(self.shape, default=1) if math.prod(self.shape) else 0

    @property
    def width(self) -> int:
        return math.prod(self.shape) // max(self.length, 1)

    def rows(self, wanted: slice) -> np.ndarray:
        axis = self.shape.index(self.length)
        values = np.moveaxis(self.read((slice(None),) * axis + (wanted,)), axis, 0)
        return values.reshape(-1, self.width).astype(complex if self.is_complex else float)

    def __str__(self) -> str:
        size = f"{self.length} x {self.width}" if self.width > 1 else f"{self.length}"
        return f"{self.name} ({size})" if self.name else f"an array of {size}"


def numeric(name: str, dtype: np.dtype, shape: Any, read: Any, **more: Any) -> Iterator[Variable]:
    """The variables in one stored array: itself, each field of a record array, or none."""
    fields = [part.lower() for part in dtype.names or ()]
    if fields in (["real", "imag"], ["re", "im"], ["r", "i"], ["i", "q"]):
        real, imaginary = dtype.names or ()

        def joined(index: Any) -> np.ndarray:
            parts = read(index)
            return parts[real] + 1j * parts[imaginary]

        yield Variable(name, shape, True, joined, **more)
    elif dtype.names:
        for part in dtype.names:
            label = f"{name}.{part}" if name else part
            yield from numeric(label, dtype[part], shape, lambda i, p=part: read(i)[p], **more)
    elif dtype.kind in "iufc":
        yield Variable(name, shape, dtype.kind == "c", read, **more)


def choose(variables: Sequence[Variable], request: Request) -> Source:
    """Make a source of the arrays that the request names, or else of the only candidate."""
    arrays = [one for one in variables if one.length > 1]
    arrays = [one for one in arrays if one.length >= SHORTEST] or arrays
    clocks = [one for one in arrays if _is_clock(one, request)]
    signals = [one for one in arrays if one not in clocks] or arrays
    if not signals:
        raise InputError("it holds no array of numbers")
    # Where each variable is one channel, their order gives them an index.
    indices = {one.name: str(index) for index, one in enumerate(signals)}
    if any(one.width > 1 for one in signals):
        indices.clear()
    chosen = signals if len(signals) == 1 else _named(signals, indices, request.channels)
    first = chosen[0]
    if any(sum(size > 1 for size in one.shape) > 2 for one in chosen):
        raise InputError(f"its array has the shape {first.shape}; save it as samples x channels")
    if len({one.length for one in chosen}) > 1:
        raise InputError(f"{listing(map(str, chosen))} differ in length; choose them one at a time")

    check_width(sum(one.width for one in chosen))
    source = _joined(chosen, indices, alone=len(signals) == 1)
    scalars = {one.name: one.read(()) for one in variables if one.length == 1}
    timings = {_timing(one, scalars) for one in chosen}
    if len(timings) > 1:
        raise InputError(f"{listing(map(str, chosen))} differ in rate; choose them one at a time")
    rate, start = timings.pop()
    for name, value in scalars.items():
        if rate and _leaf(name).lower() == "rate" and not request.rate and _number(value) != rate:
            request.notices.append(f"the rate is {rate:.9g} Hz, and {name!r} is taken for another")
    others = [f"{name} = {np.ravel(value)[0]:.6g}" for name, value in scalars.items()]
    source = replace(source, rate=rate, start=start, found=listing([*map(str, arrays), *others]))

    clocks = [one for one in clocks if one.length == first.length and one is not first]
    if clock := min(clocks, key=lambda one: _remoteness(one.name, first.name), default=None):
        return _timed(source, clock, 0, request)
    if request.time_column not in (None, "none"):
        if not (request.time_column.isdecimal() and int(request.time_column) < first.width):
            raise InputError(f"it has no time column {request.time_column!r}: {source.found}")
        return _timed_by_column(source, first, int(request.time_column), request)
    if request.time_column is None and rate is None and len(chosen) == 1 and first.width > 1:
        head = first.rows(_HEAD)[:, 0]
        if len(head) >= SHORTEST and looks_like_clock(head, strictly=True):
            return _timed_by_column(source, first, 0, request)
    return source


def _is_clock(variable: Variable, request: Request) -> bool:
    if request.time_column is not None:
        return variable.name == request.time_column
    return (
        variable.width == 1
        and _names.names_time(_leaf(variable.name))
        and looks_like_clock(variable.rows(_HEAD)[:, 0])
    )


def _leaf(name: str) -> str:
    return re.split(r"[/.]", name)[-1]


def _distance(name: str, other: str) -> int:
    """How far apart two names are in the file's tree of groups."""
    first, second = (set(enumerate(re.split(r"[/.]", one)[:-1])) for one in (name, other))
    return len(first ^ second)


def _remoteness(clock: str, name: str) -> tuple[int, int]:
    """Of two clocks in one group, ``t_gyro`` is the nearer to ``gyro``."""
    return _distance(clock, name), -len(
        {*_names.words(_leaf(clock))} & {*_names.words(_leaf(name))}
    )


def _epoch(units: str) -> float | None:
    """That of NetCDF's ``seconds since 2024-03-25 12:00``."""
    try:
        return unix_time(units.partition(" since ")[2].strip().removesuffix("UTC").strip())
    except ValueError:
        return None


def _spellings(variable: Variable) -> set[str]:
    return {variable.name, f"/{variable.name}", _leaf(variable.name)}


def _named(
    signals: Sequence[Variable], indices: Mapping[str, str], channels: Sequence[str]
) -> list[Variable]:
    wanted = {name for channel in channels for name in (channel, channel.rpartition(":")[0])}
    if chosen := [one for one in signals if wanted & {*_spellings(one), indices.get(one.name)}]:
        return chosen
    problem = f"it has no variable {channels[0]!r}" if channels else "it holds several variables"
    raise InputError(f"{problem}; choose with `channel=NAME` from {listing(map(str, signals))}")


def _joined(chosen: Sequence[Variable], indices: Mapping[str, str], *, alone: bool) -> Source:
    """The variables side by side. Columns are ``NAME:3``, or ``3`` in a file's only variable."""
    labels: list[str] = []
    complex_columns: set[int] = set()
    groups: dict[str, list[int]] = {}
    for one in chosen:
        columns = range(len(labels), len(labels) + one.width)
        for name in _spellings(one):
            groups.setdefault(name, []).extend(columns)
            groups |= {f"{name}:{number}": [column] for number, column in enumerate(columns)}
        if one.name in indices:
            groups[indices[one.name]] = list(columns)
        prefix = "" if alone else f"{one.name}:"
        several = one.width > 1 or not one.name
        labels += [f"{prefix}{n}" for n in range(one.width)] if several else [one.name]
        complex_columns.update(columns if one.is_complex else ())

    def rows(wanted: slice) -> np.ndarray:
        return np.hstack([one.rows(wanted) for one in chosen])

    length = chosen[0].length
    blocks = sliced(rows, length, len(labels))
    return Source(labels, length, blocks, complex_columns, groups=groups, partial=not alone)


def _timing(variable: Variable, scalars: Mapping[str, Any]) -> tuple[float | None, float]:
    """The rate and the start that the variable's attributes, or the nearest scalars, state."""
    facts = [(-1, name, value) for name, value in variable.attributes.items()]
    facts += [(_distance(name, variable.name), _leaf(name), v) for name, v in scalars.items()]
    return _nearest_timing(facts)


def stated_timing(attributes: Mapping[str, Any]) -> tuple[float | None, float]:
    """The rate and the start, if the names of some attributes say that they are."""
    return _nearest_timing([(0, name, value) for name, value in attributes.items()])


def _nearest_timing(facts: Sequence[tuple[int, str, Any]]) -> tuple[float | None, float]:
    """Each fact is a distance, a name and a value."""

    units = {name.lower(): str(value).lower() for _, name, value in facts if "unit" in name.lower()}

    def stated(pattern: str) -> Iterator[tuple[int, float, str]]:
        for distance, name, value in facts:
            key = name.lower()
            match = re.search(rf"(?<![a-z])(?:{pattern})(?:[ _]?\(?([a-z]{{1,3}})\)?)?$", key)
            if match and (number := _number(value)) is not None:
                yield (
                    distance,
                    number,
                    match[1] or units.get(f"{key}_units") or units.get(f"{key}_unit", ""),
                )

    # Beside a sample rate, a bare "rate" is something else's, such as a shaft's.
    if any(stated(_names.RATE_NAME.replace("|^rate", ""))):
        facts = [fact for fact in facts if fact[1].lower() != "rate"]
    hertz = {"": 1.0, "hz": 1.0, "sps": 1.0, "khz": 1e3, "mhz": 1e6}
    seconds = {"": 1.0} | _names.TIME_UNITS
    rates = [(d, x * hertz[unit]) for d, x, unit in stated(_names.RATE_NAME) if unit in hertz]
    steps = [(d, x * seconds[unit]) for d, x, unit in stated(_names.STEP_NAME) if unit in seconds]
    starts = [(d, x * seconds[unit]) for d, x, unit in stated(_names.START_NAME) if unit in seconds]
    rates = [(d, x) for d, x in rates if x > 0] + [(d, 1 / x) for d, x in steps if x > 0]
    nearest = [rate for distance, rate in rates if distance == min(rates)[0]]
    agreed = nearest and math.isclose(min(nearest), max(nearest), rel_tol=1e-4)
    start = min(starts, default=(0, 0.0))[1]
    return nearest[0] if agreed else None, start / 1e9 if 1e17 < start < 1e19 else start  # in ns


def _number(value: Any) -> float | None:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _timed_by_column(source: Source, matrix: Variable, column: int, request: Request) -> Source:
    """Take one column of a matrix for time. The others keep their numbers as names."""
    request.notices.append(f"column {column} is taken for time; the others keep their numbers")
    kept = [other for other in range(len(source.labels)) if other != column]
    position = {old: new for new, old in enumerate(kept)}
    groups = {
        name: [position[c] for c in old if c != column] for name, old in source.groups.items()
    }
    rest = replace(
        source,
        labels=[source.labels[other] for other in kept],
        blocks=lambda columns: source.blocks([kept[wanted] for wanted in columns]),
        complex_columns=range(len(kept)) if matrix.is_complex else (),
        groups={name: columns for name, columns in groups.items() if columns},
    )
    return _timed(rest, matrix, column, request, step=block_rows(len(source.labels)))


def _timed(
    source: Source, clock: Variable, column: int, request: Request, step: int | None = None
) -> Source:
    step = step or block_rows(len(source.labels))

    def stamps() -> Iterator[np.ndarray]:
        for start in range(0, clock.length, step):
            yield clock.rows(slice(start, start + step))[:, column].real

    stated = next(
        (str(x) for k, x in clock.attributes.items() if k.lower() in ("units", "unit")), ""
    )
    unit = _names.unit_seconds(stated.partition(" since")[0]) or _names.unit_seconds(clock.name)
    known = source.rate is not None or request.rate is not None
    head = clock.rows(_HEAD)[:, column].real
    name = clock.name if clock.width == 1 else f"column {column}"
    is_stated, epoch = bool(unit or request.time_unit), _epoch(stated)
    unit = _names.stamp_unit(name, head, unit, request, rate_known=known)
    are_dates = epoch is not None
    source = replace(source, is_dated=are_dates)
    placed = timed(source, TimeStamps(clock.name, stamps, unit, epoch or 0.0, are_dates), request)
    if source.rate is None or placed.rate is None:
        return placed
    # A stated rate is exact. Stamps without a unit may count thousandths of it, or the like.
    agreed = math.isclose(placed.rate, source.rate, rel_tol=1e-3)
    if agreed and placed.length != source.length:
        return placed
    thousands = math.log(placed.rate / source.rate, 1000)
    if not agreed and (is_stated or abs(thousands - round(thousands)) > 1e-3):
        request.notices.append(f"{name!r} gives the rate, and not a stated {source.rate:.9g} Hz")
        return placed
    return replace(placed, rate=source.rate, start=placed.start if agreed else source.start)
