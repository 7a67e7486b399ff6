"""Whether a sensor is alive: its samples keep coming, and keep changing."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poletrack.core import Resumable, as_samples
from poletrack.core.settings import Plan
from poletrack.stream.conditioning._holes import are_finite

NO_SAMPLES, FLAT = "no_samples", "flat"

_WINDOWS, _LEAST, _MOST = 8, 5.0, 120.0
"""A silence lasts so many window lengths, within those seconds, and at least one window."""


class Silence(NamedTuple):
    """It began at the sample `start`. At the sample `at` it became certain, or was over."""

    change: str
    start: int
    at: int
    is_over: bool = False


class Liveness(Resumable):
    """Find a stream's silences from the sample `position` on, whatever the size of the chunks."""

    _STATE = ("_ongoing", "_last", "_value", "_flat_from", "_flat_count")

    def __init__(self, plan: Plan, position: int = 0) -> None:
        rate = plan.stream.rate
        usual = min(max(_WINDOWS * plan.window, _LEAST * rate), _MOST * rate)
        self._patience = round(min(max(usual, plan.window), 2**60))
        self._ongoing: dict[str, int] = {}  # the sample at which each began
        self._last = position - 1  # the latest sample that was present
        self._value: np.ndarray | None = None
        self._flat_from, self._flat_count = position, 0

    def push(self, samples: np.ndarray, index: int) -> list[Silence]:
        """Take the samples from `index` on. A joint stream is alive while any channel is."""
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
        """Take the silences that stand after a restart, with the samples at which they began."""
        self._ongoing |= {change: ongoing[change] for change in ongoing.keys() & {NO_SAMPLES, FLAT}}

    def stall(self) -> list[Silence]:
        """Note that the next sample is overdue."""
        return self._begin(NO_SAMPLES, self._last + 1, self._last + 1)

    def _is_plainly_alive(self, samples: np.ndarray, index: int) -> bool:
        """Whether a chunk is whole, ends in a change, and is too short to complete a silence."""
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
        if at < self._ongoing.get(change, math.inf):  # Samples that come again end no later one.
            return []
        del self._ongoing[change]
        return [Silence(change, start, at, is_over=True)]
