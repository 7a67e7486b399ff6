"""The streaming FIR filters for the settings `band` and `whiten`.

Both filters have linear phase. Each output gets the index of the input at the filter's centre,
which compensates for the delay. Each output is a single sum in a fixed order, so it does not depend
on the size of the chunks. A *run* is a stretch of input without a gap, and every output uses input
from only one run.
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
"""The schedule of the whitening filter, in filter lengths of 16 windows each. The filter is first
learnt after `_WARM_UP` lengths (64 windows). It is then learnt again every `_RELEARN` lengths (64
windows), from at most the last `_MEMORY` lengths (256 windows).
"""
_DYNAMIC_RANGE = 1e-16
"""The minimum power that whitening assumes at any frequency, relative to the spectrum's peak."""
_EMPTY = 1e-6
"""The power, relative to the band's upper quartile, below which a frequency counts as empty (-60
dB), as after upsampling. Whitening amplifies an empty frequency no more than one at this level.
Otherwise the leakage from the ends of the data into that frequency would dominate the output.
"""

_SMOOTHING = 8
"""The number of bins on either side over which the spectrum is averaged for whitening. Without this
smoothing, the errors of the estimated spectrum would add to the noise.
"""
_ENOUGH_SEGMENTS, _DOUBT = 24, 1.4
"""A safety margin for a spectrum that averages fewer than `_ENOUGH_SEGMENTS` segments, whose errors
could be mistaken for bursts. The burst search then multiplies the noise power by
``1 + _DOUBT * (1 / segments - 1 / _ENOUGH_SEGMENTS)``.
"""
_LINE = 4.0
"""The number of standard deviations above its neighbours' median at which a bin counts as a
spectral line, and is exempt from smoothing. Bins far below the median are still smoothed, because
whitening would turn such a chance dip into a line.
"""


class BandFilter(Resumable):
    """A streaming band-pass filter that also decimates.

    Aliasing shifts the band down in frequency, and the solver converts the frequencies back.
    """

    _STATE = ("_buffer", "_next")

    def __init__(self, decimation: int, shift: float, is_complex: bool) -> None:
        self._step, self._is_complex = decimation, is_complex
        self._lead = BAND_LEAD * self._step
        self._taps = band_taps(decimation, shift, is_complex)
        self.begin_run(0)

    def begin_run(self, index: int) -> int:
        """Restart at the input sample `index`, as after a gap. Return the next output's index."""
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
    """A streaming filter that divides a signal by its own running amplitude spectrum.

    Steady lines are flattened along with the noise. The first samples are held back until there are
    enough to estimate the spectrum, and are then filtered too.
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
        self._buffer = Buffer(plan.is_complex)  # the input samples, with the gaps left out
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
        """Restart at the input sample `index`, as after a gap. Return the next output's index."""
        self._first = self._buffer.stop  # the first input sample that the next output uses
        self._offset = index - self._buffer.stop
        self._run_start = self._buffer.stop
        self.head: np.ndarray | None = None
        """The whitened samples from the start of the run up to its first regular output, for the
        burst search. They use input that is predicted backwards in time. The value is None until
        the first regular output exists.
        """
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
        """End a gap-free run of samples, and return any output that was waiting for a filter.

        If no whitening filter has been learnt yet, one is learnt now, provided that the run has
        enough samples.
        """
        if not len(self._taps) and self._buffer.stop - self._first > self._size:
            self._learn(self._buffer.stop)
        return self.push(self._buffer.read(self._buffer.stop, self._buffer.stop))

    def tail(self) -> np.ndarray:
        """Return the last whitened samples before a gap or the stream's end, which `push` omits.

        To compute them, the filter needs input from beyond the last sample. Linear prediction
        supplies that input.
        """
        return self._margin(self._buffer.read(self._first, self._buffer.stop))

    def whitening_at(self, index: int) -> Whitening:
        """Return the whitening that applies to the output sample `index`, for the burst search.

        `index` must not decrease from one call to the next.
        """
        while len(self._learnt) > 1 and self._learnt[1][0] <= index:
            self._learnt.popleft()
        return self._learnt[0][1]

    def gain_at(self, index: int) -> tuple[np.ndarray, float]:
        """Return the filter's gain in each FFT bin of a window, at the output sample `index`.

        Also return the output index at which the gain next changes, or infinity if that is not yet
        known. `index` must not decrease from one call to the next.
        """
        del self._gains[: bisect_right(self._gains, index, key=lambda entry: entry[0]) - 1]
        return self._gains[0][1], self._gains[1][0] if len(self._gains) > 1 else np.inf

    def _filter_up_to(self, stop: int) -> np.ndarray:
        ready = self._buffer.read(self._first, stop)
        filtered = fir(ready, self._taps, 1)
        if self._has_margins and len(filtered) and self._first == self._run_start:
            self.head = self._margin(ready[self._size - 1 :: -1].conj())[::-1].conj()
        if len(self._former) and (left := self._faded_at - self._first) > 0:
            # Cross-fade from the old filter to the new one. Loud noise leaks through them
            # differently, so an abrupt switch would put a step in the output.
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
        # Detrending has removed power from the three bins around zero frequency.
        power[[-1, 0, 1]] = power[[-2, -1, 0, 1, 2]].max()
        # The gain has a geometric mean of 1, so the taps do not depend on the samples' scale.
        least = max(
            _DYNAMIC_RANGE * (power.max() or 1), _EMPTY * np.quantile(power[self._in_band], 0.75)
        )
        power, floor = _smoothed(np.maximum(power, least), segments)
        nepers = np.log(power) / 2
        response = np.exp(nepers.mean() - nepers)
        taps = np.fft.ifft(response)[np.arange(self._lead, -self._lead - 1, -1)] * hann
        # The spectrum was detrended, so the filter must block offset and drift.
        if past.dtype.kind != "c":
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
    """Smooth a power spectrum over frequency, and return it with its lines and without them.

    `segments` is the number of periodograms that were averaged, which sets the threshold for lines.
    """

    def around(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(values, _SMOOTHING, "wrap"), 2 * _SMOOTHING + 1)

    # A running median follows any slope, and a running mean then reduces the median's noise.
    middle = np.exp(around(np.log(np.median(around(power), axis=1)))[:, 4:-4].mean(axis=1))
    is_line = np.cbrt(power / middle) - 1 > _LINE / (3 * np.sqrt(segments))
    is_line |= (np.roll(is_line, 1) | np.roll(is_line, -1)) & (power > middle)
    floor = middle * around(np.where(is_line, 1, power / middle)).mean(axis=1)
    return np.where(is_line, power, floor), floor
