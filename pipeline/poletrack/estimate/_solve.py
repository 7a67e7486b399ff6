"""The solve stage of the pipeline: a pure function from a batch of windows to their modes."""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.core import stretches
from poletrack.core.settings import Stream
from poletrack.estimate._batch import Batch, Solved
from poletrack.estimate.ambient import find_ambient_modes
from poletrack.estimate.dense import Criteria, estimate
from poletrack.estimate.joint import find_joint_modes
from poletrack.estimate.search import (
    FAINT_PEAK,
    MERGED,
    OSCILLATION,
    OUTCOME,
    OVERLAPPING_STREAM,
    REJECTED,
    SAMPLE_MODE,
    STREAM,
    Policy,
    put_physical,
)

SOLVED_MODE = SAMPLE_MODE
"""The dtype of a solved mode. Its values refer to the centre of its window, and its unit of time is
one decimated sample."""

_STUCK = 0.05
"""Under `ambient`, a channel counts as missing if it holds one value without a break for this
fraction of a window."""

NO_SHAPES = np.empty((0, 0), complex)
_NO_PEAKS = np.empty(0, FAINT_PEAK)


def solve(batch: Batch) -> Solved:
    """Fit each window of the batch, and return the modes that lie in the batch's band."""
    is_complex, length = batch.samples.dtype.kind == "c", batch.samples.shape[-1]
    centre, policy = (length - 1) / 2, OVERLAPPING_STREAM if batch.overlapping else STREAM
    shapes, faint, criteria = NO_SHAPES, _NO_PEAKS, batch.criteria
    if batch.seeks_faint:
        policy = policy._replace(seeks_faint=True)
    if batch.ambient or batch.is_joint:
        found = [solve_channels(batch, k, centre, policy) for k in range(len(batch))]
        modes, shapes, outcomes = (np.concatenate(parts) for parts in zip(*found, strict=True))
        shapes = shapes if batch.is_joint else NO_SHAPES
    else:
        modes, outcomes, _, faint = estimate(batch.samples, centre, criteria, batch.noise, policy)
        modes = _as_in_input(modes[: _keep_reported(modes, outcomes)], batch, criteria, centre)
        if len(faint):
            faint = _as_in_input(faint, batch, criteria, centre)
            faint["window"] += batch.first
    oscillations, noise_poles, fallbacks, incomplete = _number_and_count(
        modes, outcomes, batch.first
    )
    signal_poles = oscillations * (1 if is_complex else 2)
    return Solved(
        batch.first,
        len(batch),
        modes,
        shapes,
        signal_poles,
        noise_poles,
        fallbacks,
        incomplete,
        faint,
    )


def _as_in_input(found: np.ndarray, batch: Batch, criteria: Criteria, at: float) -> np.ndarray:
    """Keep the rows of `found` in the batch's band, and undo the whitening of their amplitudes."""
    if criteria.share < 1:
        found = found[in_band(found, batch.low, batch.high, at)]
    if len(batch.gain):
        found["amplitude"] /= _gain_at(found, batch.gain)
    return found


@lean_kernel
def _keep_reported(modes: np.ndarray, outcomes: np.ndarray) -> int:
    """Move the modes that may be reported to the front of `modes`, and return their number.

    Drift, glitches and rejected modes are left out. A rejected mode, which failed the doublet or
    instability threshold, is counted as a noise pole in its window's entry of `outcomes`.
    """
    kept = 0
    for j in range(len(modes)):
        kind = modes[j].kind
        outcomes[modes[j].window].noise_poles += kind == REJECTED
        if kind in (OSCILLATION, MERGED):
            modes[kept], kept = modes[j], kept + 1
    return kept


@lean_kernel
def _number_and_count(
    modes: np.ndarray, outcomes: np.ndarray, first: int
) -> tuple[int, int, int, int]:
    """Add `first` to each mode's window index, and return four totals for the batch.

    They count the oscillations, the noise poles, the windows that were searched more than once, and
    the incomplete fits.
    """
    oscillations = noise_poles = fallbacks = incomplete = 0
    for j in range(len(modes)):
        modes[j].window += first
        oscillations += modes[j].kind == OSCILLATION
    for k in range(len(outcomes)):
        noise_poles += outcomes[k].noise_poles
        fallbacks += outcomes[k].searches > 1
        incomplete += outcomes[k].is_incomplete
    return oscillations, noise_poles, fallbacks, incomplete


