"""Detect a silent sensor, whose samples have stopped arriving or have stopped changing."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poletrack.core import Resumable, as_samples
from poletrack.core.settings import Plan
from poletrack.stream.conditioning._holes import are_finite

NO_SAMPLES, FLAT = "no_samples", "flat"
"""The two kinds of silence: samples are missing, or they all have the same value."""

_WINDOWS, _LEAST, _MOST = 8, 5.0, 120.0
"""The time for which samples must be missing or constant before a silence is reported. It is
`_WINDOWS` window lengths, clipped to between `_LEAST` and `_MOST` seconds, but never less than one
window. The minimum keeps a brief dropout from raising an alarm when windows are short, and the
maximum keeps the alarm prompt when they are long.
"""


class Silence(NamedTuple):
    """A report that a stream has fallen silent or, if `is_over` is true, that it has resumed.

    `change` is the kind of silence, and `start` is the sample index at which it began. `at` is the
    sample index at which the silence was confirmed, or at which it ended.
    """

    change: str
    start: int
    at: int
    is_over: bool = False


class Liveness(Resumable):
    """Find the stretches in which a stream's samples are missing or constant for too long.

    The stream starts at the sample index `position`. The result does not depend on how the samples
    are divided into chunks.
    """

    _STATE = ("_ongoing", "_last", "_value", "_flat_from", "_flat_count")

    def __init__(self, plan: Plan, position: int = 0) -> None:
        rate = plan.stream.rate
        usual = min(max(_WINDOWS * plan.window, _LEAST * rate), _MOST * rate)
        self._patience = round(min(max(usual, plan.window), 2**60))
        self._ongoing: dict[str, int] = {}  # the start index of each kind of ongoing silence
        self._last = position - 1  # the index of the latest sample that was not missing
        self._value: np.ndarray | None = None
        self._flat_from, self._flat_count = position, 0

    def push(self, samples: np.ndarray, index: int) -> list[Silence]:
        """Take a chunk that starts at `index`, and return the silences that it confirms or ends.

        A joint stream is silent only if all its channels are silent.
        """
        if self._is_plainly_alive(samples, index):
            self._last = self._flat_from = index + len(samples) - 1
            self._value, self._flat_count = samples[-1:, None].copy(), 1
            return []
        rows = samples.reshape(len(samples), -1) if len(samples) else np.empty((0, 1))
        is_finite = np.isfinite(rows)
        if is_finite.all():
            indices, values = np.arange(index, index + len(rows)), rows
        else:
            is_present = is_finite.any(axis=1)
            indices = np.flatnonzero(is_present) + index
            values = np.where(is_finite, rows, 0)[is_present]
        found = self._absences(indices, index + len(rows))
        found += self._flats(indices, values) if len(indices) else []
        return sorted(found, key=lambda silence: silence.at)

    def recall(self, ongoing: Mapping[str, int]) -> None:
        """Restore the silences that were ongoing before a restart.

        `ongoing` maps each kind of silence to the sample index at which it began.
        """
        self._ongoing |= {change: ongoing[change] for change in ongoing.keys() & {NO_SAMPLES, FLAT}}

    def stall(self) -> list[Silence]:
        """Record that the next sample is overdue, and return the silence if it is a new one."""
        return self._begin(NO_SAMPLES, self._last + 1, self._last + 1)

    def _is_plainly_alive(self, samples: np.ndarray, index: int) -> bool:
        """Say whether a chunk can skip the check for a silent sensor (missing or constant samples).

        It can if no silence is ongoing, no sample is missing, the last two samples differ, and the
        chunk is too short to complete a silence.
        """
        return (
            not self._ongoing
            and index == self._last + 1
            and samples.ndim == 1
            and 1 < len(samples) < self._patience - self._flat_count
            and samples[-1] != samples[-2]
            and are_finite(as_samples(samples))
        )

    def _absences(self, indices: np.ndarray, stop: int) -> list[Silence]:
        found, edges = [], np.concatenate(([self._last], indices, [stop]))
        long = np.flatnonzero(np.diff(edges) > self._patience).tolist()
        for k in sorted({0, *long}):
            start = int(edges[k]) + 1
            found += self._begin(NO_SAMPLES, start, start + self._patience) if k in long else []
            first = max(k, int(indices.searchsorted(self._ongoing.get(NO_SAMPLES, start))))
            if first < len(indices):
                found += self._end(NO_SAMPLES, start, int(indices[first]))
        self._last = int(edges[-2])
        return found

    def _flats(self, indices: np.ndarray, values: np.ndarray) -> list[Silence]:
        before = values[:1] if self._value is None else self._value
        changes = np.flatnonzero((values != np.concatenate((before, values[:-1]))).any(axis=1))
        edges = np.concatenate(([-self._flat_count], changes, [len(values)]))
        found, long = [], np.flatnonzero(np.diff(edges) >= self._patience).tolist()
        for k in sorted({0, *long}):
            start = int(indices[edges[k]]) if k else self._flat_from
            if k in long and (certain := edges[k] + self._patience - 1) >= 0:
                found += self._begin(FLAT, start, int(indices[certain]))
            found += self._end(FLAT, start, int(indices[changes[k]])) if k < len(changes) else []
        self._flat_from = int(indices[changes[-1]]) if len(changes) else self._flat_from
        self._value, self._flat_count = values[-1:].copy(), len(values) - int(edges[-2])
        return found

    def _begin(self, change: str, start: int, at: int) -> list[Silence]:
        is_news = change not in self._ongoing
        self._ongoing.setdefault(change, start)
        return [Silence(change, start, at)] * is_news

    def _end(self, change: str, start: int, at: int) -> list[Silence]:
        # Samples that are sent again cannot end a silence that began after them.
        if at < self._ongoing.get(change, math.inf):
            return []
        del self._ongoing[change]
        return [Silence(change, start, at, is_over=True)]
