"""A recording: the chosen channels of one file, named, timed and read in blocks."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from poletrack._errors import InputError, SettingsError
from poletrack.files import _formats, _names
from poletrack.files._source import Request, Source, listing

if TYPE_CHECKING:
    from poletrack.stream import Stream

_LONGEST_PART = 96  # Two parts and a number fit the longest name that the service takes.
_ABSOLUTE = 1e8  # A clock that starts later than this is GPS or Unix time.


class Recording:
    """An open recording. Close it, or use it in a ``with`` block, to remove its temporary files.

    Attributes:
        channels: A `Stream` for each chosen channel. All have the same rate and start.
        length: Samples in each channel, missing ones included. None for a pipe.
        notices: What was assumed or changed in reading the file, for the user to see.
    """

    def __init__(
        self,
        title: str,
        source: Source,
        channels: list["Stream"],
        columns: list[list[int]],
        kept: range | None,
        request: Request,
    ) -> None:
        self.channels = channels
        self.length = source.length if kept is None or source.length is None else len(kept)
        self.notices = [f"{title}: {notice}" for notice in request.notices]
        self._title, self._source, self._columns, self._kept = title, source, columns, kept
        self._cleanup = request.cleanup

    def blocks(self) -> Iterator[list[np.ndarray]]:
        """Yield one array for each channel, float64 or complex128, with NaN for missing samples."""
        wanted = [column for parts in self._columns for column in parts]
        position = 0
        with _blamed_on(self._title):
            for block in self._source.blocks(wanted):
                first, position = position, position + len(block)
                if self._kept is not None:
                    block = block[max(self._kept.start - first, 0) : self._kept.stop - first]
                if len(block):
                    yield self._channels_of(block)
                if self._kept is not None and position >= self._kept.stop:
                    return

    def read(self) -> list[np.ndarray]:
        """Return each channel whole."""
        blocks = list(self.blocks()) or [[np.empty(0)] * len(self.channels)]
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _channels_of(self, block: np.ndarray) -> list[np.ndarray]:
        if len(self._columns[0]) == 2:
            block = np.ascontiguousarray(block.real, float).view(complex)
        return [
            np.array(column, complex) if channel.is_complex else np.array(column.real, float)
            for channel, column in zip(self.channels, block.T, strict=True)
        ]


def open_recording(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    channels: Sequence[str | int] = (),
    span: tuple[float, float] | None = None,
    iq: bool | None = None,
    dtype: str | None = None,
    interleaved: int = 1,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    fallback_rate: float | None = None,
) -> Recording:
    """Open a file of samples in any supported format, or standard input for ``"-"``.

    A stream is named after the file, as ``stem``, or ``stem:channel`` if the file has several.

    Args:
        rate: Samples a second. It overrides the file's own.
        channels: Names of channels or variables, or indices among the data channels. Default: all.
        span: Keep only the samples between these times on the file's clock. Where that is GPS or
            Unix time, seconds from the first sample will also do.
        iq: Pair the channels as real and imaginary parts. Default: if their names say so.
        dtype: The type of raw samples, such as ``"int16"`` or ``"cf32_le"``.
        interleaved: The number of channels in raw samples.
        time_column: The name or position of the column of time, or ``"none"``.
        time_unit: Its unit: ``"ns"``, ``"us"``, ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``.
        decimal: The decimal mark in text, ``"."`` or ``","``.
        date_order: How to read 01/02/03: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        fallback_rate: The rate to use if neither `rate` nor the file gives one.

    Raises:
        InputError: The file is damaged or ambiguous. The message names the option that helps.
    """
    if rate is not None and not 0 < rate < math.inf:
        raise SettingsError(f"--rate {rate} is not valid: give a positive number of Hz")
    if not 0 < interleaved <= 2**16:
        raise SettingsError(f"--interleaved {interleaved} is not valid: give a count of channels")
    _check_choice("--time-unit", time_unit, list(_names.TIME_UNITS))
    _check_choice("--decimal", decimal, [".", ","])
    _check_choice("--date-order", date_order, ["dmy", "mdy", "ymd"])

    path = Path(path)
    title = "standard input" if str(path) == "-" else str(path)
    wanted = [str(channel) for channel in channels]
    request = Request(
        path, rate, wanted, dtype, interleaved, time_column, time_unit, decimal, date_order
    )
    try:
        with _blamed_on(title), np.errstate(all="ignore"):
            source = _formats.read(request)
            if source.length == 0:
                raise InputError("it holds no samples")
            rate = _rate(source, request, fallback_rate)
            columns = _paired(_chosen(source, wanted), source, iq, request)
            kept = None if span is None else _kept(source, rate, span)
    except BaseException:
        request.cleanup.close()
        raise
    from poletrack.stream import Stream  # It loads numba, which a refusal need not wait for.

    start = source.start + (kept.start / rate if kept else 0.0)
    streams = [
        Stream(name, rate, start, len(parts) == 2 or parts[0] in source.complex_columns)
        for name, parts in zip(_stream_names(path, source, columns), columns, strict=True)
    ]
    return Recording(title, source, streams, columns, kept, request)


def distinguish(recordings: Sequence[Recording]) -> None:
    """Rename streams that repeat an earlier one's name, to ``name#2``, ``name#3`` and so on."""
    names = iter(_unique([one.name for recording in recordings for one in recording.channels]))
    for recording in recordings:
        recording.channels = [replace(one, name=next(names)) for one in recording.channels]


