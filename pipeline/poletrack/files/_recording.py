"""Opens a file or an object as a `Recording`: named, timed channels that are read in blocks."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from poletrack.core import InputError, SettingsError, as_rate, as_time, is_absolute
from poletrack.files import _dates, _formats, _names, _objects
from poletrack.files._choice import chosen_columns
from poletrack.files._recipe import Recipe
from poletrack.files._source import Request, Source, block_rows, reblocked

if TYPE_CHECKING:
    from poletrack.core.settings import Stream

_LONGEST_PART = 96
"""The maximum number of characters in each half of a stream name ``stem:channel``.

Both halves and a suffix such as ``#2`` then fit within the service's limit on names.
"""


class Recording:
    """An open recording. Close it, or use it in a ``with`` block, to remove its temporary files.

    Attributes
    ----------
    channels
        A `Stream` for each chosen channel. All have the same rate and start.
    name
        The name of the stream that joins all the channels: the part before the colon in their
        names, or "samples" if that part differs. A single channel gives its full name.
    length
        The number of samples in each channel, including missing samples. It is None for a pipe.
    notices
        Notes for the user on what the reader assumed or changed.
    recipe
        A `Recipe` with which another process can open the same file. It is None for a pipe or
        for samples in memory.
    path, origin, duration
        The file's path, the time of its first sample, and its duration in seconds. These describe
        the whole file, even if only a span was selected.
    numbers
        The index of each channel in the file, counted from 0.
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
        stems = {one.name.partition(":")[0] for one in channels}
        self.name = (
            channels[0].name
            if len(channels) == 1
            else stems.pop()
            if len(stems) == 1
            else "samples"
        )
        self.length = source.length if kept is None or source.length is None else len(kept)
        self.notices = [f"{title}: {notice}" for notice in dict.fromkeys(request.notices)]
        self._title, self._source, self._columns, self._kept = title, source, columns, kept
        self._cleanup = request.cleanup
        self.recipe: Recipe | None = None
        self.path, self.origin = request.path, source.start
        self.duration = (source.length or 0) / channels[0].rate
        self.numbers = [parts[0] for parts in columns]

    def streams(self, joint: bool) -> list["Stream"]:
        """Return one stream for each channel or, if `joint`, a single stream of all the
        channels.
        """
        if not joint:
            return self.channels
        names = tuple(one.name for one in self.channels)
        is_complex = any(one.is_complex for one in self.channels)
        return [replace(self.channels[0], name=self.name, is_complex=is_complex, channels=names)]

    def blocks(self, size: int = 2**16) -> Iterator[list[np.ndarray]]:
        """Yield blocks of samples, each a list of one float64 or complex128 array for each channel.

        Missing samples are NaN. Every block except the last has `size` samples, whatever the
        format. Blocks from a pipe may be shorter, so that samples are passed on as soon as they
        arrive.
        """
        rows = self._rows()
        if self.length is None:
            blocks = (part for block in rows for part in reblocked([block], size))
            return map(self._channels_of, blocks)
        return map(self._channels_of, reblocked(rows, size))

    def matrix(self) -> np.ndarray:
        """Return all the samples as an array of shape (samples, channels)."""
        dtype = complex if any(one.is_complex for one in self.channels) else float
        if self.length is None:
            return np.column_stack(self.read())
        samples, done = np.empty((self.length, len(self.channels)), dtype), 0
        for block in map(self._joined_parts, self._rows()):
            samples[done : done + len(block)] = block if dtype is complex else block.real
            done += len(block)
        return samples[:done]

    def _rows(self) -> Iterator[np.ndarray]:
        wanted = [column for parts in self._columns for column in parts]
        position = 0
        with _blamed_on(self._title):
            for block in self._source.blocks(wanted):
                first, position = position, position + len(block)
                if self._kept is not None:
                    block = block[max(self._kept.start - first, 0) : self._kept.stop - first]
                if len(block):
                    yield block
                if self._kept is not None and position >= self._kept.stop:
                    return

    def read(self, enough: float = math.inf, step: int = 1) -> list[np.ndarray]:
        """Return the samples of every `step`-th channel, as one array for each channel.

        Reading stops after the block that brings the count to `enough` samples, or at the end.
        """
        blocks, count = [[np.empty(0)] * len(self.channels[::step])], 0
        for block in self.blocks():
            blocks.append(block[::step])
            if (count := count + len(block[0])) >= enough:
                break
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _joined_parts(self, block: np.ndarray) -> np.ndarray:
        is_paired = len(self._columns[0]) == 2
        return np.ascontiguousarray(block.real, float).view(complex) if is_paired else block

    def _channels_of(self, block: np.ndarray) -> list[np.ndarray]:
        block = self._joined_parts(block)
        return [
            np.array(column, complex) if channel.is_complex else np.array(column.real, float)
            for channel, column in zip(self.channels, block.T, strict=True)
        ]


