"""Finds the samples and the time vector among the named arrays of a MATLAB, HDF5 or numpy file."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._dates import since
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._source import Request, Source, block_rows, check_width, listing, sliced
from poletrack.files._statements import Fact, facts_of, stated_timing, states_timing

_HEAD = slice(0, 4096)
_MOST_SHOWN = 24
SHORTEST = 16
"""The minimum length of an array of samples.

Shorter arrays are probably settings, and are used only if the file has nothing longer.
"""


@dataclass(frozen=True)
class Variable:
    """A named numeric array in a file. `read` takes a numpy index and returns that part."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    """Whether the file marks this array as the coordinates along an axis of other arrays."""
    stated_axis: int | None = None
    """The time axis, if the file or the user has specified it."""

    @property
    def axis(self) -> int:
        """The time axis: the stated axis, or else the longest."""
        return self.shape.index(max(self.shape)) if self.stated_axis is None else self.stated_axis

    @property
    def length(self) -> int:
        return (self.shape[self.axis] if self.shape else 1) if math.prod(self.shape) else 0

    @property
    def unit(self) -> str:
        return next(
            (str(x) for k, x in self.attributes.items() if k.lower() in ("units", "unit")), ""
        )

    @property
    def width(self) -> int:
        return math.prod(self.shape) // max(self.length, 1)

    def rows(self, wanted: slice) -> np.ndarray:
        axis = self.axis
        values = np.moveaxis(self.read((slice(None),) * axis + (wanted,)), axis, 0)
        return values.reshape(-1, self.width).astype(complex if self.is_complex else float)

    def __str__(self) -> str:
        size = f"{self.length} x {self.width}" if self.width > 1 else f"{self.length}"
        return f"{self.name} ({size})" if self.name else f"an array of {size}"


def numeric(name: str, dtype: np.dtype, shape: Any, read: Any, **more: Any) -> Iterator[Variable]:
    """Yield the numeric variables in one stored array.

    A numeric array gives one variable, and a record array gives one for each numeric field. Two
    fields that are named as real and imaginary parts give one complex variable.
    """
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
    """Return the samples of the arrays that the user named, as a `Source`.

    No name is needed if only one of the file's arrays could hold samples.
    """
    arrays = [one for one in variables if one.length > 1]
    arrays = [one for one in arrays if max(one.shape) >= SHORTEST] or arrays
    clocks = [one for one in variables if one.length > 1 and _is_clock(one, request)]
    no_signals = {one.name for one in clocks} | {one.name for one in arrays if one.is_coordinate}
    signals = [one for one in arrays if one.name not in no_signals] or arrays
    if not signals:
        raise InputError("it holds no array of numbers")
    # Variables can be chosen by index only if each is a single channel.
    indices = {one.name: str(index) for index, one in enumerate(signals)}
    if any(one.width > 1 for one in signals):
        indices.clear()
    chosen = signals if len(signals) == 1 else _named(signals, indices, request.channels)
    time_lengths = {
        one.length for one in variables if one.width == 1 and _is_named_clock(one, request)
    }
    chosen = [_with_time_axis(one, time_lengths, request) for one in chosen]
    first = chosen[0]
    if any(sum(size > 1 for size in one.shape) > 2 for one in chosen):
        raise InputError(f"its array has the shape {first.shape}; save it as samples x channels")
    if len({one.length for one in chosen}) > 1:
        raise InputError(f"{listing(map(str, chosen))} differ in length; choose them one at a time")

    check_width(sum(one.width for one in chosen))
    source = _joined(chosen, indices, alone=len(signals) == 1)
    scalars = {one.name: one for one in variables if one.length == 1}
    nearby = _Scalars(scalars)
    timings = [
        stated_timing(facts_of(one.attributes, -1) + nearby.around(one), request) for one in chosen
    ]
    if len({timing[:2] for timing in timings}) > 1:
        raise InputError(f"{listing(map(str, chosen))} differ in rate; choose them one at a time")
    rate, start, conflict = timings[0]
    others = [
        f"{name} = {np.ravel(one.read(()))[0]:.6g}"
        for name, one in list(scalars.items())[:_MOST_SHOWN]
    ]
    found = listing([*map(str, arrays), *others])
    source = replace(source, rate=rate, start=start, conflict=conflict, found=found)

    clocks = [one for one in clocks if one.length == first.length and one.name != first.name]
    if clock := min(clocks, key=lambda one: _remoteness(one.name, first.name), default=None):
        _check_one_clock(chosen, clock, clocks)
        return _timed(source, clock, 0, request)
    if request.time_column not in (None, "none"):
        if not (request.time_column.isdecimal() and int(request.time_column) < first.width):
            raise InputError(f"it has no time column {request.time_column!r}: {source.found}")
        return _timed_by_column(source, first, int(request.time_column), request)
    if request.time_column is None and len(chosen) == 1 and first.width > 1:
        head = first.rows(_HEAD)[:, 0]
        if len(head) >= SHORTEST and looks_like_clock(head, strictly=True):
            if rate is None or _names.unit_at_rate(head.real, rate):
                return _timed_by_column(source, first, 0, request)
            request.guess(
                "column 0 rises steadily, but not at the stated rate, so it is read as a channel",
                "time_column",
            )
    return source


def _check_one_clock(
    chosen: Sequence[Variable], used: Variable, clocks: Sequence[Variable]
) -> None:
    """Raise `InputError` unless the time vector `used` suits all the `chosen` arrays.

    It does not suit an array whose group (an HDF5 group or a MATLAB structure) holds a different
    time vector. `clocks` are the candidate time vectors.
    """
    by_group = {_group(one.name): one for one in clocks} | {_group(used.name): used}
    head = used.rows(_HEAD)
    for own in filter(None, (by_group.get(_group(one.name)) for one in chosen)):
        if own is not used and not np.array_equal(own.rows(_HEAD), head, equal_nan=True):
            raise InputError(
                f"{used.name!r} and {own.name!r} are time vectors of different clocks; use "
                "`channel` to choose only variables that share a time vector"
            )


def _with_time_axis(matrix: Variable, time_lengths: set[int], request: Request) -> Variable:
    """Return `matrix` with its time axis decided.

    The user's option comes first, then the file's dimension labels, then the length of a time
    vector (one of `time_lengths`). Failing those, the longer axis is time.
    """
    if len(axes := [axis for axis, size in enumerate(matrix.shape) if size > 1]) != 2:
        return matrix
    if request.time_axis is not None:
        return replace(matrix, stated_axis=axes[request.time_axis])
    if matrix.stated_axis is not None:
        return matrix
    rows, columns = (matrix.shape[axis] for axis in axes)
    lengths = time_lengths & {rows, columns}
    if len(lengths) == 1 and rows != columns:
        return replace(matrix, stated_axis=matrix.shape.index(lengths.pop()))
    if matrix.width >= SHORTEST or (matrix.length < SHORTEST and matrix.axis != axes[0]):
        request.guess(
            f"{matrix.name or 'its array'} is {rows} x {columns}, and is taken as {matrix.length} "
            f"samples of {matrix.width} channels",
            f"time_axis={int(matrix.axis == axes[0])}",
        )
    return matrix


class _Scalars:
    """The scalar variables that may state a rate or a start time, indexed by their group."""

    def __init__(self, scalars: Mapping[str, Variable]) -> None:
        self._by_group: dict[tuple[str, ...], list[tuple[str, Any]]] = {}
        for name, one in scalars.items():
            if states_timing(leaf := _leaf(name)):
                self._by_group.setdefault(_group(name), []).append((leaf, one.read(())))

    def around(self, variable: Variable) -> list[Fact]:
        """Return the scalars stored near `variable`, which may state its rate or start time.

        These are the scalars in its group (such as an HDF5 group) and the parent groups, or in all
        other groups if those have none. Each is ranked by its distance in the tree of groups.
        """
        group = _group(variable.name)
        groups = [group[:depth] for depth in range(len(group) + 1)]
        groups = [one for one in groups if one in self._by_group] or list(self._by_group)
        return [
            Fact(_distance(group, other), name, value)
            for other in groups
            for name, value in self._by_group[other]
        ]


def _is_named_clock(variable: Variable, request: Request) -> bool:
    if request.time_column not in (None, "none"):
        return variable.name == request.time_column
    return _names.is_bare_time(_leaf(variable.name))


def _is_clock(variable: Variable, request: Request) -> bool:
    if request.time_column is not None:
        return variable.name == request.time_column
    is_stated = " since " in variable.unit or (
        variable.is_coordinate and _names.unit_seconds(variable.unit)
    )
    return (
        variable.width == 1
        and (bool(is_stated) or _names.names_time(_leaf(variable.name)))
        and looks_like_clock(variable.rows(_HEAD)[:, 0])
    )


def _leaf(name: str) -> str:
    return re.split(r"[/.]", name)[-1]


def _group(name: str) -> tuple[str, ...]:
    return tuple(re.split(r"[/.]", name)[:-1])


def _distance(group: tuple[str, ...], other: tuple[str, ...]) -> int:
    """Return how far apart two groups are in the file's tree of groups."""
    return len({*enumerate(group)} ^ {*enumerate(other)})


