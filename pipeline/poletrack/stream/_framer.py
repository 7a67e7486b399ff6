"""Find the gaps in one channel's samples, filter them, learn their noise and cut them into windows.

A *hole* is a short stretch of missing samples, which is filled by interpolation. A *gap* is a
stretch that is not filled, and no window spans it. A *run* is the samples between two gaps.
"""

import sys
from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike

from poletrack.core import InputError, Resumable, as_samples, stretches
from poletrack.core.settings import Plan
from poletrack.estimate import Batch, method_of
from poletrack.estimate.bursts import BurstSearch
from poletrack.estimate.search import WHITE
from poletrack.stream._pieces import UNSEARCHED, Gap, Holes, OnHole, Piece
from poletrack.stream.conditioning import (
    LEAST_PAST,
    MEMORY,
    BandFilter,
    Buffer,
    Filler,
    Silencer,
    Steadiness,
    WhiteningFilter,
    are_finite,
    learn_background,
)

_NO_GAIN = np.empty(0)
_REPORT_SPAN = 32
"""The maximum span of one report of filled holes, in window lengths. It ensures that holes are
reported even if more keep coming.
"""


class Framer(Resumable):
    """Turn chunks of samples into batches of windows, and into reports of gaps and holes.

    The windows do not depend on how the samples are divided into chunks. `position` is the index of
    the next sample expected.
    """

    _STATE = (
        "position",
        "_silencer",
        "_filler",
        "_index",
        "_holes",
        "_report",
        "_band",
        "_whitening",
        "_buffer",
        "_background",
        "_relearn_at",
        "_gap",
        "_search",
        "_run_start",
        "_is_searching",
        "_offset",
        "_next",
        "_steadiness",
    )
    _ADDED = ("_steadiness",)

    def __init__(self, plan: Plan, position: int = 0, on_hole: OnHole = None) -> None:
        self.plan, self.position = plan, position
        self._on_hole = on_hole or (lambda start, stop: None)
        self._silencer = Silencer(plan.window) if plan.analysis.whiten else None
        self._filler = Filler(plan, position)
        self._index = position  # the index of the next sample that the filler will return
        self._holes = np.empty((0, 2), np.int64)  # filled holes that a future window may contain
        self._report: Holes | None = None
        self._band = None
        if plan.decimation > 1:
            self._band = BandFilter(plan.decimation, plan.shift, plan.stream.is_complex)
        self._whitening = WhiteningFilter(plan) if plan.analysis.whiten else None
        self._buffer = Buffer(plan.is_complex)  # the filtered samples, with the gaps left out
        self._background, self._steadiness = WHITE, Steadiness()
        # With `ambient` or the "pade" method, each window estimates its own noise background.
        learns = not plan.analysis.ambient and plan.analysis.method == "search"
        self._relearn_at = LEAST_PAST * plan.length if learns else sys.maxsize
        self._memory = (MEMORY if learns else 1) * plan.length
        self._gap: tuple[int, str] | None = None  # the start and reason of a gap that has not ended
        rate = plan.stream.rate / plan.decimation
        whole = (-0.5 if plan.is_complex else 0.0, 0.5)
        band = plan.analysis.band
        self._edges = (float(band[0] / rate), float(band[1] / rate)) if band else whole
        analysis, is_overlapping = plan.analysis, 2 * plan.hop <= plan.window + 1
        self._premises = (
            int(analysis.ambient),
            int(is_overlapping),
            analysis.false_alarm,
            *self._edges,
        )
        self._method, self._search = (*method_of(analysis), int(plan.seeks_faint)), None
        if self._whitening and plan.ranking:
            edges, least = (self._edges[0] * rate, self._edges[1] * rate), plan.ranking.floor
            self._search = BurstSearch(
                edges, rate, plan.length, plan.stream.start, least, self._whitening.whitening_at
            )
        self._begin_run()

    @property
    def settled(self) -> int:
        """The index of the earliest window that `push` or `finish` may still return."""
        return max(self._next, self._index // self.plan.hop) if self._gap else self._next

    def push(
        self, samples: ArrayLike, index: int | None = None, *, fill: bool = True
    ) -> list[Piece]:
        """Take a chunk of samples, and return the windows, gaps and reports that it completes.

        `index` is the index of the chunk's first sample, and by default follows the previous chunk.
        Skipped indices, NaN and infinity count as missing samples. If `fill` is false, skipped
        indices make a gap however few they are, and are never interpolated.
        """
        samples = as_samples(samples)
        if samples.dtype.kind == "c" and not self.plan.stream.is_complex and len(samples):
            raise InputError(
                "complex samples came in a stream that began as real: make every chunk complex"
            )
        if index is not None and index < self.position:
            raise InputError(
                f"sample {index} came again, or out of order: give this chunk an index of "
                f"{self.position} or more, so that it follows the earlier chunks"
            )
        found: list[Piece] = []
        jump = 0 if index is None else index - self.position
        self.position += jump + len(samples)
        if jump > (self._filler.longest if fill else 0):
            found += self._flush()
            found += self._miss(jump, "missing samples")
            self._filler.restart(self._index)
        elif jump:
            samples = np.concatenate((np.full(jump, np.nan), samples))
        if not len(samples):
            return found
        if self._silencer:
            samples = self._silencer.push(samples)
        return found + self._split(self._filler.push(samples))

    def finish(self) -> list[Piece]:
        """End the stream, and return the windows, gaps and reports that were still held back.

        A final partial window is dropped.
        """
        return [*self._flush(), *self._end_run(), *self._close_gap(), *self._take_report()]

    def _flush(self) -> list[Piece]:
        found = self._split(self._filler.push(self._silencer.flush())) if self._silencer else []
        return found + self._split(self._filler.flush())

    def _split(self, samples: np.ndarray) -> list[Piece]:
        """Split the hole filler's output at the remaining gaps, and process each part."""
        if not (self._filler.filled or self._gap or self._report) and are_finite(samples):
            return self._take(samples) if len(samples) else []
        filled, self._filler.filled = deque(self._filler.filled), []
        first = self._index
        found: list[Piece] = []
        finite = np.isfinite(samples)
        edges = [] if finite.all() else (np.flatnonzero(np.diff(finite)) + 1).tolist()
        if filled:
            self._holes = np.concatenate((self._holes, filled))
        for start, stop in pairwise([0, *edges, len(samples)] if len(samples) else []):
            if not finite[start]:
                found += self._miss(stop - start, "samples are not finite")
                continue
            found += self._close_gap()
            while filled and filled[0][0] < first + stop:
                hole = filled.popleft()
                if self._ends_report(*hole):
                    found += self._take(samples[self._index - first : hole[0] - first])
                    found += self._take_report()
                self._note_hole(*hole)
            found += self._take(samples[self._index - first : stop])
        if self._ends_report(self._index, 0):
            found += self._take_report()
        return found

    def _ends_report(self, start: int, stop: int) -> bool:
        """Say whether the hole `start` to `stop` must begin a new report of filled holes.

        Nearby holes share one report. This hole cannot join the pending report if it comes too long
        after that report's last hole, or would make the report span too many windows.
        """
        plan, report = self.plan, self._report
        return report is not None and (
            start > report.stop + plan.window + plan.lead
            or stop > report.start + _REPORT_SPAN * plan.window
        )

    def _note_hole(self, start: int, stop: int) -> None:
        self._on_hole(start, stop)
        report = self._report or Holes(start, stop, 0, 0)
        self._report = replace(report, stop=stop, samples=report.samples + stop - start)

    def _take_report(self) -> list[Holes]:
        report, self._report = self._report, None
        return [report] if report else []

    def _miss(self, count: int, reason: str) -> list[Piece]:
        found: list[Piece] = [*self._end_run(), *self._take_report()]
        self._gap = self._gap or (self._index, reason)
        self._index += count
        return found

    def _close_gap(self) -> list[Gap]:
        if self._gap is None:
            return []
        (start, reason), self._gap = self._gap, None
        self._begin_run()
        self._on_hole(start, self._index)
        return [Gap(start, self._index, reason)]

    def _begin_run(self) -> None:
        self._run_start, self._is_searching = self._index, False
        index = self._band.begin_run(self._index) if self._band else self._index
        if self._search:
            self._search.begin_run(index)
        index = self._whitening.begin_run(index) if self._whitening else index
        self._offset = self._buffer.stop - index  # converts a decimated index to a buffer index
        self._next = self._first_window_from(index)

    def _end_run(self) -> list[Piece]:
        if not self._whitening or self._gap:
            return []
        found = self._use(self._whitening.end_run())
        if self._search and self._is_searching:
            found += self._search.push(self._whitening.tail()) + self._search.end_run()
        elif self._search and self._index > self._run_start:
            found.append(Gap(self._run_start, self._index, UNSEARCHED))
        return found

    def _take(self, samples: np.ndarray) -> list[Piece]:
        self._index += len(samples)
        if self.plan.stream.is_complex:
            samples = samples.astype(np.complex128, copy=False)
        samples = self._band.push(samples) if self._band else samples
        return self._use(self._whitening.push(samples)) if self._whitening else self._cut(samples)

    def _use(self, filtered: np.ndarray) -> list[Piece]:
        """Search whitened samples for bursts if that search is on, and cut them into windows."""
        triggers = []
        if self._search and self._whitening and self._whitening.head is not None:
            head = [] if self._is_searching else [self._whitening.head]
            triggers, self._is_searching = (
                self._search.push(np.concatenate([*head, filtered])),
                True,
            )
        return [*triggers, *self._cut(filtered)]

    def _cut(self, filtered: np.ndarray) -> list[Piece]:
        plan, buffer = self.plan, self._buffer
        buffer.append(filtered)
        batches: list[Piece] = []
        while (end := plan.first_sample(self._next) + plan.length + self._offset) <= buffer.stop:
            if end >= self._relearn_at:
                self._relearn(end)
            # All the windows of a batch share one noise background and one whitening gain, so the
            # batch ends where either changes.
            beyond = min(buffer.stop + 1, self._relearn_at) - plan.length - self._offset
            gain = _NO_GAIN
            if self._whitening:
                half = plan.length // 2
                gain, change = self._whitening.gain_at(plan.first_sample(self._next) + half)
                beyond = int(min(beyond, change - half))
            batches += self._whole_enough(self._batch(self._first_window_from(beyond), gain))
        buffer.forget(end - self._memory)
        return batches

    def _whole_enough(self, batch: Batch) -> list[Batch]:
        """Drop the windows of `batch` that lack too many samples, and return the remaining parts.

        A window is dropped if more than the fraction `max_missing` of its samples was interpolated.
        """
        plan = self.plan
        if len(holes := self._holes):
            self._holes = holes = holes[holes[:, 1] > batch.first * plan.hop]
        if not len(holes):
            return [batch]
        starts = (batch.first + np.arange(len(batch))) * plan.hop
        before = np.cumsum(np.diff(holes), dtype=float).repeat(2)[:-1]
        lacking = np.diff(
            np.interp((starts, starts + plan.window), holes.ravel(), [0, *before]), axis=0
        )[0]
        is_kept = lacking < plan.analysis.max_missing * plan.window + 1e-6
        if lost := len(batch) - int(is_kept.sum()):
            report = self._report or Holes(int(holes[-1, 0]), int(holes[-1, 1]), 0, 0)
            self._report = replace(report, windows=report.windows + lost)
        return [batch[start:stop] for start, stop in stretches(is_kept).tolist()]

    def _relearn(self, end: int) -> None:
        """Learn the noise background from the samples before `end`, and schedule the next update.

        The interval between updates starts at `LEAST_PAST` window lengths, and doubles until it is
        half of `MEMORY`. It stays at `LEAST_PAST` while there is no usable background.
        """
        plan = self.plan
        past = self._buffer.read(end - MEMORY * plan.length, end)
        has_none = len(self._background.colour) == 1
        if has_none or not self._steadiness.may_skip(past, plan.length):
            self._background = learn_background(past, plan.length, shifted=plan.shift != 0)
        wait = min(len(past), MEMORY * plan.length // 2)
        self._relearn_at = end + (LEAST_PAST * plan.length if self._background is WHITE else wait)

    def _batch(self, stop: int, gain: np.ndarray) -> Batch:
        plan, first, self._next = self.plan, self._next, stop
        begin = plan.first_sample(first)
        span = self._buffer.read(begin + self._offset, self._buffer.stop)
        step, uneven = divmod(plan.hop, plan.decimation)
        if stop - first == 1:
            windows = span[None, : plan.length].copy()
        elif uneven:
            starts = (plan.first_sample(k) - begin for k in range(first, stop))
            windows = np.array([span[start : start + plan.length] for start in starts])
        else:  # overlapping windows share their memory
            span = span[: (stop - first - 1) * step + plan.length].copy()
            strides = (step * span.itemsize, span.itemsize)
            windows = as_strided(span, (stop - first, plan.length), strides)
        return Batch(first, windows, *self._premises, *self._background, gain, *self._method)

    def _first_window_from(self, index: int) -> int:
        """Return the number of the first window that starts at or after the decimated `index`."""
        return max((index - 1) * self.plan.decimation // self.plan.hop + 1, 0)
