"""The solve stage: a pure function from windows to their modes."""

import math

import numpy as np

from poletrack.ambient import find_ambient_modes
from poletrack.joint import find_joint_modes
from poletrack.modes import (
    ALL_ONSETS,
    EARLY_ONSETS,
    MERGED,
    OSCILLATION,
    SAMPLE_MODE,
    examine,
    put_physical,
)
from poletrack.stream._holes import stretches
from poletrack.stream._plan import Stream
from poletrack.stream._work import Batch, Solved

SOLVED_MODE = SAMPLE_MODE
"""A mode at its window's centre, in units of one decimated sample."""

_STUCK = 0.05
"""An ambient channel that keeps one value for this share of a window counts as absent."""

NO_SHAPES = np.empty((0, 0), complex)


def solve(batch: Batch) -> Solved:
    """Find the modes of each window that lie in the band."""
    is_complex, length = batch.samples.dtype.kind == "c", batch.samples.shape[-1]
    centre, onsets = (length - 1) / 2, ALL_ONSETS if batch.overlapping else EARLY_ONSETS
    shapes, repeated = NO_SHAPES, 0
    if batch.ambient or batch.is_joint:
        found = [solve_channels(batch, k, centre, onsets) for k in range(len(batch))]
        modes = np.concatenate([modes for modes, _ in found])
        if batch.is_joint:
            shapes = np.concatenate([shapes for _, shapes in found])
    else:
        share = band_share(batch.low, batch.high, is_complex)
        modes, _, repeated = examine(
            batch.samples, centre, batch.false_alarm, share=share, noise=batch.noise, onsets=onsets
        )
        modes = modes[(modes["kind"] == OSCILLATION) | (modes["kind"] == MERGED)]
        if share < 1:
            modes = modes[in_band(modes, batch.low, batch.high, centre)]
        if len(batch.gain):
            modes["amplitude"] /= _gain_at(modes, batch.gain)
    modes["window"] += batch.first
    poles = len(batch) * (length // 2)
    signal = min(int(np.sum(modes["kind"] == OSCILLATION)) * (1 if is_complex else 2), poles)
    return Solved(batch.first, len(batch), modes, shapes, signal, poles - signal, repeated)


def solve_channels(
    batch: Batch, window: int, at: float, onsets: int
) -> tuple[np.ndarray, np.ndarray]:
    """The modes and shapes of one joint or ambient window, at the sample `at`.

    A row has the amplitude and phase of the channel in which the mode is largest. A shape is NaN in
    a channel that lacks the window, and 0 in one that is constant.
    """
    samples = np.atleast_2d(batch.samples[window])
    is_present = np.isfinite(samples).all(axis=1)
    is_alive = is_present & (samples != samples[:, :1]).any(axis=1)
    if batch.ambient:  # The spectrum of a channel that sticks midway is no longer the modes'.
        for k in np.flatnonzero(is_alive):
            stuck = np.diff(stretches(samples[k, 1:] == samples[k, :-1])).max(initial=0)
            is_present[k] = is_alive[k] = stuck < _STUCK * samples.shape[1]
    if not is_alive.any():
        return np.empty(0, SAMPLE_MODE), np.empty((0, len(samples)), complex)
    if batch.ambient:
        modes, found = find_ambient_modes(
            samples[is_alive], batch.low, batch.high, batch.false_alarm
        )
    else:
        modes, found = find_joint_modes(
            samples[is_alive],
            at,
            batch.false_alarm,
            share=band_share(batch.low, batch.high, samples.dtype.kind == "c"),
            noise=batch.noise._replace(taps=batch.taps[is_alive]),
            onsets=onsets,
        )
        if batch.gain.size:
            found /= np.transpose([_gain_at(modes, gain) for gain in batch.gain[is_alive]])
    largest = found[np.arange(len(found)), abs(found).argmax(axis=1)]
    modes["window"], modes["amplitude"] = window, abs(largest)
    modes["phase"] = 0 if batch.ambient else np.angle(largest)
    kept = in_band(modes, batch.low, batch.high, at)
    shapes = np.zeros((len(kept), len(samples)), complex)
    turns = np.exp(1j * (modes["phase"] - np.angle(largest)))
    shapes[:, is_alive], shapes[:, ~is_present] = (found * turns[:, None])[kept], np.nan
    return modes[kept], shapes


def physical(
    modes: np.ndarray, columns: np.dtype, stream: Stream, decimation: int, is_complex: bool
) -> np.ndarray:
    """A table of the modes in physical units. `is_complex` is of the samples that were solved."""
    table = np.zeros(len(modes), columns)
    put_physical(table, modes, float(stream.rate / decimation))
    if is_complex and not stream.is_complex:
        table["snr_db"] += 10 * math.log10(2)  # The mirror image holds as much energy again.
    return table


def band_share(low: float, high: float, is_complex: bool) -> float:
    """The share of all frequencies that lie in a band, given in cycles a sample."""
    return min((high - low) * (1 if is_complex else 2), 1.0)


def in_band(modes: np.ndarray, low: float, high: float, at: float) -> np.ndarray:
    """Make each mode its first alias from `low`, with its phase at `at`. List those in the band."""
    cycles = np.ceil(low - modes["frequency"])
    modes["frequency"] += cycles
    modes["phase"] = np.angle(np.exp(1j * (modes["phase"] + 2 * np.pi * (cycles * at % 1))))
    order = np.lexsort((modes["frequency"], modes["window"]))
    return order[modes["frequency"][order] <= high]


def _gain_at(modes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.interp(modes["frequency"], np.arange(len(gain)) / len(gain), gain, period=1)