def _remoteness(clock: str, name: str) -> tuple[int, int]:
    """Return a key for sorting time vectors by how likely each is to belong to the array `name`.

    `clock` is a time vector's name, and the lowest key is the best. Distance in the file's tree of
    groups counts first, then shared words: ``t_gyro`` suits ``gyro``.
    """
    return _distance(_group(clock), _group(name)), -len(
        {*_names.words(_leaf(clock))} & {*_names.words(_leaf(name))}
    )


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
    """Return a source with the chosen variables as adjacent columns.

    A matrix's columns are labelled like ``NAME:3``, or like ``3`` if it is the file's only signal.
    """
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


def _timed_by_column(source: Source, matrix: Variable, column: int, request: Request) -> Source:
    """Return `source` with one column of `matrix` used as time stamps instead of as a channel.

    The other columns keep their original numbers as names.
    """
    if request.time_column is None:
        request.guess(
            f"column {column} is read as time, and the other columns keep their numbers",
            "time_column",
        )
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

    stated = clock.unit
    unit = _names.unit_seconds(stated.partition(" since")[0]) or _names.unit_seconds(clock.name)
    head, name = (
        clock.rows(_HEAD)[:, column].real,
        clock.name if clock.width == 1 else f"column {column}",
    )
    unit, epoch = _names.stamp_unit(name, head, unit, request, source.rate), since(stated)
    if epoch is None and " since " in stated:
        request.guess(f"the date in {stated[:60]!r} is not understood, and is ignored", "start")
    times = TimeStamps(name, stamps, unit, epoch or 0.0, are_dates=epoch is not None)
    return timed(replace(source, is_dated=epoch is not None), times, request)