@contextmanager
def _blamed_on(title: str) -> Iterator[None]:
    """Put the file's name before the readers' errors, which call it "it"."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{title}: no such file") from None
    except PermissionError:
        raise InputError(f"{title}: permission to read it is denied") from None


def _check_choice(flag: str, value: str | None, choices: list[str]) -> None:
    if value is not None and value not in choices:
        raise SettingsError(f"{flag} {value!r} is not valid: give {' or '.join(choices)}")


def _rate(source: Source, request: Request, fallback: float | None) -> float:
    own = source.rate if source.rate and 0 < source.rate < math.inf else None
    if request.rate and own and not math.isclose(request.rate, own, rel_tol=1e-3):
        request.notices.append(f"--rate {request.rate:g} overrides the file's {own:.9g} Hz")
    if rate := request.rate or own or fallback:
        return float(rate)
    found = f" (found: {source.found.strip()})" if source.found else ""
    raise InputError(f"it does not state one sample rate{found}; give --rate HZ")


def _chosen(source: Source, wanted: Sequence[str]) -> list[int]:
    """The columns that `wanted` names. A name wins over an index, and exact case over any case."""
    labels = source.labels
    chosen: list[int] = []
    for name in wanted:
        bare = _names.split_unit(name)[0].casefold()
        columns = (
            [column for column, label in enumerate(labels) if label == name]
            or source.groups.get(name)
            or [column for column, label in enumerate(labels) if label.casefold() == bare]
            or [column for column in range(len(labels)) if str(column) == name]
        )
        if not columns:
            known = listing(
                label if label.isdecimal() else f"{index} or {label!r}"
                for index, label in enumerate(labels)
            )
            raise InputError(f"it has no channel {name!r}; give --channel one of: {known}")
        chosen += columns
    return list(dict.fromkeys(chosen)) or list(range(len(labels)))


def _paired(
    chosen: list[int], source: Source, iq: bool | None, request: Request
) -> list[list[int]]:
    """The columns of each stream: one, or a real and an imaginary part."""
    pairs = [chosen[first : first + 2] for first in range(0, len(chosen), 2)]
    possible = len(chosen) % 2 == 0 and not set(chosen) & set(source.complex_columns)
    if iq and not possible:
        raise InputError("--iq needs real channels in pairs; choose two with --channel")
    if iq is None and possible:
        iq = all(_names.names_parts(source.labels[a], source.labels[b]) for a, b in pairs)
        if iq:
            request.notices.append("its channels are paired as complex samples (see --no-iq)")
    return pairs if iq else [[column] for column in chosen]


def _kept(source: Source, rate: float, span: tuple[float, float]) -> range:
    length = 2**62 if source.length is None else source.length
    origin = 0.0 if source.start > _ABSOLUTE > span[0] else source.start
    if span[0] < span[1]:
        first, stop = (min(max((time - origin) * rate, 0), length) for time in span)
        if kept := range(math.ceil(first - 1e-3), math.ceil(stop - 1e-3)):
            return kept
    raise InputError(
        f"--span {span[0]:.15g} {span[1]:.15g} holds none of its samples, which run from "
        f"{source.start:.15g} to {source.start + length / rate:.15g} s"
    )


def _stream_names(path: Path, source: Source, columns: list[list[int]]) -> list[str]:
    stem = source.name or (
        "stdin" if str(path) == "-" else Path(path.name.removesuffix(".gz")).stem
    )
    stem = stem[:_LONGEST_PART]
    if len(source.labels) == len(columns[0]) and not source.partial:
        names = [stem]
    else:
        names = [f"{stem}:{source.labels[parts[0]][:_LONGEST_PART]}" for parts in columns]
    return _unique(["".join(c if c.isprintable() else "?" for c in name) for name in names])


def _unique(names: Sequence[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        copy, free = 1, name
        while free in taken:
            copy += 1
            free = f"{name}#{copy}"
        taken[free] = None
    return list(taken)
