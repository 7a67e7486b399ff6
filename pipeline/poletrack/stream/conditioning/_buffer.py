"""A buffer for the recent part of an endless sequence."""

import numpy as np

from poletrack.core import Resumable


class Buffer(Resumable):
    """A buffer that holds the samples `start` to `stop` (exclusive) of an endless sequence.

    Samples are addressed by their index in the whole sequence.
    """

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
        """Add samples at the end. Views that `read` has returned earlier stay valid."""
        if self.stop + len(samples) > self._origin + len(self._store):
            kept = self._kept
            self._store = np.empty(len(kept) * 3 // 2 + len(samples), kept.dtype)
            self._store[: len(kept)] = kept
            self._origin = self.start
        place = self.stop - self._origin
        self._store[place : place + len(samples)] = samples
        self.stop += len(samples)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a view of the samples `start` to `stop`, clipped to the range still held."""
        start, stop = max(start, self.start), min(max(stop, self.start), self.stop)
        return self._store[start - self._origin : stop - self._origin]

    def forget(self, before: int) -> None:
        if before > self.start:
            self.start = before if before < self.stop else self.stop