def solve_channels(
    batch: Batch, window: int, at: float, policy: Policy
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one multichannel window, and return its modes, their shapes and its `OUTCOME` record.

    A shape is a mode's complex amplitude in each channel, at the sample index `at`. It is NaN in a
    channel that is missing from the window, and 0 in a constant channel. A mode's row has the
    amplitude and phase of the channel in which the mode is largest. Ambient modes have a phase of
    0.
    """
    samples = np.atleast_2d(batch.samples[window])
    is_present = np.isfinite(samples).all(axis=1)
    is_alive = is_present & (samples != samples[:, :1]).any(axis=1)
    if batch.ambient:  # A channel that is stuck for part of the window has a distorted spectrum.
        for k in np.flatnonzero(is_alive):
            stuck = np.diff(stretches(samples[k, 1:] == samples[k, :-1])).max(initial=0)
            is_present[k] = is_alive[k] = stuck < _STUCK * samples.shape[1]
    outcome = np.zeros(1, OUTCOME)
    if not is_alive.any():
        return np.empty(0, SAMPLE_MODE), np.empty((0, len(samples)), complex), outcome
    if batch.ambient:
        modes, found = find_ambient_modes(
            samples[is_alive], batch.low, batch.high, batch.false_alarm
        )
    else:
        noise = batch.noise._replace(taps=batch.taps[is_alive])
        criteria = batch.criteria._replace(min_doublet_distance=0.0, max_instability=math.inf)
        modes, found, outcome = find_joint_modes(samples[is_alive], at, criteria, noise, policy)
        if batch.gain.size:
            found /= np.transpose([_gain_at(modes, gain) for gain in batch.gain[is_alive]])
    largest = found[np.arange(len(found)), abs(found).argmax(axis=1)]
    modes["window"], modes["amplitude"] = window, abs(largest)
    modes["phase"] = 0 if batch.ambient else np.angle(largest)
    kept = in_band(modes, batch.low, batch.high, at)
    kept = kept[batch.criteria.passes(modes["doublet_distance"][kept], modes["instability"][kept])]
    shapes = np.zeros((len(kept), len(samples)), complex)
    turns = np.exp(1j * (modes["phase"] - np.angle(largest)))
    shapes[:, is_alive], shapes[:, ~is_present] = (found * turns[:, None])[kept], np.nan
    return modes[kept], shapes, outcome


def physical(
    modes: np.ndarray, columns: np.dtype, stream: Stream, decimation: int, is_complex: bool
) -> np.ndarray:
    """Convert modes from units of samples to Hz and seconds, as a table of the dtype `columns`.

    `is_complex` says whether the fitted samples were complex, as a real stream's can be after the
    band filter.
    """
    table = np.zeros(len(modes), columns)
    put_physical(table, modes, float(stream.rate / decimation))
    if is_complex and not stream.is_complex:
        table["snr_db"] += 10 * math.log10(2)  # A real mode has as much energy at -frequency.
    return table


def in_band(modes: np.ndarray, low: float, high: float, at: float) -> np.ndarray:
    """Return the indices of the modes from `low` to `high`, sorted by window and then frequency.

    First, each frequency is replaced in place by its lowest alias at or above `low`. The phase,
    which refers to the sample index `at`, is adjusted to match. Frequencies are in cycles per
    sample.
    """
    cycles = np.ceil(low - modes["frequency"])
    modes["frequency"] += cycles
    modes["phase"] = np.angle(np.exp(1j * (modes["phase"] + 2 * np.pi * (cycles * at % 1))))
    order = np.lexsort((modes["frequency"], modes["window"]))
    return order[modes["frequency"][order] <= high]


def _gain_at(modes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.interp(modes["frequency"], np.arange(len(gain)) / len(gain), gain, period=1)
