"""Whether a sensor is alive: its samples keep coming, and keep changing."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from poletrack.stream._plan import Plan

NO_SAMPLES, FLAT = "no_samples", "flat"

_WINDOWS, _LEAST, _MOST = 8, 5.0, 120.0
"""A silence lasts so many window lengths, within those seconds, and at least one window."""


class Silence(NamedTuple):
    """It began at the sample `start`. At the sample `at` it became certain, or was over."""

    change: str
    start: int
    at: int
    is_over: bool = False


class Liveness:
    """Find a stream's silences from the sample `position` on, whatever the size of the chunks."""

    def __init__(self, plan: Plan, position: int = 0, ongoing: Collection[str] = ()) -> None:
        rate = plan.stream.rate
        usual = min(max(_WINDOWS * plan.window, _LEAST * rate), _MOST * rate)
        self._patience = round(min(max(usual, plan.window), 2**60))
        self._ongoing = {change for change in ongoing if change in (NO_SAMPLES, FLAT)}
        self._last = position - 1  # the latest sample that was present
        self._value: np.ndarray | None = None
        self._flat_from, self._flat_count = position, 0

    def push(self, samples: np.ndarray, index: int) -> list[Silence]:
        """Take the samples from `index` on. A joint stream is alive while any channel is."""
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

    def stall(self) -> list[Silence]:
        """Note that the next sample is overdue."""
        return self._begin(NO_SAMPLES, self._last + 1, self._last + 1)

    def _absences(self, indices: np.ndarray, stop: int) -> list[Silence]:
        found, edges = [], np.concatenate(([self._last], indices, [stop]))
        long = np.flatnonzero(np.diff(edges) > self._patience).tolist()
        for k in sorted({0, *long}):
            start = int(edges[k]) + 1
            found += self._begin(NO_SAMPLES, start, start + self._patience) if k in long else []
            found += self._end(NO_SAMPLES, start, int(indices[k])) if k < len(indices) else []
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
        self._ongoing.add(change)
        return [Silence(change, start, at)] * is_news

    def _end(self, change: str, start: int, at: int) -> list[Silence]:
        is_news = change in self._ongoing
        self._ongoing.discard(change)
        return [Silence(change, start, at, is_over=True)] * is_news
