"""A buffer for the recent part of an endless sequence."""

import numpy as np

from poletrack.core import Resumable


class Buffer(Resumable):
    """Samples `start` to `stop` of a sequence, addressed by their index in the whole."""

    _STATE = ("start", "stop", "_kept")

    def __init__(self, is_complex: bool, start: int = 0) -> None:
        self.start = self.stop = self._origin = start
        self._store = np.empty(0, np.complex128 if is_complex else np.float64)

    @property
    def _kept(self) -> np.ndarray:
        return self.read(self.start, self.stop)

    @_kept.setter
    def _kept(self, samples: np.ndarray) -> None:
        self._store, self._origin = samples, self.start

    def append(self, samples: np.ndarray) -> None:
        """Add samples. Slices that were read before stay valid."""
        if self.stop + len(samples) > self._origin + len(self._store):
            kept = self._kept
            self._store = np.empty(len(kept) * 3 // 2 + len(samples), kept.dtype)
            self._store[: len(kept)] = kept
            self._origin = self.start
        place = self.stop - self._origin
        self._store[place : place + len(samples)] = samples
        self.stop += len(samples)

    def read(self, start: int, stop: int) -> np.ndarray:
        """A view of those of the samples that the buffer still has."""
        start, stop = max(start, self.start), min(max(stop, self.start), self.stop)
        return self._store[start - self._origin : stop - self._origin]

    def forget(self, before: int) -> None:
        if before > self.start:
            self.start = before if before < self.stop else self.stop
