"""Fronts: sudden falls of pressure at one sensor, found in its samples and timed.

At several scales n, the mean of the last n samples is compared with that of the n before. A
difference is a front if it is far greater than any other lately, whether those were rises or falls.
So only the first wave of a disturbance counts, and its echoes do not. The threshold is learnt from
the differences themselves, which covers noise, drift and the steps of a coarse sensor alike.

The samples are judged in blocks with fixed edges, so the chunks in which they came do not matter.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from poletrack.core import Resumable, portable
from poletrack.core.settings import Plan

_LEAST_BLOCK, _MOST_BLOCK = 16, 1 << 18
"""A block is the time that a wave takes along the pipe, within so many samples."""

_FINEST, _SCALE_STEP = 3, 4
_SPIKE = 5
"""The samples of the running median that takes out spikes."""

_ECHOES, _ABOVE_ECHOES = 7, 2.2
"""A front is so many times the greatest difference in so many blocks. An echo is back within four
blocks, and a closed end may have doubled it."""

_MEMORY, _ABOVE_USUAL = 512, 2.0
"""It is also so many times the third greatest in so many blocks in which the pipe did not ring."""

_WARM_UP = 6
"""The blocks that are heard before any is judged."""

_RINGING = 2
"""The pipe rings if more than so many of the latest blocks are loud. A lone step fills no more."""

_FOUNDED, _LONGEST_RINGING = 32, 128
"""Loudness counts as ringing only after so many usual blocks, and for at most so many. Otherwise a
sensor that happened to be calm at first would never have its restlessness learnt."""

_BEFORE, _AFTER = 2, 3
"""The blocks that are kept on either side of the one that is judged."""

_LASTING = 0.25
"""A front lasts if the pressure is off its old level for this share of the next two blocks."""

_TRACE = 240
"""The most samples that are kept for a picture."""


@portable
@dataclass(frozen=True, slots=True, eq=False)
class Front:
    sensor: str
    time: float
    """That at which the pressure began to fall."""
    time_std: float
    snr_db: float
    """The fall over the greatest difference that is usual at its scale."""
    is_lasting: bool
    """A spike is not. Nor is the brief dip that is all that a sensor near a reservoir sees."""
    trace: np.ndarray
    """Two rows: the seconds from `time`, and the pressure less its old level."""


class FrontFinder(Resumable):
    """Find the fronts of one sensor, from the sample `position` on."""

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
        self._latest: deque[np.ndarray] = deque(maxlen=_ECHOES)  # each block's greatest differences
        self._usual = np.empty((0, len(self._scales)))
        self._ringing_for, self._resolution, self._was_loud = 0, math.inf, False

    def push(self, samples: np.ndarray, index: int) -> list[Front]:
        """Take the samples from `index` on. Those that it skips are missing, and so is NaN."""
        fronts, jump = [], index - self._start - len(self._samples)
        if jump > (_BEFORE + _AFTER + _ECHOES) * self._block:
            fronts = self.finish()  # What is left of the hole then changes nothing.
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
        """Judge the blocks that were waiting for later samples."""
        missing = np.full((_BEFORE + _AFTER + _ECHOES) * self._block, np.nan)
        return self.push(missing, self._start + len(self._samples))

    def _judge(self, raw: np.ndarray) -> list[Front]:
        """Look for a front in the block that lies between those before and after it."""
        block, is_present = self._block, np.isfinite(raw)
        own = slice(_BEFORE * block, (_BEFORE + 1) * block)
        if not (is_present[: own.start].any() and is_present[own.start - block : own.stop].any()):
            self._latest.clear()  # A wave may have passed unseen, so the warm-up begins again.
            return []
        last_present = np.maximum.accumulate(np.where(is_present, np.arange(len(raw)), 0))
        held = raw[np.maximum(last_present, is_present.argmax())]
        smooth = np.median(sliding_window_view(np.pad(held, _SPIKE // 2, "edge"), _SPIKE), axis=1)
        sums = np.concatenate([[0], np.cumsum(smooth - smooth[own.start])])
        differences = [_differences(sums, scale) for scale in self._scales]
        greatest, fronts = np.array([abs(one[own]).max() for one in differences]), []
        usual = self._usual_level(abs(smooth[own.start]))
        if len(self._latest) >= _WARM_UP:
            # A slow fall may have begun in the last block, so that one is looked at more closely.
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
        """Return the greatest difference at each scale that is nothing special."""
        floor = max(1e-9 * pressure, self._resolution if self._resolution < math.inf else 1e-300)
        if not len(self._usual):
            return np.full(len(self._scales), floor)
        rank = min(len(self._usual) // _FOUNDED, 2) + 1
        return np.maximum(np.partition(self._usual, -rank, axis=0)[-rank], floor)

    def _learn(self, greatest: np.ndarray, usual: np.ndarray, samples: np.ndarray) -> None:
        """Keep a block's differences. The oldest join the usual ones, unless the pipe rings."""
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
        """Describe what passed the `threshold` at the sample `at`, if it is a first fall."""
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
    """Return, at each sample, the mean of the last `scale` samples less that of those before."""
    steps = (sums[2 * scale :] - 2 * sums[scale:-scale] + sums[: -2 * scale]) / scale
    return np.concatenate([np.zeros(2 * scale - 1), steps])


def _onset(
    raw: np.ndarray, smooth: np.ndarray, quiet: int, fall: float, usual: float
) -> tuple[float, float]:
    """Return the index at which a fall began, and its standard deviation, or NaN.

    The pressure is level up to the index `quiet` at least, but for changes of the `usual` size. A
    level and then a straight ramp are fitted to the top of the fall alone, because echoes soon bend
    the rest, and differently at each sensor. The onset is the mean over its likelihood.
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
    # Real fronts are rounded, so the ramp's foot is off by a share of its length.
    return onset, math.sqrt(variance + 1 / 12 + ((last - onset) / 4) ** 2)