def open_recording(
    origin: Any,
    *,
    rate: float | None = None,
    channel: str | int | Sequence[str | int] | None = None,
    span: tuple[float, float] | None = None,
    iq: bool | None = None,
    dtype: str | None = None,
    interleaved: int = 1,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_axis: int | None = None,
    time_zone: str | tzinfo | None = None,
    start: Any = None,
    encoding: str | None = None,
    fallback_rate: float | None = None,
) -> Recording:
    """Open a file, standard input (``"-"``) or samples in memory, and return a `Recording`.

    The options are described under `read`. `fallback_rate` is the sample rate to use if neither
    `rate` nor the recording gives one.
    """
    options = {name: value for name, value in locals().items() if name != "origin"}
    rate = None if rate is None else as_rate(rate)
    if not 0 < interleaved <= 2**16:
        raise SettingsError(f"`interleaved={interleaved}` is not valid: give a count of channels")
    _check_choice("time_unit", time_unit, list(_names.TIME_UNITS))
    _check_choice("decimal", decimal, [".", ","])
    _check_choice("date_order", date_order, ["dmy", "mdy", "ymd"])
    _check_choice("time_axis", time_axis, [0, 1])
    _check_encoding(encoding)
    zone = None if time_zone is None else _dates.as_zone(time_zone)
    given_start = None if start is None else _moment(start, zone)
    if given_start and not math.isfinite(given_start[0]):
        raise SettingsError(f"`start={start!r}` is not valid: give a time in seconds, or a date")

    is_file = isinstance(origin, str | os.PathLike)
    path = Path(origin if is_file else "samples")
    title = str(path) if is_file else f"the {type(origin).__name__.replace('ndarray', 'array')}"
    title = "standard input" if title == "-" else title
    wanted = [] if channel is None else [str(one) for one in np.ravel(np.array(channel, object))]
    given = [name for name, value in options.items() if value is not None]
    clock = None if time_column is None else str(time_column)
    request = Request(path, rate, wanted, dtype, interleaved, clock, time_unit, decimal, date_order)
    request = replace(request, time_axis=time_axis, time_zone=zone, encoding=encoding, given=given)
    try:
        with _blamed_on(title), np.errstate(all="ignore"):
            source = _formats.read(request) if is_file else _objects.read(origin, request)
            if source.length == 0:
                raise InputError("it holds no samples")
            if given_start:
                source = replace(source, start=given_start[0], is_dated=given_start[1])
            rate, chosen = _rate(source, request, fallback_rate), chosen_columns(source, request)
            if iq and len(chosen) == 1 and chosen[0] not in source.complex_columns:
                source, rate, chosen, iq = _taking_turns(source, chosen[0]), rate / 2, [0], False
                request.notices.append(
                    f"its values are read as alternating I and Q, so the rate is {rate:.9g} Hz"
                )
            columns = _paired(chosen, source, iq, request)
            kept = None if span is None else _kept(source, rate, _as_span(span, zone))
    except BaseException:
        request.cleanup.close()
        raise
    from poletrack.core.settings import Stream

    first = source.start + (kept.start / rate if kept else 0.0)
    streams = [
        Stream(
            name,
            rate,
            first,
            is_complex=len(parts) == 2 or parts[0] in source.complex_columns,
            is_dated=source.is_dated,
        )
        for name, parts in zip(_stream_names(path, source, columns), columns, strict=True)
    ]
    recording = Recording(title, source, streams, columns, kept, request)
    recording.recipe = Recipe.of(path, options) if is_file and source.length else None
    return recording


@contextmanager
def open_recordings(
    origins: Sequence[Any], note: Callable[[str], None], **options: Any
) -> Iterator[list[Recording]]:
    """Open several recordings, pass their notices to `note`, and make all stream names unique."""
    with ExitStack() as stack:
        recordings = []
        for origin in origins:
            recordings.append(stack.enter_context(open_recording(origin, **options)))
            for notice in recordings[-1].notices:
                note(notice)
        names = iter(_names.unique([one.name for each in recordings for one in each.channels]))
        joint_names = _names.unique([recording.name for recording in recordings])
        for recording, name in zip(recordings, joint_names, strict=True):
            recording.name = name
            recording.channels = [replace(one, name=next(names)) for one in recording.channels]
        yield recordings


