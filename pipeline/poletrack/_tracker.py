"""The whole course of one stream in one object: cut, solve, link and detect."""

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

    The rows, shapes and events are those of `track`, whatever the size of the chunks. The first
    chunk decides whether the stream is real or complex, and how many channels a `joint` one has.

    Parameters
    ----------
    rate
        Samples a second.
    config
        A TOML file of settings. The keywords override it.
    stream, start
        The name for the ``stream`` column, and the time of sample 0 in seconds.
    **settings
        The keys of the config, as for `track`, except that `window` cannot be ``"auto"``.

    Attributes
    ----------
    events
        The bursts, shifts, leaks and silences that the latest `push` or `finish` completed.
    shapes
        With `joint`, the complex amplitude in each channel of each row that it returned. Otherwise
        None.
    gaps
        The start and end, in seconds, of each stretch of missing samples so far. With `joint`,
        those are the gaps that all the channels share.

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
        Plan(replace(self._stream, is_complex=True), chosen)  # This refuses what fits no stream.
        self._follower: Follower | None = None
        self._is_finished, self._windows, self._incomplete = False, 0, 0
        self._has_warned = False
        self.gaps: list[tuple[float, float]] = []
        self._follow(None)

    def push(self, chunk: ArrayLike, index: int | None = None) -> np.ndarray:
        """Take more samples, and return the rows of the windows that they complete.

        Parameters
        ----------
        chunk
            One channel, or with `joint` an array of the shape (time, channels). NaN is missing.
        index
            The number of the chunk's first sample, counted from `start`. By default it follows the
            last chunk. Samples that it skips are missing, and it must not go back.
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
        """End the stream, and return the rows that the filters and `lookahead` still held back."""
        follower, self._is_finished = None if self._is_finished else self._follower, True
        return self._follow(follower.finish() if follower else None)

    def save(self) -> bytes:
        """Return the settings and all that has been learnt, as versioned bytes without code."""
        stages = self._follower.stages if self._follower else None
        progress = self._is_finished, self._windows, self._incomplete, self._has_warned, self.gaps
        saved = State(stream=self._stream, stages=stages, progress=progress)
        return save_state(State(saved, settings=self._analysis.model_dump()))

    @classmethod
    def load(cls, data: bytes) -> Self:
        """Return a tracker that goes on exactly as the one that saved `data` would have.

        Raises
        ------
        InputError
            If the bytes are damaged, are not those of a tracker, or are from a newer release.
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
        """Gather what the follower yields. Set `events` and `shapes`, and return the rows."""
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
    """Return a real stream from a caller's arguments, once they are checked."""
    naming = _Naming.checked({"stream": name, "start": in_unit(start, "s")})
    return Stream(naming.stream, as_rate(rate), naming.start)


def listing_keywords(
    function: Callable[..., Any], others: str, more: Iterable[inspect.Parameter] = ()
) -> inspect.Signature:
    """Return a function's signature for `help`, with every setting in the place of its ``**``.

    The function itself takes the settings as one dict, so that it can see which were given.
    `others` is the name under which any further keyword is shown.
    """
    *named, rest = (x for x in inspect.signature(function).parameters.values() if x.name != "self")
    settings = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=field.default)
        for name, field in Analysis.model_fields.items()
    ]
    return inspect.Signature([*named, *settings, *more, rest.replace(name=others)])


Tracker.__signature__ = listing_keywords(Tracker.__init__, "unknown")
