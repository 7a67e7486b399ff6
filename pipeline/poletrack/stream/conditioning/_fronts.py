"""Detect and time *fronts*: sudden falls of pressure at one sensor on a pipe.

At each of several *scales* n, the mean of the last n samples is compared with the mean of the n
samples before them. A fall is a front if this *difference* is far larger than any recent rise or
fall. So only the first wave of a disturbance is detected, and its echoes are not. The threshold is
learnt from the differences themselves, so it adapts to noise, drift and the quantisation steps of a
coarse sensor alike. The method is this project's own.

The samples are tested in *blocks* with fixed boundaries, so the result does not depend on the
chunks in which they arrive. A block lasts as long as a wave takes to travel the length of the pipe.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from poletrack.core import Resumable, portable
from poletrack.core.settings import Plan

_LEAST_BLOCK, _MOST_BLOCK = 16, 1 << 18
"""The minimum and maximum number of samples in a block. Within these limits, a block lasts as long
as a wave takes to travel the length of the pipe.
"""

_FINEST, _SCALE_STEP = 3, 4
"""The scales, in samples, at which means are compared. The largest scale is half a block. Each
further scale is `_SCALE_STEP` times smaller, down to `_FINEST`.
"""
_SPIKE = 5
"""The length, in samples, of the running median that removes spikes."""

_ECHOES, _ABOVE_ECHOES = 7, 2.2
"""The echo test: a front must be `_ABOVE_ECHOES` times as large as any rise or fall in the last
`_ECHOES` blocks. The reason is that an echo returns within four blocks, and that reflection at a
closed end can double its size.
"""

_MEMORY, _ABOVE_USUAL = 512, 2.0
"""The noise test: a front must be `_ABOVE_USUAL` times as large as the sensor's usual maximum
difference, so that noise and drift do not trigger it. The usual maximum is the third largest among
the last `_MEMORY` blocks in which the pipe was not ringing.
"""

_WARM_UP = 6
"""The number of blocks that are only used for learning, at the start and after a long gap. With the
`_BEFORE` blocks of context, no front is found in the first eight blocks, or 128 samples.
"""

_RINGING = 2
"""The pipe counts as ringing if more than this number of the latest blocks exceed the noise
threshold. A single step in pressure affects no more than this number of blocks.
"""

_FOUNDED, _LONGEST_RINGING = 32, 128
"""The limits on ringing, during which the usual level is not updated. Ringing is recognised only
after `_FOUNDED` blocks have been learnt, and for at most `_LONGEST_RINGING` blocks. Without these
limits, a sensor that happened to be quiet at first would never learn its true noise level.
"""

_BEFORE, _AFTER = 2, 3
"""The numbers of blocks of context that are kept before and after the block under test."""

_LASTING = 0.25
"""The minimum fraction of the two blocks after a front for which the pressure must stay away from
its old level, by over half of the fall, for the front to count as lasting. A spike fails this test.
"""

_TRACE = 240
"""The maximum number of samples that are kept with a front for plotting it."""


@portable
@dataclass(frozen=True, slots=True, eq=False)
class Front:
    """A sudden fall of pressure at one sensor, as when the wave from a rupture arrives."""

    sensor: str
    time: float
    """The time at which the pressure began to fall, in seconds."""
    time_std: float
    snr_db: float
    """The size of the fall, in dB, relative to the largest change that is usual at this sensor on
    the same time scale. Larger recent changes take the place of the usual change.
    """
    is_lasting: bool
    """Whether the pressure stayed away from its old level after the fall. This is false for a
    spike, and for the brief dip that is all that a sensor near a reservoir sees.
    """
    trace: np.ndarray
    """The samples around the front, for plotting. Row 0 is the time in seconds relative to `time`,
    and row 1 is the pressure relative to its level before the fall.
    """


class FrontFinder(Resumable):
    """Find sudden falls of pressure in one sensor's samples, from the index `position` on."""

    _STATE = ("_start", "_samples", "_latest", "_usual", "_ringing_for", "_resolution", "_was_loud")

    def __init__(self, plan: Plan, sensor: str, position: int = 0) -> None:
        pipe = plan.analysis.pipe
        assert pipe
        self._plan, self._sensor = plan, sensor
        crossing = math.ceil(pipe.length / pipe.wave_speed * plan.stream.rate)
        self._block = min(max(crossing, _LEAST_BLOCK), _MOST_BLOCK)
        self._scales = [self._block // 2]
        while self._scales[0] > _FINEST:
            self._scales.insert(0, max(self._scales[0] // _SCALE_STEP, _FINEST))
        self._start, self._samples = position, np.empty(0)
        # The maximum absolute difference at each scale, for each recent block.
        self._latest: deque[np.ndarray] = deque(maxlen=_ECHOES)
        self._usual = np.empty((0, len(self._scales)))
        self._ringing_for, self._resolution, self._was_loud = 0, math.inf, False

    def push(self, samples: np.ndarray, index: int) -> list[Front]:
        """Take a chunk of samples that starts at `index`, and return the fronts that are found.

        Skipped indices and NaN count as missing samples.
        """
        fronts, jump = [], index - self._start - len(self._samples)
        if jump > (_BEFORE + _AFTER + _ECHOES) * self._block:
            fronts = self.finish()  # The rest of the gap cannot change the state, so skip it.
            jump = (index - self._start - len(self._samples)) % self._block
            self._start, self._samples = index - jump, np.empty(0)
        values = np.asarray(samples.real, float)
        values = np.where(abs(values) < 1e150, values, np.nan)
        self._samples = np.concatenate([self._samples, np.full(jump, np.nan), values])
        size = (_BEFORE + 1 + _AFTER) * self._block
        while len(self._samples) >= size:
            fronts += self._judge(self._samples[:size])
            self._start, self._samples = self._start + self._block, self._samples[self._block :]
        self._samples = self._samples.copy() if len(values) > size else self._samples
        return fronts

    def finish(self) -> list[Front]:
        """End the stream, and return any fronts in the final, still unsearched samples."""
        missing = np.full((_BEFORE + _AFTER + _ECHOES) * self._block, np.nan)
        return self.push(missing, self._start + len(self._samples))

    def _judge(self, raw: np.ndarray) -> list[Front]:
        """Look for a front in one block of samples, and update the detection thresholds.

        `raw` holds `_BEFORE` blocks of context, the block to test, and `_AFTER` further blocks. The
        returned list has at most one front.
        """
        block, is_present = self._block, np.isfinite(raw)
        own = slice(_BEFORE * block, (_BEFORE + 1) * block)
        if not (is_present[: own.start].any() and is_present[own.start - block : own.stop].any()):
            self._latest.clear()  # A wave may have passed during the gap, so restart the warm-up.
            return []
        last_present = np.maximum.accumulate(np.where(is_present, np.arange(len(raw)), 0))
        held = raw[np.maximum(last_present, is_present.argmax())]
        smooth = np.median(sliding_window_view(np.pad(held, _SPIKE // 2, "edge"), _SPIKE), axis=1)
        sums = np.concatenate([[0], np.cumsum(smooth - smooth[own.start])])
        differences = [_differences(sums, scale) for scale in self._scales]
        greatest, fronts = np.array([abs(one[own]).max() for one in differences]), []
        usual = self._usual_level(abs(smooth[own.start]))
        if len(self._latest) >= _WARM_UP:
            # Leave out the previous block, in which a slow fall may already have begun. `_front`
            # checks that block in more detail.
            echoes = np.max(list(self._latest)[:-1], axis=0)
            thresholds = np.maximum(_ABOVE_USUAL * usual, _ABOVE_ECHOES * echoes)
            loud = np.flatnonzero(greatest > thresholds)
            for k in () if self._was_loud else loud:
                at = own.start + int((abs(differences[k][own]) > thresholds[k]).argmax())
                found = differences[k], self._scales[k], at, thresholds[k]
                if fronts := self._front(raw, smooth, *found):
                    break
            self._was_loud = len(loud) > 0
        self._learn(greatest, usual, held[own.start - block : own.start])
        return fronts

    def _usual_level(self, pressure: float) -> np.ndarray:
        """Return the largest change of pressure that is usual at this sensor, for each time scale.

        A change is the difference between the means of two adjacent stretches of samples. The
        largest change in each past block of samples is stored. The result is the third largest of
        these, or the largest or second largest while few are stored. It is never below the sensor's
        quantisation step.
        """
        floor = max(1e-9 * pressure, self._resolution if self._resolution < math.inf else 1e-300)
        if not len(self._usual):
            return np.full(len(self._scales), floor)
        rank = min(len(self._usual) // _FOUNDED, 2) + 1
        return np.maximum(np.partition(self._usual, -rank, axis=0)[-rank], floor)

    def _learn(self, greatest: np.ndarray, usual: np.ndarray, samples: np.ndarray) -> None:
        """Update the record of this sensor's usual pressure changes, and its quantisation step.

        `greatest` is the largest change in the latest block of samples, at each time scale. It
        joins a short queue. The queue's oldest entry enters the record of usual changes, unless
        pressure waves are still echoing in the pipe.
        """
        steps = abs(np.diff(samples))
        if not len(self._usual) or self._resolution < math.inf:
            self._resolution = float(steps[steps > 0].min(initial=self._resolution))
        if len(self._latest) == _ECHOES:
            ratios = (np.array([*self._latest, greatest]) / usual).max(axis=1)
            has_begun = len(self._usual) >= _FOUNDED and np.sum(ratios > _ABOVE_USUAL) > _RINGING
            goes_on = self._ringing_for > 0 and ratios.max() > 1.25
            self._ringing_for = self._ringing_for + 1 if has_begun or goes_on else 0
            if not 0 < self._ringing_for < _LONGEST_RINGING:
                self._usual = np.vstack([self._usual[1 - _MEMORY :], self._latest[0]])
        elif len(self._latest) == _WARM_UP - 1 and not len(self._usual):
            self._usual = np.array(self._latest)
        self._latest.append(greatest)

    def _front(
        self,
        raw: np.ndarray,
        smooth: np.ndarray,
        differences: np.ndarray,
        scale: int,
        at: int,
        threshold: float,
    ) -> list[Front]:
        """Time a suspected fall of pressure, and return a list of one `Front`, or an empty list.

        `differences` is the change in mean pressure over `scale` samples, whose magnitude exceeded
        `threshold` at the sample `at`. The list is empty if the change is a rise, if a comparable
        change came just before it, or if its onset cannot be timed.
        """
        block, fall = self._block, -differences[at : at + 2 * scale].min()
        (quiet,) = np.nonzero(differences[:at] > -threshold / _ABOVE_ECHOES)
        begin = max(int(quiet[-1]) - 2 * scale, block // 2) if len(quiet) else block // 2
        earlier = abs(differences[block : begin + scale + 1]).max(initial=0)
        rise = differences[begin : at + 1].max()
        if differences[at] > 0 or _ABOVE_ECHOES * max(earlier, rise) > fall:
            return []
        first = max(begin - max(2 * scale, block // 2), 0)
        level = float(np.median(smooth[first : begin + 1]))
        pressure = smooth - level
        fall = -pressure[at : at + 2 * scale].min()
        onset, std = _onset(
            raw[first:] - level, pressure[first:], begin - first, fall, threshold / _ABOVE_ECHOES
        )
        if math.isnan(onset):
            return []
        onset += first
        is_away = abs(pressure[math.ceil(onset) :][: 2 * block]) > fall / 2
        shown = np.arange(max(round(onset) - block, 0), min(round(onset) + 2 * block, len(raw)))
        shown = shown[:: -(-len(shown) // _TRACE)]
        rate = self._plan.stream.rate
        trace = np.array([(shown - onset) / rate, raw[shown] - level], np.float32)
        time = self._plan.seconds(self._start) + onset / rate
        snr_db = 20 * math.log10(fall * _ABOVE_USUAL / threshold)
        return [
            Front(self._sensor, time, std / rate, snr_db, bool(is_away.mean() >= _LASTING), trace)
        ]


def _differences(sums: np.ndarray, scale: int) -> np.ndarray:
    """Return the running mean over `scale` samples, minus the same mean `scale` samples earlier.

    `sums` is the cumulative sum of the samples, with a leading zero.
    """
    steps = (sums[2 * scale :] - 2 * sums[scale:-scale] + sums[: -2 * scale]) / scale
    return np.concatenate([np.zeros(2 * scale - 1), steps])


def _onset(
    raw: np.ndarray, smooth: np.ndarray, quiet: int, fall: float, usual: float
) -> tuple[float, float]:
    """Return the fractional index at which a fall of pressure began, and its standard deviation.

    The pressure is constant at least up to the index `quiet`, apart from changes of the size
    `usual`. A constant followed by a linear ramp is fitted to only the first part of the fall,
    because echoes soon distort the rest, and do so differently at each sensor. The result is the
    mean of the candidate onsets, weighted by their likelihoods. Both values are NaN if too few
    samples precede the fall.
    """
    before = raw[: quiet + 1][np.isfinite(raw[: quiet + 1])]
    if len(before) < _FINEST:
        return math.nan, math.nan
    noise = max(1.5 * float(np.median(abs(before - np.median(before)))), usual / 3, fall / 200)
    depth = min(max(8 * noise, 0.15 * fall), 0.8 * fall)
    last = quiet + int((smooth[quiet:] <= -depth).argmax())
    times = np.flatnonzero(np.isfinite(raw[: last + 1]))
    times = times[:: -len(times) // 400 or -1][::-1]
    values = np.clip(raw[times], smooth[times] - 4 * noise, smooth[times] + 4 * noise)
    onsets = np.linspace(
        times[times <= min(quiet, last - 2)].max(initial=0), times[-1], 400, endpoint=False
    )
    ramps = np.maximum(times - onsets[:, None], 0)
    ramps -= ramps.mean(axis=1, keepdims=True)
    gains = (ramps @ values) ** 2 / np.maximum((ramps**2).sum(axis=1), 1e-300)
    odds = np.exp((gains - gains.max()) / (2 * noise**2))
    onset = float(np.average(onsets, weights=odds))
    variance = np.average((onsets - onset) ** 2, weights=odds)
    # Real fronts are rounded, so the start of the ramp is uncertain by a quarter of its length.
    return onset, math.sqrt(variance + 1 / 12 + ((last - onset) / 4) ** 2)
