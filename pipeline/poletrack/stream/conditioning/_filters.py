"""The streaming filters behind `band` and `whiten`.

Both have linear phase and number each output after the input at their centre, which takes their
delay out. An output is one sum in a fixed order, so the size of the chunks cannot change it. A
*run* is a stretch of input without a gap, and no output reaches outside its run.
"""

import math
from bisect import bisect_right
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from poletrack.core import Resumable
from poletrack.core.settings import BAND_LEAD, WHITENING_LEAD, Plan
from poletrack.estimate import band_taps, fir
from poletrack.estimate.bursts import Whitening
from poletrack.stream.conditioning._buffer import Buffer
from poletrack.stream.conditioning._holes import predicted
from poletrack.stream.conditioning._spectrum import robust_spectrum

_WARM_UP, _RELEARN, _MEMORY = 4, 4, 16
"""In lengths of the filter: the past that it first learns from, the interval, and the most past."""
_DYNAMIC_RANGE = 1e-16
_EMPTY = 1e-6
"""A frequency with this share of the power that is usual in the band is empty, and is not raised
further. What leaks there from an end of the data would otherwise outweigh everything."""

_SMOOTHING = 8
"""Bins on either side over which the spectrum is averaged. Its errors would add to the noise."""
_ENOUGH_SEGMENTS, _DOUBT = 24, 1.4
"""The errors of a spectrum from fewer segments would pass as bursts. So the search takes the
noise's power to be higher, by the second number times the difference of their inverses."""
_LINE = 4.0
"""Standard deviations above its neighbours' median from which a bin is a line, and is not averaged.
A bin that is far below it is averaged, or the filter would make a line of that error."""