@contextmanager
def _blamed_on(title: str) -> Iterator[None]:
    """Prefix `title`, the name of the file or object, to any input error raised in the block.

    The readers' messages rely on this prefix, and refer to the file as "it".
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{title}: no such file") from None
    except PermissionError:
        raise InputError(f"{title}: permission to read it is denied") from None


def _check_choice(name: str, value: object, choices: list[Any]) -> None:
    if value is not None and value not in choices:
        raise SettingsError(
            f"`{name}={value!r}` is not valid: give {' or '.join(map(str, choices))}"
        )


def _check_encoding(encoding: str | None) -> None:
    try:
        "0".encode(encoding or "utf-8")
    except (LookupError, TypeError, ValueError):
        raise SettingsError(
            f"`encoding={encoding!r}` is not known: give a name such as utf-8, cp1251 or shift_jis"
        ) from None


def _moment(value: Any, zone: tzinfo | None) -> tuple[float, bool]:
    """Convert a number, a date or ISO 8601 text to seconds. Also return whether it was a date."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime) and value.tzinfo is None:
        value = value.replace(tzinfo=zone)
    return (value, False) if value in (-math.inf, math.inf) else as_time(value)


def _rate(source: Source, request: Request, fallback: float | None) -> float:
    own = source.rate if source.rate and 0 < source.rate < math.inf else None
    if request.rate and own and not math.isclose(request.rate, own, rel_tol=1e-3):
        request.notices.append(f"`rate={request.rate:g}` overrides its own rate of {own:.9g} Hz")
    if rate := request.rate or own or fallback:
        return float(rate)
    if source.conflict:
        raise InputError(
            f"it states different rates: {source.conflict}; give the right one as `rate=HZ`"
        )
    found = f" (found: {source.found.strip()})" if source.found else ""
    raise InputError(f"it does not state a sample rate{found}; give `rate=HZ`")


def _paired(
    chosen: list[int], source: Source, iq: bool | None, request: Request
) -> list[list[int]]:
    """Return the columns of each stream: a single column, or a real and an imaginary column."""
    pairs = [chosen[first : first + 2] for first in range(0, len(chosen), 2)]
    possible = len(chosen) % 2 == 0 and not set(chosen) & set(source.complex_columns)
    if iq and not possible:
        raise InputError("`iq=True` needs real channels in pairs; choose two with `channel`")
    if iq is None and possible:
        iq = all(_names.names_parts(source.labels[a], source.labels[b]) for a, b in pairs)
        if iq:
            request.guess("its channels are paired as complex samples", "iq=False")
    return pairs if iq else [[column] for column in chosen]


def _taking_turns(source: Source, column: int) -> Source:
    """Return the complex channel whose real and imaginary parts alternate in one column."""

    def blocks(_: Sequence[int]) -> Iterator[np.ndarray]:
        for block in reblocked(source.blocks([column]), block_rows(2)):
            pairs = np.ascontiguousarray(block.real[: len(block) // 2 * 2, 0], float)
            yield pairs.view(complex)[:, None]

    names, is_partial = source.names[column : column + 1], source.partial or len(source.labels) > 1
    halved = replace(source, length=source.length and source.length // 2, blocks=blocks)
    return replace(
        halved, labels=[source.labels[column]], names=names, complex_columns=[0], partial=is_partial
    )


def _as_span(span: Any, zone: tzinfo | None) -> tuple[float, float]:
    try:
        first, last = (_moment(time, zone)[0] for time in span)
    except (TypeError, ValueError):
        raise SettingsError(
            f"`span={span!r}` is not valid: give two times in seconds, or two dates such as "
            "2026-03-01T12:00"
        ) from None
    return first, last


def _kept(source: Source, rate: float, span: tuple[float, float]) -> range:
    """Return the range of sample indices within `span`. Raise `InputError` if it is empty."""
    length = 2**62 if source.length is None else source.length
    origin = 0.0 if is_absolute(source.start) and not is_absolute(span[0]) else source.start
    if span[0] < span[1]:
        first, stop = (min(max((time - origin) * rate, 0), length) for time in span)
        if kept := range(math.ceil(first - 1e-3), math.ceil(stop - 1e-3)):
            return kept
    raise InputError(
        f"`span=({span[0]:.15g}, {span[1]:.15g})` holds none of its samples, which run from "
        f"{source.start:.15g} to {source.start + length / rate:.15g} s"
    )


def _stream_names(path: Path, source: Source, columns: list[list[int]]) -> list[str]:
    if source.names:
        return _names.unique([source.names[parts[0]] for parts in columns])
    stem = source.name or (
        "stdin" if str(path) == "-" else Path(path.name.removesuffix(".gz")).stem
    )
    stem = stem[:_LONGEST_PART]
    if len(source.labels) == len(columns[0]) and not source.partial:
        names = [stem]
    else:
        names = [f"{stem}:{source.labels[parts[0]][:_LONGEST_PART]}" for parts in columns]
    return _names.unique(["".join(c if c.isprintable() else "?" for c in name) for name in names])
