"""The solve stage: a pure function from windows to their modes."""

from functools import partial

import numpy as np

from poletrack.modes import SAMPLE_MODE, Noise, examine, steady_part
from poletrack.stream._work import Batch, Solved

SOLVED_MODE = np.dtype([("window", "<i8"), *SAMPLE_MODE.descr])
"""A mode at its window's centre, in units of one decimated sample."""
_MODE_FIELDS = list(SAMPLE_MODE.names or ())


def solve(batch: Batch) -> Solved:
    """Find the modes of each window that lie in the band."""
    is_complex = batch.samples.dtype.kind == "c"
    centre = (batch.samples.shape[1] - 1) / 2
    noise = Noise.from_reflections(batch.reflections.copy(), batch.level)
    share = min((batch.high - batch.low) * (1 if is_complex else 2), 1.0)
    examine_part = partial(examine, false_alarm=batch.false_alarm, noise=noise, share=share)
    found, poles, fallbacks = [], 0, 0
    for samples in batch.samples:
        window = steady_part(samples.copy(), examine_part, overlapping=batch.overlapping > 0)
        found.append(window.oscillations())
        poles += len(window.poles.solved.poles)
        fallbacks += bool(window.poles.solved.fallback)

    modes = np.empty(sum(map(len, found)), SOLVED_MODE)
    modes["window"] = np.arange(batch.first, batch.first + len(batch)).repeat(list(map(len, found)))
    modes[_MODE_FIELDS] = np.frombuffer(b"".join(part.tobytes() for part in found), SAMPLE_MODE)
    if share < 1:
        modes = _in_band(modes, batch.low, batch.high, centre)
    if len(batch.gain):
        bins = np.arange(len(batch.gain)) / len(batch.gain)
        modes["amplitude"] /= np.interp(modes["frequency"], bins, batch.gain, period=1)
    signal = min(len(modes) * (1 if is_complex else 2), poles)
    return Solved(batch.first, len(batch), modes, signal, poles - signal, fallbacks)


def _in_band(modes: np.ndarray, low: float, high: float, at: float) -> np.ndarray:
    """Keep the modes that have an alias in the band, as that alias, with its phase at `at`."""
    cycles = np.ceil(low - modes["frequency"])
    modes["frequency"] += cycles
    modes["phase"] = np.angle(np.exp(1j * (modes["phase"] + 2 * np.pi * (cycles * at % 1))))
    modes = modes[modes["frequency"] <= high]
    return modes[np.lexsort((modes["frequency"], modes["window"]))]
