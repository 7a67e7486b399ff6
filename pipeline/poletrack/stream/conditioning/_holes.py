"""Short holes in a stream, filled from the samples round them, and long silences made holes.

A hole gets the values that an autoregressive model of its surroundings finds likeliest. The model
and the values are improved in turn (Janssen, Veldhuis and Vries, 1986). The model holds the lines
as well as the noise, so every filter and fit after it can take the stream as whole.
"""

import numpy as np
import scipy

from poletrack._numba import Complexes, kernel, lean_kernel
from poletrack.core import Resumable, stretches
from poletrack.core.settings import Plan
from poletrack.stream.conditioning._buffer import Buffer

_LONGEST_HOLE = 256
"""Samples. A longer hole is a gap, however long the window."""
_LEAST_ORDER, _ORDER_A_SAMPLE = 24, 4
"""The model's order, and what each sample of the longest hole adds to it."""
_MOST_ROUNDS = 12

_AMBIENT_SPAN = 4096
"""The samples that stand for a window, where that is minutes long."""

_DITHER = 1e-6
"""Noise of this relative size is added to fit a predictor. A band that is quite empty, as after
upsampling, would give it a gain without bound."""


def longest_hole(plan: Plan) -> int:
    return min(int(plan.analysis.max_missing * plan.window), _LONGEST_HOLE)


@lean_kernel
def are_finite(samples: np.ndarray) -> bool:
    """For a short chunk this is several times as quick as numpy."""
    zeros = 0
    for k in range(len(samples)):
        zeros += samples[k] - samples[k] == 0
    return zeros == len(samples)


class Filler(Resumable):
    """Pass samples on, with NaN only where a hole cannot be filled.

    Whole samples pass at once. From a hole on they are held for about one window, so what a hole is
    filled from depends on where the holes are, and not on the chunks.
    """

    _STATE = ("_buffer", "_next")

    def __init__(self, plan: Plan, position: int) -> None:
        self.longest = longest_hole(plan)
        self.filled: list[tuple[int, int]] = []
        """The holes that were filled, for the caller to take."""
        span = min(plan.window, _AMBIENT_SPAN) if plan.analysis.ambient else plan.window
        self._past, self._block, self._ahead = span, span // 2, self.longest + span // 4
        self._is_complex = plan.stream.is_complex
        self.restart(position)

    def restart(self, position: int) -> None:
        """Go on from `position`, after a gap. Call `flush` first."""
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
        """Return all that is held."""
        return self._release(0)

    def _release(self, needed: int) -> np.ndarray:
        """Fill block by block, for as long as so many samples follow the first hole."""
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
    """Turn each run of `least` or more zeros or repeats into NaN, holding them until it knows."""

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
    """The samples, with each that is not finite replaced by its likeliest value."""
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
    """The likeliest `count` samples to follow these."""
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
    """The prediction-error filter by Burg's method, and the variance that it leaves."""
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
    """The curvature and slope, by the missing values, of squared prediction errors both ways.

    The curvature comes as its diagonals, from the main one down.
    """
    order, width, first = len(taps) - 1, 1, 0
    for i in range(len(missing)):
        while missing[i] - missing[first] > order:
            first += 1
        width = max(width, i - first + 1)
    bands = np.zeros((width, len(missing)), np.complex128)
    slopes = np.zeros(len(missing), np.complex128)
    first = stop = 0
    for start in range(len(series) - order):  # Each error involves the samples from here on.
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
