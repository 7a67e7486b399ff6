"""Fill *holes*, which are short runs of missing samples, and mark digital silence as missing.

A hole gets the values that are most likely under an autoregressive model of the surrounding
samples. The model and the values are estimated alternately (Janssen, Veldhuis and Vries, 1986). The
model describes spectral lines as well as noise, so every later filter and fit can treat the stream
as complete.
"""

import numpy as np
import scipy

from poletrack._numba import Complexes, kernel, lean_kernel
from poletrack.core import Resumable, stretches
from poletrack.core.settings import Plan
from poletrack.stream.conditioning._buffer import Buffer

_LONGEST_HOLE = 256
"""The maximum number of consecutive missing samples that are interpolated, however long the window
is. A longer run is a gap. This is also the maximum order of the autoregressive models.
"""
_LEAST_ORDER, _ORDER_A_SAMPLE = 24, 4
"""The order of the autoregressive model that fills holes is `_LEAST_ORDER`, plus `_ORDER_A_SAMPLE`
for each sample of the longest hole.
"""
_MOST_ROUNDS = 12
"""The maximum number of times that the model and the missing values are estimated in turn."""

_AMBIENT_SPAN = 4096
"""The maximum number of past samples from which a hole is filled under `ambient`. Other streams use
one window, but an ambient window can be minutes long.
"""

_DITHER = 1e-6
"""The relative size of the noise that is added before a linear predictor is fitted. Without it, a
completely empty band, as after upsampling, would give the predictor an unbounded gain.
"""


def longest_hole(plan: Plan) -> int:
    """Return the maximum number of consecutive missing samples that are filled by interpolation."""
    return min(int(plan.analysis.max_missing * plan.window), _LONGEST_HOLE)


@lean_kernel
def are_finite(samples: np.ndarray) -> bool:
    """Say whether all the samples are finite. On short chunks this is much faster than numpy."""
    zeros = 0
    for k in range(len(samples)):
        zeros += samples[k] - samples[k] == 0
    return zeros == len(samples)


class Filler(Resumable):
    """Fill short holes in a stream by interpolation. Missing samples that cannot be filled remain.

    Samples pass through at once while none is missing. From a hole on, they are held back for about
    one window. The samples from which a hole is filled therefore depend only on where the holes
    are, and not on how the stream is divided into chunks.
    """

    _STATE = ("_buffer", "_next")

    def __init__(self, plan: Plan, position: int) -> None:
        self.longest = longest_hole(plan)
        self.filled: list[tuple[int, int]] = []
        """The start and stop index of each hole that was filled. The caller empties this list."""
        span = min(plan.window, _AMBIENT_SPAN) if plan.analysis.ambient else plan.window
        self._past, self._block, self._ahead = span, span // 2, self.longest + span // 4
        self._is_complex = plan.stream.is_complex
        self.restart(position)

    def restart(self, position: int) -> None:
        """Continue from the sample index `position` after a gap. Call `flush` first."""
        self._buffer, self._next = Buffer(self._is_complex, position), position

    def push(self, samples: np.ndarray) -> np.ndarray:
        if not self.longest:
            return samples
        buffer = self._buffer
        is_whole = self._next == buffer.stop and are_finite(samples)
        buffer.append(samples)
        if not is_whole:
            return self._release(self._block + self._ahead)
        self._next = buffer.stop
        buffer.forget(self._next - self._past)
        return samples

    def flush(self) -> np.ndarray:
        """Return all the samples that are held back, with their holes filled where possible."""
        return self._release(0)

    def _release(self, needed: int) -> np.ndarray:
        """Fill the waiting holes block by block, and return the samples that are then ready.

        Stop at the first hole for which fewer than `needed` samples have arrived since its start.
        """
        buffer, first = self._buffer, self._next
        holes = stretches(~np.isfinite(buffer.read(first, buffer.stop))) + first
        run_start, k = buffer.start, 0
        self._next = buffer.stop
        while k < len(holes):
            start, stop = holes[k]
            if start == run_start or stop - start > self.longest:
                run_start, k = stop, k + 1
                continue
            if buffer.stop - start < needed:
                self._next = start
                break
            near = holes[k : holes[:, 0].searchsorted(start + self._block + self._ahead)]
            end = min(start + self._block + self._ahead, buffer.stop)
            is_edge = (near[:, 1] - near[:, 0] > self.longest) | (near[:, 1] >= end)
            end = near[is_edge, 0].min(initial=end)
            due = near[near[:, 0] < min(start + self._block, end)]
            context = buffer.read(max(run_start, start - self._past), end)
            if len(due) and 2 * np.isfinite(context).sum() > len(context):
                stop, offset = due[-1, 1], end - len(context)
                context[: stop - offset] = interpolated(context)[: stop - offset]
                self.filled += map(tuple, due.tolist())
                k += len(due)
            else:
                run_start, k = stop, k + 1
        released = buffer.read(first, self._next)
        buffer.forget(max(run_start, self._next - self._past))
        return released


