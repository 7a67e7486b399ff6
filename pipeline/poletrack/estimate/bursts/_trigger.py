"""What one stream knows of a possible burst: enough to compare it, fit it and draw it."""

from typing import NamedTuple

import numpy as np

from poletrack.core import portable

PEAK = np.dtype([("time", "<f8"), ("energy", "<f4"), ("pole", "<f4", 2)])
"""A template's best time within one window length. The pole is its frequency and damping."""


@portable
class Trigger(NamedTuple):
    peaks: np.ndarray
    """Of the type `PEAK`, the loudest first."""
    searched: float
    """The seconds that were searched since the stream's previous trigger."""
    start: float
    span: float
    """The times of the whitened samples round it."""
    first_bin: int
    spectrum: np.ndarray
    """Their transform in the band, in which noise has a variance of 1."""
    gain: np.ndarray
    """That of the whitening, at even steps across the band."""
    cover: np.ndarray = np.empty(0, PEAK)
    """If it was found once a glitch had been taken out: the peaks that were seen with that in."""

    @property
    def time(self) -> float:
        return float(self.peaks["time"][0])

    @property
    def energy(self) -> float:
        return float(self.peaks["energy"][0])

    @property
    def frequencies(self) -> np.ndarray:
        return (self.first_bin + np.arange(len(self.spectrum))) / self.span

    @property
    def size(self) -> int:
        """In bytes."""
        return self.peaks.nbytes + self.spectrum.nbytes + self.gain.nbytes + self.cover.nbytes
