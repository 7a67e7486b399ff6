"""The whole treatment of a batch of windows: scale, whiten, search, describe."""

import math
from typing import NamedTuple

import numpy as np

from poletrack._jit import kernel, subroutine
from poletrack._lanes import WIDTH, Complexes, Floats, get, load, put, squared_modulus, total
from poletrack._limits import MIN_WINDOW
from poletrack.modes._describe import SAMPLE_MODE
from poletrack.modes._noise_models import adapt_filter, dismiss_by_level
from poletrack.modes._onset import GUARD, description_length, find_change
from poletrack.modes._report import MAX_ROWS, report
from poletrack.modes._search import search
from poletrack.modes._tuning import (
    CLEARLY,
    FILTER_RESOLUTION,
    RESOLUTION,
)
from poletrack.modes._waves import filter_series
from poletrack.modes._workspace import (
    RESIDUAL,
    SAMPLES,
    SAVED_RESIDUAL,
    Workspace,
    workspace,
)


class Noise(NamedTuple):
    """What is known of the noise. The tables go round the circle of frequencies, as an FFT does."""

    taps: Complexes
    """A filter that roughly whitens it. It costs a window its first ``len(taps) - 1`` samples."""
    level: float
    """The usual standard deviation of a real number after the filter, or 0."""
    colour: Floats
    """The variance that is left at each frequency, relative to the mean."""
    lines: np.ndarray
    """Whether lines are known to stand there."""


WHITE = Noise(np.ones(1, np.complex128), 0.0, np.ones(1), np.zeros(1, np.bool_))

WHOLE_WINDOW, EARLY_ONSETS, ALL_ONSETS = range(3)
"""What to do about a sudden change: nothing; fit the side that holds the centre if that is the
later one; or fit that side in any case, since the next window will see what follows."""


class Examined(NamedTuple):
    modes: np.ndarray
    """The `SAMPLE_MODE` of every mode of every window, by window and then by frequency."""
    residual: Complexes
    """What the fit of the last window left."""
    repeated: int
    """The windows that were searched more than once."""


def examine(
    windows: np.ndarray,
    at: float,
    false_alarm: float,
    *,
    share: float = 1.0,
    noise: Noise = WHITE,
    onsets: int = WHOLE_WINDOW,
) -> Examined:
    """Find the modes in each row of finite float64 or complex128 samples, as they are at `at`.

    `false_alarm` holds for a band with this `share` of all frequencies.
    """
    numbers = np.ascontiguousarray(windows).view(np.float64)
    is_complex = windows.dtype.kind == "c"
    return Examined(
        *_examine(workspace(), numbers, is_complex, at, false_alarm, share, *noise, onsets)
    )


@kernel
def _examine(
    memory: np.ndarray,
    numbers: Floats,
    is_complex: bool,
    at: float,
    false_alarm: float,
    share: float,
    taps: Complexes,
    level: float,
    colour: Floats,
    lines: np.ndarray,
    onsets: int,
) -> tuple[np.ndarray, Complexes, int]:
    work = memory[0]
    work.is_complex, work.false_alarm, work.share = is_complex, false_alarm, share
    work.in_stream, work.table_size = onsets != WHOLE_WINDOW, len(colour)
    work.ripple = 0.0
    for k in range(len(colour)):
        work.colour[k], work.lines[k] = colour[k], lines[k]
        work.ripple -= math.log(colour[k]) / len(colour)
    rows, used, repeated = np.empty(len(numbers) * MAX_ROWS + 1, SAMPLE_MODE), 0, 0
    for window in range(len(numbers)):
        work.order, work.level = len(taps) - 1, level
        work.is_coloured, work.margin = level > 0, 1.0
        for lag in range(len(taps)):
            work.taps[lag] = taps[lag]
        found, searches = _examine_one(work, numbers[window], at, onsets, rows[used:])
        for j in range(used, used + found):
            rows[j].window = window
        used, repeated = used + found, repeated + (searches > 1)

    residual = np.empty(work.count, np.complex128)
    for k in range(work.count):
        residual[k] = get(work.series[RESIDUAL], k) * work.scale
    return rows[:used], residual, repeated


@subroutine
def _examine_one(
    work: Workspace, numbers: Floats, at: float, onsets: int, rows: np.ndarray
) -> tuple[int, int]:
    """Write the rows of one window, and return how many there are and how many searches it took."""
    searches = 1
    count = _load(work, numbers)
    search(work, 0, count, 1.0)
    if work.in_stream and adapt_filter(work):
        work.level, work.margin = 0.0, (1 + CLEARLY)
        work.is_coloured = False
        count, searches = _load(work, numbers), searches + 1
        search(work, 0, count, 1.0 if work.table_size == 1 else 0.25)
    at -= work.order
    change = find_change(work) if work.in_stream else -1
    whole, per_sample = description_length(work)
    if work.in_stream:
        dismiss_by_level(work)
    found = report(work, 0, at, rows)
    is_late = change > at + GUARD
    if change < 0 or (is_late and onsets != ALL_ONSETS):
        return found, searches

    parts = 2 * math.log(count) + 2 * GUARD * per_sample
    for is_before in (not is_late, is_late):  # The side that holds the centre comes last.
        start, stop = (0, change - GUARD) if is_before else (change + GUARD, count)
        if stop - start < MIN_WINDOW:
            parts += per_sample * (stop - start)
        else:
            search(work, start, stop, 0.5 if is_before == is_late else 0.25)
            parts, searches = parts + description_length(work)[0], searches + 1
    if stop - start >= MIN_WINDOW and parts < whole:
        dismiss_by_level(work)
        found = report(work, start, at, rows)
    return found, searches


@subroutine
def _load(work: Workspace, numbers: Floats) -> int:
    """Scale a window to a swing of 2, whiten it, set its noise's floor, and count what is left.

    Centring only keeps precision: the fit still has a trend.
    """
    scaled = work.series[SAVED_RESIDUAL]
    parts = 2 if work.is_complex else 1
    work.length = length = len(numbers) // parts
    is_single, centre = True, 0.0 if work.is_complex else numbers[length // 2]
    for value in numbers:
        if np.float32(value) != value:
            is_single = False
            break
    # The bits of positive numbers are in the same order as they, and their maximum vectorises.
    largest = np.int64(0)
    for k in range(len(numbers)):
        largest = max(largest, np.float64(abs(numbers[k] / 2 - centre / 2)).view(np.int64))
    half_swing = np.int64(largest).view(np.float64)
    rounding = max(half_swing, abs(centre)) * (2.0**-23 if is_single else 2.0**-50)
    scale = max(half_swing, rounding, 1e-300)
    real, imag, factor = scaled[0], scaled[1], 1 / scale
    if work.is_complex:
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

    taps, gain = work.taps[: work.order + 1], 0.0
    filter_series(work.series[SAMPLES], scaled, length - work.order, taps)
    for tap in taps:
        gain += squared_modulus(tap)
    resolution = RESOLUTION if work.share == 1 and work.order == 0 else FILTER_RESOLUTION
    work.scale, work.floor = scale, gain * max(rounding / scale, resolution) ** 2
    work.usual = min(work.level / scale, 1e100) ** 2
    return length - work.order
