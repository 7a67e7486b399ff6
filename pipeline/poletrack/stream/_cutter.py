"""The ingest side of a stream: find its gaps, filter it, learn its noise and cut its windows."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike

from poletrack._errors import InputError
from poletrack._samples import as_samples
from poletrack.modes import WHITE
from poletrack.stream._background import LEAST_PAST, MEMORY, learn_background
from poletrack.stream._filters import BandFilter, WhiteningFilter
from poletrack.stream._plan import Plan
from poletrack.stream._tape import Tape
from poletrack.stream._work import Batch, Gap

_NO_GAIN = np.empty(0)


class Cutter:
    """Turn chunks of samples into batches of windows and gaps, whatever the size of the chunks.

    `position` is the index of the next sample expected.
    """

    def __init__(self, plan: Plan, position: int = 0) -> None:
        self.plan, self.position = plan, position
        self._band = BandFilter(plan) if plan.decimation > 1 else None
        self._whitening = WhiteningFilter(plan) if plan.analysis.whiten else None
        self._tape = Tape(plan.is_complex)  # the filtered runs, end to end
        self._background = WHITE
        self._relearn_at = LEAST_PAST * plan.length
        self._gap: tuple[int, str] | None = None  # the start and cause of a gap that is still open
        rate = plan.stream.rate / plan.decimation
        whole = (-0.5 if plan.is_complex else 0.0, 0.5)
        band = plan.analysis.band
        self._edges = (float(band[0] / rate), float(band[1] / rate)) if band else whole
        self._begin_run()

    def push(self, samples: ArrayLike, index: int | None = None) -> list[Batch | Gap]:
        """Take samples that begin at `index`. A jump in the index, NaN and infinity are gaps."""
        samples = as_samples(samples)
        if samples.dtype.kind == "c" and not self.plan.stream.is_complex and len(samples):
            raise InputError(
                "complex samples came in a stream that began as real: make every chunk complex"
            )
        if index is not None and index < self.position:
            raise InputError(f"sample {index} came again: the next one is {self.position}")
        found: list[Batch | Gap] = []
        if index is not None and index > self.position:
            found += self._miss(index - self.position, "missing samples")
        finite = np.isfinite(samples)
        changes = [] if finite.all() else (np.flatnonzero(np.diff(finite)) + 1).tolist()
        for start, stop in pairwise([0, *changes, len(samples)] if len(samples) else []):
            if finite[start]:
                found += self._close_gap()
                found += self._take(samples[start:stop])
            else:
                found += self._miss(stop - start, "samples are not finite")
        return found

    def finish(self) -> list[Batch | Gap]:
        """End the stream. Samples after the last whole window make no window."""
        return [*self._end_run(), *self._close_gap()]

    def _miss(self, count: int, reason: str) -> list[Batch]:
        batches = self._end_run()
        self._gap = self._gap or (self.position, reason)
        self.position += count
        return batches

    def _close_gap(self) -> list[Gap]:
        if self._gap is None:
            return []
        (start, reason), self._gap = self._gap, None
        self._begin_run()
        return [Gap(start, self.position, reason)]

    def _begin_run(self) -> None:
        index = self.position
        for stage in (self._band, self._whitening):
            index = stage.begin_run(index) if stage else index
        self._offset = self._tape.stop - index  # from a decimated index to its place on the tape
        self._next = self._first_window_from(index)

    def _end_run(self) -> list[Batch]:
        return self._cut(self._whitening.end_run()) if self._whitening and not self._gap else []

    def _take(self, samples: np.ndarray) -> list[Batch]:
        self.position += len(samples)
        if self.plan.stream.is_complex:
            samples = samples.astype(np.complex128, copy=False)
        for stage in (self._band, self._whitening):
            samples = stage.push(samples) if stage else samples
        return self._cut(samples)

    def _cut(self, filtered: np.ndarray) -> list[Batch]:
        plan, tape = self.plan, self._tape
        tape.append(filtered)
        batches = []
        while (end := plan.first_sample(self._next) + plan.length + self._offset) <= tape.stop:
            if end >= self._relearn_at:
                self._relearn(end)
            # A batch shares one background and one gain, so it ends where either changes.
            beyond = min(tape.stop + 1, self._relearn_at) - plan.length - self._offset
            gain = _NO_GAIN
            if self._whitening:
                half = plan.length // 2
                gain, change = self._whitening.gain_at(plan.first_sample(self._next) + half)
                beyond = int(min(beyond, change - half))
            batches.append(self._batch(self._first_window_from(beyond), gain))
        tape.forget(end - MEMORY * plan.length)
        return batches

    def _relearn(self, end: int) -> None:
        """Learn from the samples up to `end`: often at first, and then twice in each `MEMORY`."""
        plan = self.plan
        past = self._tape.read(end - MEMORY * plan.length, end)
        self._background = learn_background(past, plan.length, shifted=plan.shift != 0)
        self._relearn_at = end + min(len(past), MEMORY * plan.length // 2)

    def _batch(self, stop: int, gain: np.ndarray) -> Batch:
        plan, first, self._next = self.plan, self._next, stop
        begin = plan.first_sample(first)
        span = self._tape.read(begin + self._offset, self._tape.stop)
        step, uneven = divmod(plan.hop, plan.decimation)
        if uneven or stop - first == 1:
            starts = (plan.first_sample(k) - begin for k in range(first, stop))
            windows = np.array([span[start : start + plan.length] for start in starts])
        else:  # overlapping windows share their memory
            span = span[: (stop - first - 1) * step + plan.length].copy()
            strides = (step * span.itemsize, span.itemsize)
            windows = as_strided(span, (stop - first, plan.length), strides)
        return Batch(
            first=first,
            samples=windows,
            overlapping=int(2 * plan.hop <= plan.window + 1),
            false_alarm=plan.analysis.false_alarm,
            low=self._edges[0],
            high=self._edges[1],
            **self._background._asdict(),
            gain=gain,
        )

    def _first_window_from(self, index: int) -> int:
        """The first window that begins at or after a decimated sample."""
        return max((index - 1) * self.plan.decimation // self.plan.hop + 1, 0)
