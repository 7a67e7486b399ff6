"""The three stages in one process: `Tracker` for chunks, and `analyze` for a recording."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack._errors import InputError, SettingsError
from poletrack._samples import as_rate, as_samples
from poletrack._settings import AUTO, Analysis
from poletrack._tables import TRACK, with_stream
from poletrack.stream._auto import choose_window
from poletrack.stream._cutter import Cutter, Piece
from poletrack.stream._linker import Linker
from poletrack.stream._plan import Plan, Stream
from poletrack.stream._solve import solve
from poletrack.stream._work import Batch

_BLOCK = 65_536
"""Samples cut at a time, which bounds the memory that a long chunk takes."""


class Tracker:
    """Follow the oscillations in one stream, chunk by chunk.

    The options are those of `analyze`, and so are the rows, whatever the size of the chunks. The
    first chunk decides whether the stream is real or complex.

    Attributes
    ----------
    gaps
        The start and end, in seconds, of each stretch of NaN or infinity so far.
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
        max_missing: float = 0.1,
        stream: str = "samples",
        start: float = 0.0,
        **unknown: Any,
    ) -> None:
        self._options = _Options.checked(
            {"window": window, "hop": hop, "band": band, "whiten": whiten}
            | {"false_alarm": false_alarm, "max_modes": max_modes, "max_missing": max_missing}
            | {"stream": stream, "start": start, **unknown}
        )
        if unknown:  # and yet a setting
            raise SettingsError(f"{min(unknown)} is for events: use `poletrack analyze --events`")
        self._rate = as_rate(rate)
        self._plan(is_complex=True)  # refuses now what would not fit either kind of stream
        self._stages: tuple[Cutter, Linker] | None = None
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
            cutter = Cutter(plan, on_hole=lambda a, b: gaps.append((seconds(a), seconds(b))))
            self._stages = cutter, Linker(plan)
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
        return [self._stages[1].push(solve(batch)) for batch in work if isinstance(batch, Batch)]

    def _table(self, rows: list[np.ndarray]) -> np.ndarray:
        joined = np.concatenate(rows) if rows else np.empty(0, TRACK)
        return with_stream(self._options.stream, joined)


class _Options(Analysis):
    stream: str
    start: float


def analyze(
    samples: ArrayLike,
    rate: float,
    *,
    window: int | str | None = None,
    hop: int | str | None = None,
    band: tuple[float, float] | None = None,
    whiten: bool = False,
    false_alarm: float = 0.01,
    max_modes: int | None = None,
    max_missing: float = 0.1,
    stream: str = "samples",
    start: float = 0.0,
    **unknown: Any,
) -> np.ndarray:
    """Follow the oscillations in a recording.

    Parameters
    ----------
    samples
        One channel, real or complex. NaN and infinity are missing samples.
    rate
        Samples a second.
    window, hop
        A window's length, and the step to the next: a count of samples, or a duration such as
        ``"20ms"``. By default 256 samples (more under a narrow band), and half a window.
        ``window="auto"`` chooses both from the samples.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz, and decimate to suit.
    whiten
        Flatten the stream by its own running spectrum, steady lines included: for bursts.
    false_alarm
        The chance that a window of pure noise yields any mode.
    max_modes
        Report only so many modes a window, those of the highest `snr_db`.
    max_missing
        The share of a window that may be missing, in short holes. With 0, no window spans one.
    stream, start
        The name for the ``stream`` column, and the time of the first sample in seconds.

    Returns
    -------
    A structured array with a row for each mode of each window, by time and then by frequency. It
    is empty if the recording is shorter than a window.
    """
    options: dict[str, Any] = {"window": window, "hop": hop, "band": band, "whiten": whiten}
    options |= {"false_alarm": false_alarm, "max_modes": max_modes, "max_missing": max_missing}
    if (analysis := Analysis.checked(options)).window == AUTO:
        samples = as_samples(samples)
        choice = choose_window([samples], as_rate(rate), analysis.band)
        options |= {"window": choice.window, "hop": hop or choice.hop}
    tracker = Tracker(rate, **options, stream=stream, start=start, **unknown)
    return np.concatenate((tracker.push(samples), tracker.finish()))
