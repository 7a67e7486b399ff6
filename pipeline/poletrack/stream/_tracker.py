"""The three stages in one object, for samples that come in chunks."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from poletrack._errors import InputError, SettingsError
from poletrack._quantities import in_unit
from poletrack._samples import as_rate, as_samples
from poletrack._settings import MAX_MISSING, Analysis
from poletrack.stream._framer import Framer, Piece
from poletrack.stream._linker import Linker
from poletrack.stream._plan import Plan, Stream
from poletrack.stream._solve import solve
from poletrack.stream._work import Batch
from poletrack.tables import TRACK, with_stream

_BLOCK = 65_536
"""Samples cut at a time, which bounds the memory that a long chunk takes."""


class Tracker:
    """Follow the oscillations in one stream, chunk by chunk.

    The rows are those of `analyze`, whatever the size of the chunks. The first chunk decides
    whether the stream is real or complex.

    Parameters
    ----------
    rate, window, hop, band, whiten, false_alarm, max_modes, max_missing, ambient, stream, start
        As for `analyze`, except that `window` cannot be ``"auto"``.

    Attributes
    ----------
    gaps
        The start and end, in seconds, of each stretch of NaN or infinity so far.

    Examples
    --------
    >>> tracker = poletrack.Tracker(1000, window=200)
    >>> chunks = np.cos(2 * np.pi * 50 * np.arange(400) / 1000).reshape(4, 100)
    >>> [tracker.push(chunk)["frequency"].round().tolist() for chunk in chunks]
    [[], [50.0], [50.0], [50.0]]
    """

    def __init__(
        self,
        rate: float,
        *,
        window: int | str | None = None,
        hop: int | str | None = None,
        band: tuple[float, float] | None = None,
        whiten: bool = False,
        false_alarm: float = 0.01,
        max_modes: int | None = None,
        max_missing: float = MAX_MISSING,
        ambient: bool = False,
        stream: str = "samples",
        start: float = 0.0,
        **unknown: Any,
    ) -> None:
        self._options = StreamOptions.of(
            {"window": window, "hop": hop, "band": band, "whiten": whiten}
            | {"false_alarm": false_alarm, "max_modes": max_modes, "max_missing": max_missing}
            | {"ambient": ambient, "stream": stream, "start": start},
            unknown,
        )
        self._rate = as_rate(rate)
        self._plan(is_complex=True)  # refuses now what would not fit either kind of stream
        self._stages: tuple[Framer, Linker] | None = None
        self._finished = False
        self.gaps: list[tuple[float, float]] = []

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take more samples, and return the rows of the windows that they complete."""
        if self._finished:
            raise InputError("this stream is finished: make a new Tracker for further samples")
        samples = as_samples(chunk)
        if self._stages is None and len(samples):
            plan = self._plan(is_complex=samples.dtype.kind == "c")
            gaps, seconds = self.gaps, plan.seconds
            framer = Framer(plan, on_hole=lambda a, b: gaps.append((seconds(a), seconds(b))))
            self._stages = framer, Linker(plan)
        rows = []
        if self._stages:
            for start in range(0, len(samples), _BLOCK):
                rows += self._link(self._stages[0].push(samples[start : start + _BLOCK]))
        return self._table(rows)

    def finish(self) -> np.ndarray:
        """End the stream, and return the rows that the filters still held back."""
        self._finished = True
        return self._table(self._link(self._stages[0].finish()) if self._stages else [])

    def _plan(self, is_complex: bool) -> Plan:
        options = self._options
        return Plan(Stream(options.stream, self._rate, options.start, is_complex), options)

    def _link(self, work: list[Piece]) -> list[np.ndarray]:
        assert self._stages is not None
        return [
            self._stages[1].push(solve(batch)).rows for batch in work if isinstance(batch, Batch)
        ]

    def _table(self, rows: list[np.ndarray]) -> np.ndarray:
        joined = np.concatenate(rows) if rows else np.empty(0, TRACK)
        return with_stream(self._options.stream, joined)


class StreamOptions(Analysis):
    """The options of `Tracker` and `analyze`."""

    stream: str
    start: float

    @classmethod
    def of(cls, options: dict[str, Any], unknown: dict[str, Any]) -> Self:
        """Check a function's keyword arguments, and refuse those that it has no name for."""
        checked = cls.checked(options | unknown | {"start": in_unit(options["start"], "s")})
        if unknown:  # and yet a setting
            raise SettingsError(f"`{min(unknown)}` gives no plain rows: use `track`")
        return checked
