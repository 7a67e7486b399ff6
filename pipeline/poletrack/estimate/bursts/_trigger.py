"""The `Trigger`: a candidate burst in one stream, with the data to compare, fit and plot it."""

from typing import NamedTuple

import numpy as np

from poletrack.core import portable

PEAK = np.dtype([("time", "<f8"), ("energy", "<f4"), ("pole", "<f4", 2)])
"""The dtype of a template's best match within one window length: its time, its squared SNR
(`energy`), and the template's frequency and damping (`pole`)."""


@portable
class Trigger(NamedTuple):
    """A candidate burst in one stream: the templates that match, and the whitened data near it."""

    peaks: np.ndarray
    """The matching templates, as `PEAK` rows, from the loudest to the weakest."""
    searched: float
    """The seconds that were searched since the stream's previous trigger."""
    start: float
    """The time at which the stored stretch of whitened samples starts, in seconds."""
    span: float
    """The duration of the stored stretch of whitened samples, in seconds."""
    first_bin: int
    spectrum: np.ndarray
    """The FFT of the stored stretch within the band, from the bin `first_bin` on. Noise has a
    variance of 1 in each bin."""
    gain: np.ndarray
    """The gain of the whitening filter, at evenly spaced frequencies across the band."""
    cover: np.ndarray = np.empty(0, PEAK)
    """For a trigger that was found after removing a glitch, the `PEAK` rows that were found with
    the glitch still present. For any other trigger, the array is empty."""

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
        """The memory that the trigger's arrays take, in bytes."""
        return self.peaks.nbytes + self.spectrum.nbytes + self.gain.nbytes + self.cover.nbytes
