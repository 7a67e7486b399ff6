"""Process a batch of windows: scale and whiten each, search it for modes, and describe them."""

import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    get,
    half_swing,
    kernel,
    lean_kernel,
    load,
    put,
    squared_modulus,
    total,
)
from poletrack.core import MIN_WINDOW
from poletrack.estimate.search._describe import SAMPLE_MODE
from poletrack.estimate.search._faint import FAINT_PEAK, MOST_FAINT, find_faint_peaks
from poletrack.estimate.search._noise_models import adapt_filter, dismiss_by_level
from poletrack.estimate.search._onset import GUARD, description_length, find_change
from poletrack.estimate.search._outcome import OUTCOME, judge_fit
from poletrack.estimate.search._policy import ALL_ONSETS, LONE, WHOLE_WINDOW, Policy
from poletrack.estimate.search._records import NoiseModel, Out, Samples, workspace
from poletrack.estimate.search._report import MAX_ROWS, group_sidebands, report
from poletrack.estimate.search._search import begin_fit, search
from poletrack.estimate.search._tuning import CLEARLY, FILTER_RESOLUTION, RESOLUTION
from poletrack.estimate.search._waves import filter_series


class Noise(NamedTuple):
    """A prior model of the noise: a whitening filter, and the noise's level and spectrum after it.

    The tables `colour` (the relative noise variance) and `lines` (whether a spectral line is known)
    cover the frequencies from 0 to the sample rate, in FFT order.
    """

    taps: Complexes
    """The taps of an FIR filter that roughly whitens the noise. Filtering shortens a window by its
    first ``len(taps) - 1`` samples."""
    level: float
    """The usual standard deviation of the filtered noise, per real or imaginary part. If it is 0,
    each window is judged by its own level alone."""
    colour: Floats
    """The variance of the filtered noise at each frequency, relative to its mean."""
    lines: np.ndarray
    """For each frequency, whether the stream is known to have a spectral line there."""


WHITE = Noise(np.ones(1, np.complex128), 0.0, np.ones(1), np.zeros(1, np.bool_))
"""The model of white noise of unknown level."""

_OTHER_SIDE, _SECOND_SEARCH = 0.25, 0.25
"""The work budgets of repeated searches, as fractions of a whole window's budget. When a window is
split at an onset, the side that is not reported gets `_OTHER_SIDE`, and the reported side twice
that. A search that is repeated with a new whitening filter gets `_SECOND_SEARCH`."""


class Examined(NamedTuple):
    """The modes that `examine` found in a batch of windows, and a summary of each search."""

    modes: np.ndarray
    """One `SAMPLE_MODE` record for each mode found, sorted by window and then by frequency."""
    outcomes: np.ndarray
    """One `OUTCOME` record for each window, which summarises how its search went."""
    residual: Complexes
    """The residual of the last window's fit."""
    faint: np.ndarray = np.empty(0, FAINT_PEAK)
    """One `FAINT_PEAK` record for each faint peak of the residuals, sorted by window and then by
    frequency. It is empty unless the policy has `seeks_faint`."""


def examine(
    windows: np.ndarray,
    at: float,
    false_alarm: float,
    *,
    share: float = 1.0,
    noise: Noise = WHITE,
    policy: Policy = LONE,
) -> Examined:
    """Find the modes in each row of `windows`, which holds finite float64 or complex128 samples.

    Each mode's frequency, amplitude and phase are given at the sample index `at`. `false_alarm` is
    the probability that noise alone yields a mode in the band of interest, and `share` is that
    band's fraction of all frequencies.
    """
    numbers = np.ascontiguousarray(windows).view(np.float64)
    is_complex = windows.dtype.kind == "c"
    return Examined(
        *_examine(workspace(), numbers, is_complex, at, false_alarm, share, *noise, policy)
    )