class Silencer(Resumable):
    """Replace digital silence by NaN, so that it is treated as a gap.

    Digital silence is a run of at least `least` samples that are zero or repeat the previous
    sample. A shorter run at the end of a chunk is held back until its length is known.
    """

    _STATE = ("_held", "_is_long", "_last")

    def __init__(self, least: int) -> None:
        self._least, self._held, self._is_long = least, np.empty(0), False
        self._last: complex = np.nan

    def push(self, samples: np.ndarray) -> np.ndarray:
        if not len(samples):
            return samples
        is_dead = (samples == 0) | (samples == np.concatenate(([self._last], samples[:-1])))
        is_dead = np.concatenate((np.ones(len(self._held), bool), is_dead))
        goes_on, self._last = self._is_long, samples[-1]
        samples = np.concatenate((self.flush(), samples))
        kept = len(samples)
        for start, stop in stretches(is_dead).tolist():
            if stop - start >= self._least or (goes_on and start == 0):
                samples[start:stop], self._is_long = np.nan, stop == len(samples)
            elif stop == len(samples):
                self._held, kept = samples[start:], start
        return samples[:kept]

    def flush(self) -> np.ndarray:
        held, self._held, self._is_long = self._held, np.empty(0), False
        return held


def interpolated(samples: np.ndarray) -> np.ndarray:
    """Return the samples, with autoregressive interpolation in place of any that are not finite."""
    is_missing = ~np.isfinite(samples)
    missing, known = np.flatnonzero(is_missing), samples[~is_missing]
    scale = np.abs(known).max() or 1.0
    mean = (known / scale).mean()
    series = np.where(is_missing, 0j, np.nan_to_num(samples, posinf=0, neginf=0) / scale - mean)
    longest = np.diff(stretches(is_missing)).max()
    order = min(_LEAST_ORDER + _ORDER_A_SAMPLE * longest, len(known) // 4, _LONGEST_HOLE)
    variance = np.inf
    for _ in range(_MOST_ROUNDS):
        before, (taps, variance) = variance, _burg(series, order)
        bands, slopes = _normal_equations(series, taps, missing)
        series[missing] -= scipy.linalg.solveh_banded(bands, slopes, lower=True, check_finite=False)
        if not variance < 0.9 * before:
            break
    series = (series + mean) * scale
    return np.where(is_missing, series if samples.dtype.kind == "c" else series.real, samples)


def predicted(samples: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` samples that follow `samples`, by linear prediction."""
    scale = np.abs(samples).max() or 1.0
    mean = (samples / scale).mean()
    series = np.concatenate((samples / scale - mean, np.zeros(count, complex)))
    order = min(len(samples) // 4, _LONGEST_HOLE)
    dither = _DITHER * np.random.default_rng(0).standard_normal(len(samples))
    weights = -_burg(series[: len(samples)] + dither * series.std(), order)[0][:0:-1]
    for k in range(len(samples), len(series)):
        series[k] = weights @ series[k - order : k]
    following = (series[len(samples) :] + mean) * scale
    return following if samples.dtype.kind == "c" else following.real


@kernel
def _burg(series: Complexes, order: int) -> tuple[Complexes, float]:
    """Return the prediction-error filter of the given `order`, by the method of Burg (1975).

    Also return the variance of the forward prediction error plus that of the backward error.
    """
    ahead, behind, taps = series.copy(), series.copy(), np.zeros(order + 1, np.complex128)
    taps[0], energy = 1, 0.0
    for m in range(1, order + 1):
        cross, energy = 0j, 1e-30
        for k in range(m, len(series)):
            f, b = ahead[k], behind[k - m]
            cross += f * b.conjugate()
            energy += f.real**2 + f.imag**2 + b.real**2 + b.imag**2
        reflection = cross * (-2 / energy)
        for k in range(m, len(series)):
            f, b = ahead[k], behind[k - m]
            ahead[k], behind[k - m] = f + reflection * b, b + reflection.conjugate() * f
        for j in range(m // 2 + 1):
            low, high = taps[j], taps[m - j]
            taps[j] = low + reflection * high.conjugate()
            taps[m - j] = high + reflection * low.conjugate()
    return taps, energy / len(series)


@kernel
def _normal_equations(
    series: Complexes, taps: Complexes, missing: np.ndarray
) -> tuple[Complexes, Complexes]:
    """Return the normal equations for the corrections to the samples at the indices `missing`.

    The objective is the sum of the squared forward and backward prediction errors of the filter
    `taps`. The results are its Hessian and its gradient. The Hessian is in lower banded form: one
    row for each diagonal, starting with the main diagonal.
    """
    order, width, first = len(taps) - 1, 1, 0
    for i in range(len(missing)):
        while missing[i] - missing[first] > order:
            first += 1
        width = max(width, i - first + 1)
    bands = np.zeros((width, len(missing)), np.complex128)
    slopes = np.zeros(len(missing), np.complex128)
    first = stop = 0
    for start in range(len(series) - order):  # Each error uses order + 1 samples from `start` on.
        while first < len(missing) and missing[first] < start:
            first += 1
        while stop < len(missing) and missing[stop] <= start + order:
            stop += 1
        ahead = behind = 0j
        for k in range(order + 1 if stop > first else 0):
            ahead += taps[order - k] * series[start + k]
            behind += taps[k].conjugate() * series[start + k]
        for i in range(first, stop):
            a, b = taps[order - missing[i] + start].conjugate(), taps[missing[i] - start]
            slopes[i] += a * ahead + b * behind
            for j in range(first, i + 1):
                k = missing[j] - start
                bands[i - j, j] += a * taps[order - k] + b * taps[k].conjugate()
    for i in range(len(missing)):
        bands[0, i] = bands[0, i].real * (1 + 1e-12) + 1e-12
    return bands, slopes
