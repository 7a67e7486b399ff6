"""The solve stage: a pure function from windows to their modes."""

import numpy as np

from poletrack.modes import (
    ALL_ONSETS,
    EARLY_ONSETS,
    MERGED,
    OSCILLATION,
    SAMPLE_MODE,
    Noise,
    examine,
)
from poletrack.stream._work import Batch, Solved

SOLVED_MODE = SAMPLE_MODE
"""A mode at its window's centre, in units of one decimated sample."""


def solve(batch: Batch) -> Solved:
    """Find the modes of each window that lie in the band."""
    is_complex, length = batch.samples.dtype.kind == "c", batch.samples.shape[1]
    centre = (length - 1) / 2
    share = band_share(batch.low, batch.high, is_complex)
    modes, _, repeated = examine(
        batch.samples,
        centre,
        batch.false_alarm,
        share=share,
        noise=Noise(batch.taps, batch.level, batch.colour, batch.lines),
        onsets=ALL_ONSETS if batch.overlapping else EARLY_ONSETS,
    )
    modes = modes[(modes["kind"] == OSCILLATION) | (modes["kind"] == MERGED)]
    modes["window"] += batch.first
    if share < 1:
        modes = in_band(modes, batch.low, batch.high, centre)
    if len(batch.gain):
        bins = np.arange(len(batch.gain)) / len(batch.gain)
        modes["amplitude"] /= np.interp(modes["frequency"], bins, batch.gain, period=1)
    poles = len(batch) * (length // 2)
    signal = min(int(np.sum(modes["kind"] == OSCILLATION)) * (1 if is_complex else 2), poles)
    return Solved(batch.first, len(batch), modes, signal, poles - signal, repeated)


def band_share(low: float, high: float, is_complex: bool) -> float:
    """The share of all frequencies that lie in a band, given in cycles a sample."""
    return min((high - low) * (1 if is_complex else 2), 1.0)


def in_band(modes: np.ndarray, low: float, high: float, at: float) -> np.ndarray:
    """Keep the modes that have an alias in the band, as that alias, with its phase at `at`."""
    cycles = np.ceil(low - modes["frequency"])
    modes["frequency"] += cycles
    modes["phase"] = np.angle(np.exp(1j * (modes["phase"] + 2 * np.pi * (cycles * at % 1))))
    modes = modes[modes["frequency"] <= high]
    return modes[np.lexsort((modes["frequency"], modes["window"]))]