@kernel
def _examine(
    memory: Out[np.ndarray],
    numbers: Floats,
    is_complex: bool,
    at: float,
    false_alarm: float,
    share: float,
    taps: Complexes,
    level: float,
    colour: Floats,
    lines: np.ndarray,
    policy: Policy,
) -> tuple[np.ndarray, np.ndarray, Complexes, np.ndarray]:
    work = memory[0]
    samples, noise = work.samples, work.noise
    samples.filtered.is_complex, samples.false_alarm, samples.share = is_complex, false_alarm, share
    noise.table_size, noise.lowest, noise.ripple, product = len(colour), 1.0, 0.0, 1.0
    for k in range(len(colour)):
        noise.lowest = min(noise.lowest, colour[k])
        noise.colour[k], noise.lines[k], product = colour[k], lines[k], product * colour[k]
        if k % WIDTH == WIDTH - 1 or k == len(colour) - 1:
            noise.ripple, product = noise.ripple - math.log(product) / len(colour), 1.0
    rows, used = np.empty(len(numbers) * MAX_ROWS + 1, SAMPLE_MODE), 0
    outcomes = np.empty(len(numbers), OUTCOME)
    room = min(numbers.shape[1] // 2, MOST_FAINT) * policy.seeks_faint
    faint, faint_used = np.empty(len(numbers) * room, FAINT_PEAK), 0
    for window in range(len(numbers)):
        noise.order, noise.is_coloured, noise.margin = len(taps) - 1, level > 0, 1.0
        for lag in range(len(taps)):
            noise.taps[lag] = taps[lag]
        peaks = faint[faint_used : faint_used + room]
        found = _examine_one(
            rows[used:], peaks, outcomes[window], work, numbers[window], level, policy, at
        )
        for j in range(used, used + found):
            rows[j].window = window
        for j in range(outcomes[window].faint_peaks):
            peaks[j].window = window
        used, faint_used = used + found, faint_used + outcomes[window].faint_peaks

    residual = np.empty(work.fit.count, np.complex128)
    for k in range(len(residual)):
        residual[k] = get(work.fit.residual.planes, k) * samples.scale
    return rows[:used], outcomes, residual, faint[:faint_used]


@lean_kernel
def _examine_one(
    rows: Out[np.ndarray],
    faint: Out[np.ndarray],
    outcome: Out[np.record],
    work: Out[np.record],
    numbers: Floats,
    level: float,
    policy: Policy,
    at: float,
) -> int:
    """Analyse one window, write its modes, faint peaks and search summary, and count the rows.

    If the window's noise has another spectrum than expected, the window is whitened and searched
    again. If its power jumps, the two sides of the jump are also fitted separately. When that gives
    the shorter description length, the side that holds the sample `at` is reported.
    """
    samples, noise, fit, trial = work.samples, work.noise, work.fit, work.trial
    outcome.searches, outcome.may_be_dense, trial.band.solved_poles = 0, False, 0
    count = _load(samples, noise, numbers, level)
    _search_part(outcome, work, policy, 0, count, 1.0)
    if policy.adapts_noise and adapt_filter(noise, fit, trial, work.rival, samples):
        noise.is_coloured, noise.margin = False, 1 + CLEARLY
        count = _load(samples, noise, numbers, 0.0)
        _search_part(
            outcome, work, policy, 0, count, 1.0 if noise.table_size == 1 else _SECOND_SEARCH
        )
    at -= noise.order
    change = find_change(trial, fit) if policy.onsets != WHOLE_WINDOW else -1
    whole, per_sample = description_length(fit, noise)
    found = _conclude(rows, outcome, work, policy, 0, at, whole)
    outcome.faint_peaks = 0
    if len(faint):
        outcome.faint_peaks = find_faint_peaks(
            faint, work.sweeps, trial.spectrum, fit, noise, at, samples.scale
        )
    is_late = change > at + GUARD
    if change < 0 or (is_late and policy.onsets != ALL_ONSETS):
        return found

    parts = 2 * math.log(count) + 2 * GUARD * per_sample
    # Fit the side that holds the centre last, so that its fit remains for reporting.
    for is_before in (not is_late, is_late):
        start, stop = (0, change - GUARD) if is_before else (change + GUARD, count)
        if stop - start < MIN_WINDOW:
            parts += per_sample * (stop - start)
        else:
            share = _OTHER_SIDE * (2 if is_before == is_late else 1)
            _search_part(outcome, work, policy, start, stop, share)
            parts += description_length(fit, noise)[0]
    if stop - start >= MIN_WINDOW and parts < whole:
        found = _conclude(rows, outcome, work, policy, start, at, parts * (stop - start) / count)
    return found


@lean_kernel
def _search_part(
    outcome: Out[np.record],
    work: Out[np.record],
    policy: Policy,
    start: int,
    stop: int,
    share: float,
) -> None:
    """Search the samples from `start` to `stop` for modes. `share` scales the work budget."""
    begin_fit(work.fit, work.samples, start, stop)
    search(work.fit, work.trial, work.peaks, work.samples, work.noise, policy, share)
    outcome.searches += 1


@lean_kernel
def _conclude(
    rows: Out[np.ndarray],
    outcome: Out[np.record],
    work: Out[np.record],
    policy: Policy,
    start: int,
    at: float,
    length: float,
) -> int:
    """Write a finished fit's modes to `rows` and its summary to `outcome`; return the row count.

    `length` is the fit's description length, in nats.
    """
    samples, noise, fit, trial = work.samples, work.noise, work.fit, work.trial
    if policy.adapts_noise:
        dismiss_by_level(fit, trial, work.rival, noise)
    if policy.prefers_lines:
        group_sidebands(fit)
    judge_fit(outcome, fit, work.peaks, noise, policy)
    outcome.noise_poles = max(trial.band.solved_poles - outcome.modes, 0)
    outcome.length = length / (fit.count * (2 if fit.is_complex else 1)) + math.log(samples.scale)
    return report(rows, trial, fit, samples, noise, start, at, outcome.is_incomplete)


@lean_kernel
def _load(samples: Out[Samples], noise: Out[NoiseModel], numbers: Floats, level: float) -> int:
    """Scale and whiten a window, set the noise floor, and return the number of filtered samples.

    The samples are scaled to a peak of 2. Real samples are also centred, but only to preserve
    precision: the fit still includes an offset and a drift. The noise floor is the variance of
    rounding error, which is taken to be that of float32 if every sample fits that type exactly.
    """
    scaled, is_complex = samples.scaled.planes, samples.filtered.is_complex
    samples.scaled.count = length = len(numbers) // (2 if is_complex else 1)
    is_single, centre = True, 0.0 if is_complex else numbers[length // 2]
    for value in numbers:
        if np.float32(value) != value:
            is_single = False
            break
    reach = half_swing(numbers, centre)
    rounding = max(reach, abs(centre)) * (2.0**-23 if is_single else 2.0**-50)
    scale = max(reach, rounding, 1e-300)
    real, imag, factor = scaled[0], scaled[1], 1 / scale
    if is_complex:
        for k in range(length):
            real[k], imag[k] = numbers[2 * k] * factor, numbers[2 * k + 1] * factor
    else:
        for k in range(length):
            real[k], imag[k] = numbers[k] * factor - centre * factor, 0.0
        mean = 0.0
        for k in range(0, length - WIDTH + 1, WIDTH):
            mean += total(load(scaled, k)).real / length
        for k in range(length):
            real[k] -= mean
    for k in range(length, length + WIDTH):
        put(scaled, k, 0j)

    taps, gain = noise.taps[: noise.order + 1], 0.0
    samples.filtered.count = length - noise.order
    filter_series(samples.filtered.planes, scaled, is_complex, length - noise.order, taps)
    for tap in taps:
        gain += squared_modulus(tap)
    resolution = RESOLUTION if samples.share == 1 and noise.order == 0 else FILTER_RESOLUTION
    samples.scale, noise.floor = scale, gain * max(rounding / scale, resolution) ** 2
    noise.usual = min(level / scale, 1e100) ** 2
    return length - noise.order