class BandFilter(Resumable):
    """Pass the band and decimate. Aliasing does the shift in frequency; the solver unfolds it."""

    _STATE = ("_buffer", "_next")

    def __init__(self, decimation: int, shift: float, is_complex: bool) -> None:
        self._step, self._is_complex = decimation, is_complex
        self._lead = BAND_LEAD * self._step
        self._taps = band_taps(decimation, shift, is_complex)
        self.begin_run(0)

    def begin_run(self, index: int) -> int:
        """Expect input `index` next, and return the index of the next output."""
        self._buffer = Buffer(self._is_complex, index)
        self._next = -(-(index + self._lead) // self._step)
        return self._next

    def push(self, samples: np.ndarray) -> np.ndarray:
        buffer = self._buffer
        buffer.append(samples)
        ready = buffer.read(self._next * self._step - self._lead, buffer.stop)
        filtered = fir(ready, self._taps, self._step)
        self._next += len(filtered)
        buffer.forget(self._next * self._step - self._lead)
        return filtered


class WhiteningFilter(Resumable):
    """Flatten the stream by its own running spectrum, steady lines included.

    The first samples are held until there are enough to learn from, and are then filtered too.
    """

    _STATE = (
        "_buffer",
        "_taps",
        "_former",
        "_faded_at",
        "_due",
        "_gains",
        "_learnt",
        "_first",
        "_offset",
        "_run_start",
        "head",
    )

    def __init__(self, plan: Plan) -> None:
        self._length, self._lead = plan.length, WHITENING_LEAD * plan.length
        self._size = 2 * self._lead
        self._buffer = Buffer(plan.is_complex)  # all runs, end to end
        self._taps: np.ndarray = np.empty(0)
        self._former, self._faded_at = self._taps, 0
        self._fade = np.hanning(2 * self._size + 1)[self._size + 1 :]
        self._due = _WARM_UP * self._size
        self._gains: list[tuple[int, np.ndarray]] = []
        self._learnt: deque[tuple[int, Whitening]] = deque()
        rate = plan.stream.rate / plan.decimation
        low, high = (edge * self._size / rate for edge in plan.analysis.band or (0, rate))
        self._in_band = np.arange(math.floor(low), math.ceil(high)) % self._size
        self._has_margins = plan.ranking is not None
        self.begin_run(0)

    def begin_run(self, index: int) -> int:
        """Expect input `index` next, and return the index of the next output."""
        self._first = self._buffer.stop  # the first input of the next output
        self._offset = index - self._buffer.stop
        self._run_start = self._buffer.stop
        self.head: np.ndarray | None = None
        """For the search of bursts: the outputs before the run's first, once that has been made."""
        return index + self._lead

    def push(self, samples: np.ndarray) -> np.ndarray:
        self._buffer.append(samples)
        pieces = [samples[:0]]
        while self._buffer.stop >= self._due:
            if len(self._taps):
                pieces.append(self._filter_up_to(self._due))
            self._learn(self._due)
            self._due += _RELEARN * self._size
        if len(self._taps):
            pieces.append(self._filter_up_to(self._buffer.stop))
            self._buffer.forget(self._due - _MEMORY * self._size)
        return np.concatenate(pieces)

    def end_run(self) -> np.ndarray:
        """Return what the warm-up still holds, whitened by as much as there is to learn from."""
        if not len(self._taps) and self._buffer.stop - self._first > self._size:
            self._learn(self._buffer.stop)
        return self.push(self._buffer.read(self._buffer.stop, self._buffer.stop))

    def tail(self) -> np.ndarray:
        """The outputs after the last of a run that has ended, as if it went on as predicted."""
        return self._margin(self._buffer.read(self._first, self._buffer.stop))

    def whitening_at(self, index: int) -> Whitening:
        """That of output `index`. Calls must not go back in time."""
        while len(self._learnt) > 1 and self._learnt[1][0] <= index:
            self._learnt.popleft()
        return self._learnt[0][1]

    def gain_at(self, index: int) -> tuple[np.ndarray, float]:
        """The gain in each bin of a window at output `index`, and the index where it next changes.

        Calls must not go back in time.
        """
        del self._gains[: bisect_right(self._gains, index, key=lambda entry: entry[0]) - 1]
        return self._gains[0][1], self._gains[1][0] if len(self._gains) > 1 else np.inf

    def _filter_up_to(self, stop: int) -> np.ndarray:
        ready = self._buffer.read(self._first, stop)
        filtered = fir(ready, self._taps, 1)
        if self._has_margins and len(filtered) and self._first == self._run_start:
            self.head = self._margin(ready[self._size - 1 :: -1].conj())[::-1].conj()
        if len(self._former) and (left := self._faded_at - self._first) > 0:
            # Loud noise leaks through any two filters differently, so a switch would be a step.
            former = fir(ready[: left + self._size], self._former, 1)
            filtered[: len(former)] += self._fade[-left:][: len(former)] * (
                former - filtered[: len(former)]
            )
        self._first += len(filtered)
        return filtered

    def _margin(self, last: np.ndarray) -> np.ndarray:
        return fir(np.concatenate((last, predicted(last, self._lead))), self._taps, 1)

    def _learn(self, stop: int) -> None:
        past = self._buffer.read(stop - _MEMORY * self._size, stop)
        hann = np.hanning(self._size + 1)
        power, scale, segments = robust_spectrum(past, hann[:-1], self._lead)
        power[[-1, 0, 1]] = power[[-2, -1, 0, 1, 2]].max()  # the trend was taken from these
        # The gain has a geometric mean of 1, so the taps do not depend on the samples' scale.
        least = max(
            _DYNAMIC_RANGE * (power.max() or 1), _EMPTY * np.quantile(power[self._in_band], 0.75)
        )
        power, floor = _smoothed(np.maximum(power, least), segments)
        nepers = np.log(power) / 2
        response = np.exp(nepers.mean() - nepers)
        taps = np.fft.ifft(response)[np.arange(self._lead, -self._lead - 1, -1)] * hann
        if past.dtype.kind != "c":  # The spectrum knows nothing of offset and drift.
            taps -= hann * taps.sum() / hann.sum()
        self._former, self._faded_at = self._taps, self._first + self._size
        self._taps = taps if past.dtype.kind == "c" else taps.real.copy()
        per_bin = 2 * WHITENING_LEAD
        gain = np.roll(response, per_bin // 2).reshape(self._length, per_bin).mean(axis=1)
        self._gains.append((self._first + self._offset + self._lead, gain))
        if self._has_margins:
            doubt = 1 + _DOUBT * max(1 / segments - 1 / _ENOUGH_SEGMENTS, 0)
            level = scale * float(np.exp(nepers.mean())) * math.sqrt(doubt)
            whitening = Whitening(
                floor**-0.5 * np.where(floor > 2 * least, 1, _EMPTY), level, self._taps
            )
            self._learnt.append((self._gains[-1][0], whitening))


def _smoothed(power: np.ndarray, segments: int) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum that is averaged between its lines, and the same without them."""

    def around(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(values, _SMOOTHING, "wrap"), 2 * _SMOOTHING + 1)

    # The median follows any slope, and the mean then takes out its noise.
    middle = np.exp(around(np.log(np.median(around(power), axis=1)))[:, 4:-4].mean(axis=1))
    is_line = np.cbrt(power / middle) - 1 > _LINE / (3 * np.sqrt(segments))
    is_line |= (np.roll(is_line, 1) | np.roll(is_line, -1)) & (power > middle)
    floor = middle * around(np.where(is_line, 1, power / middle)).mean(axis=1)
    return np.where(is_line, power, floor), floor
