"""The `Tracker`, which finds the modes, tracks and events of one stream as its samples arrive."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core import (
    IncompleteFitWarning,
    InputError,
    State,
    as_numbers,
    as_rate,
    as_samples,
    in_unit,
    load_state,
    save_state,
)
from poletrack.core.settings import OFTEN_INCOMPLETE, Analysis, Plan, Settings, Stream, load_config
from poletrack.core.tables import EVENT, TRACK_ROW, stacked, with_stream
from poletrack.events import EventDetector, Follower, Outcomes
from poletrack.stream import Found

_LAST_INDEX = 2**62

_NO_ROWS, _NO_EVENTS = np.empty(0, TRACK_ROW), np.empty(0, EVENT)


class Tracker:
    """Follow the oscillations in one stream, chunk by chunk, and find its events.

    The rows, mode shapes and events are the same as `track` gives with the same window and
    settings, whatever the size of the chunks. The first chunk decides whether the stream is real or
    complex and, with `joint`, how many channels it has.

    Parameters
    ----------
    rate
        The sample rate, in Hz.
    config
        The path of a TOML file of settings. Keyword arguments override the file.
    stream
        The stream's name, which fills the ``stream`` column of the results.
    start
        The time of sample 0, in seconds.
    **settings
        Any analysis key of the config file, as for `track`. A tracker never sees the whole
        recording, so `window` cannot be ``"auto"``, and `ambient` needs an explicit `window`.

    Attributes
    ----------
    events
        A structured array of the events (bursts, shifts, leaks and silences) that were detected
        during the latest call of `push` or `finish`. Each call replaces it.
    shapes
        With `joint`, the mode shapes of the rows that the latest `push` or `finish` returned: a
        complex array of the shape (rows, channels), with the amplitude in each channel. It is None
        without `joint`.
    gaps
        A list of the start and end times, in seconds, of every run of missing samples so far. With
        `joint`, it lists only the gaps that all channels share.

    Examples
    --------
    >>> tracker = poletrack.Tracker(1000, window=200)
    >>> chunks = np.cos(2 * np.pi * 50 * np.arange(400) / 1000).reshape(4, 100)
    >>> [tracker.push(chunk)["frequency"].round().tolist() for chunk in chunks[:3]]
    [[], [50.0], [50.0]]

    Another process can carry on from the saved bytes:

    >>> later = poletrack.Tracker.load(tracker.save())
    >>> later.push(chunks[3])[["track", "time"]].tolist()
    [(0, 0.2995)]
    """

    __signature__: ClassVar[inspect.Signature]

    def __init__(
        self,
        rate: float,
        config: str | os.PathLike[str] | None = None,
        *,
        stream: str = "samples",
        start: float = 0.0,
        **settings: Any,
    ) -> None:
        self._stream = named_stream(stream, rate, start)
        chosen = load_config(config, **settings).for_stream(self._stream.name)
        self._analysis: Analysis = chosen
        # Fail early on settings that suit neither a real nor a complex stream.
        Plan(replace(self._stream, is_complex=True), chosen)
        self._follower: Follower | None = None
        self._is_finished, self._windows, self._incomplete = False, 0, 0
        self._has_warned = False
        self.gaps: list[tuple[float, float]] = []
        self._follow(None)

    def push(self, chunk: ArrayLike, index: int | None = None) -> np.ndarray:
        """Analyse the next chunk of samples, and return the rows of the windows that it completes.

        The call also replaces `events` and `shapes`.

        Parameters
        ----------
        chunk
            The samples of one channel, or with `joint` an array of the shape (time, channels). NaN
            marks a missing sample.
        index
            The index of the chunk's first sample in the stream, where sample 0 is at the time
            `start`. By default the chunk directly follows the previous chunk. If the index skips
            ahead, the skipped samples count as missing. It must not go backwards.

        Returns
        -------
        numpy.ndarray
            A structured array with a row for each mode of each completed window, as from `analyze`.
            It may be empty.
        """
        if self._is_finished:
            raise InputError("this stream is finished: make a new Tracker for further samples")
        samples = as_numbers(chunk) if self._analysis.joint else as_samples(chunk)
        if samples.ndim not in (1, 2) or 0 in samples.shape[1:]:
            raise InputError(f"a chunk has the shape {samples.shape}: give (time, channels)")
        if index is not None and not (isinstance(index, Integral) and 0 <= index < _LAST_INDEX):
            raise InputError(f"`index={index!r}` is not valid: give a sample's number, from 0")
        if self._follower is None and len(samples):
            width = samples[0].size * self._analysis.joint
            channels = tuple(f"{self._stream.name}:{k}" for k in range(width))
            self._begin(
                replace(self._stream, is_complex=samples.dtype.kind == "c", channels=channels)
            )
        first = None if index is None else int(index)
        return self._follow(self._follower.push(samples, first) if self._follower else None)

    def finish(self) -> np.ndarray:
        """End the stream, and return the rows that the filters and `lookahead` still held back.

        The call also replaces `events` and `shapes`. After it, `push` raises `InputError`.
        """
        follower, self._is_finished = None if self._is_finished else self._follower, True
        return self._follow(follower.finish() if follower else None)

    def save(self) -> bytes:
        """Return the tracker's settings and complete state as bytes, which `load` can restore.

        The bytes carry a format version and a checksum. They contain data only, and no code.
        """
        stages = self._follower.stages if self._follower else None
        progress = self._is_finished, self._windows, self._incomplete, self._has_warned, self.gaps
        saved = State(stream=self._stream, stages=stages, progress=progress)
        return save_state(State(saved, settings=self._analysis.model_dump()))

    @classmethod
    def load(cls, data: bytes) -> Self:
        """Restore a tracker from the bytes that `save` returned.

        The new tracker continues exactly as the saved tracker would have.

        Raises
        ------
        InputError
            If the bytes are damaged, are not a saved tracker, or are in the format of a newer
            release.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(
                f"give the bytes that Tracker.save returned, not a {type(data).__name__}"
            )
        match load_state(bytes(data)):
            case {
                "stream": Stream() as stream,
                "settings": settings,
                "stages": stages,
                "progress": done,
            }:
                tracker = cls(stream.rate, stream=stream.name, start=stream.start, **settings)
            case _:
                raise InputError("this saved state is not that of a Tracker")
        tracker._is_finished, tracker._windows, tracker._incomplete, tracker._has_warned = done[:4]
        tracker.gaps += done[4]
        if stages:
            tracker._begin(stream, stages)
            tracker._follow(None)
        return tracker

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.load, (self.save(),)

    def _begin(self, stream: Stream, stages: list[Any] | None = None) -> None:
        plan, gaps, detector = (
            Plan(stream, self._analysis),
            self.gaps,
            EventDetector(self._analysis),
        )

        def note(start: int, stop: int) -> None:
            gaps.append((plan.seconds(start), plan.seconds(stop)))

        self._stream = stream
        if stages:
            self._follower = Follower.resumed(plan, detector, stages, on_hole=note)
        else:
            self._follower = Follower(plan, detector, on_hole=note)

    def _follow(self, outcomes: Outcomes | None) -> np.ndarray:
        """Collect the follower's output into `events` and `shapes`, and return its rows.

        Warn once if too many of the windows so far have an incomplete fit.
        """
        rows, shapes, events = [], [], []
        for step, table in outcomes or ():
            if isinstance(step, Found):
                rows.append(step.rows)
                shapes.append(step.shapes)
                self._windows += len(step.windows)
                self._incomplete += step.incomplete
            if len(table):
                events.append(table)
        self.events = stacked(events or [_NO_EVENTS])
        self.shapes: np.ndarray | None = None
        if self._analysis.joint:
            self.shapes = np.concatenate(
                [np.empty((0, len(self._stream.channels)), complex), *shapes]
            )
        is_often = self._incomplete > OFTEN_INCOMPLETE * self._windows
        if is_often and self._follower and not self._has_warned:
            self._has_warned = True
            note = self._follower.plan.incomplete_note(self._incomplete, self._windows)
            warnings.warn(note, IncompleteFitWarning, stacklevel=3)
        return with_stream(self._stream.name, stacked(rows or [_NO_ROWS]))


class _Naming(Settings):
    stream: str
    start: float


def named_stream(name: str, rate: float, start: float) -> Stream:
    """Validate a caller's name, rate and start time, and return them as a real-valued `Stream`."""
    naming = _Naming.checked({"stream": name, "start": in_unit(start, "s")})
    return Stream(naming.stream, as_rate(rate), naming.start)


def listing_keywords(
    function: Callable[..., Any], others: str, more: Iterable[inspect.Parameter] = ()
) -> inspect.Signature:
    """Return a signature for `help` that lists every analysis setting as a keyword of `function`.

    The function itself takes the settings through ``**``, so that it can see which were given.
    `more` holds extra parameters to list, and `others` is the name shown for the ``**`` parameter.
    """
    *named, rest = (x for x in inspect.signature(function).parameters.values() if x.name != "self")
    settings = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=field.default)
        for name, field in Analysis.model_fields.items()
    ]
    return inspect.Signature([*named, *settings, *more, rest.replace(name=others)])


Tracker.__signature__ = listing_keywords(Tracker.__init__, "unknown")
