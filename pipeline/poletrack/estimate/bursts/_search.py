"""The matched filtering of one stream, block by block, and the grouping of peaks into triggers.

A peak is a template's best match within one window length, and its energy is its squared SNR.
"""

import math
from collections import deque
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.core import Resumable, portable
from poletrack.estimate.bursts._glitches import without_glitches
from poletrack.estimate.bursts._templates import BLOCK, LONGEST, bank
from poletrack.estimate.bursts._trigger import PEAK, Trigger

REACH = 4
"""The number of window lengths on either side of a trigger that belong to it. The trigger is the
loudest peak in that interval, so of bursts that are closer together, only some are reported."""

LAG = BLOCK + 2 * REACH
"""How far back future triggers may need whitened samples, in window lengths before the latest."""

_STRIDE = BLOCK - LONGEST - 1
"""The step from one block to the next, in window lengths. Blocks overlap by the longest template,
and by one more window length for the taper at their ends."""

_ECHO = (12, 100.0)
"""A trigger is dropped as the echo of a louder peak if that peak lies within the first value, in
window lengths, and has at least the second value times its energy (20 dB more)."""

_LEAKAGE = 2e-3
"""The fraction of a loud burst's energy that circular convolution may spread to other times in its
block. Peaks below this fraction of the block's excess energy are ignored."""

_MOST_PEAKS, _LEAST_SHARE = 64, 0.5
"""The maximum number of peaks that a trigger keeps, and their minimum energy as a fraction of the
loudest peak's."""

_RISEN, _RISEN_BLOCKS = 0.9, 4
"""A margin and a number of blocks, for detecting that the noise has risen. If the measured variance
times the margin exceeds the expected variance in that many consecutive blocks, SNRs are reduced."""

_GAIN_POINTS = 32
"""The number of frequencies at which a trigger stores the gain of the whitening filter."""


@portable
class Whitening(NamedTuple):
    """The whitening filter that was applied to a stream, and must be applied to the templates."""

    gain: np.ndarray
    """The filter's gain in each FFT bin of a block, without its notches at spectral lines."""
    level: float
    """The standard deviation of the noise after whitening."""
    taps: np.ndarray = np.empty(0)


class _Stretch(NamedTuple):
    """Consecutive whitened samples, which start at the index `first` of the stream."""

    samples: np.ndarray
    """The samples, in units of the noise's standard deviation."""
    first: int


class BurstSearch(Resumable):
    """The matched-filter search of one stream of whitened samples, which produces triggers.

    Sample 0 is at the time `start`, and a window has `length` samples at `rate` Hz. `least` is the
    minimum squared SNR of a trigger. `whitening_at` returns the `Whitening` that was in use at a
    given sample index. Samples arrive in runs, which are the stretches between gaps.
    """

    _STATE = (
        "_searched",
        "_levels",
        "_first",
        "_stop",
        "_judged",
        "_block",
        "_origin",
        "_samples",
        "_peaks",
        "_owned",
        "_behind",
        "_owned_behind",
        "_glitch",
    )
    _ADDED = ("_behind", "_owned_behind", "_glitch")

    def __init__(
        self,
        band: tuple[float, float],
        rate: float,
        length: int,
        start: float,
        least: float,
        whitening_at: Callable[[int], Whitening],
    ) -> None:
        self._bank = bank(*band, rate, length)
        self._band, self._rate, self._length, self._start = band, rate, length, start
        self._least, self._whitening_at = least, whitening_at
        self._fade = np.hanning(length + 2)[1 : length // 2 + 1]
        self._searched, self._levels = 0.0, deque([1.0], _RISEN_BLOCKS)
        self._whitening: Whitening | None = None
        self.begin_run(0)

    def begin_run(self, index: int) -> None:
        """Start a new gap-free stretch at the sample `index`, taking earlier samples to be zero."""
        self._first = self._stop = self._judged = index
        self._block = self._origin = index - LONGEST * self._length
        self._samples = np.zeros(LONGEST * self._length)
        self._peaks = np.empty(0, PEAK)  # with times in samples
        self._owned = -math.inf  # Peaks up to this time already belong to a trigger.
        # The counterparts of `_peaks` and `_owned` for the search with glitches removed.
        self._behind, self._owned_behind = self._peaks, -math.inf
        self._glitch = -math.inf  # the index of the last sample that was inpainted as a glitch

    def push(self, samples: np.ndarray) -> list[Trigger]:
        self._stop += len(samples)
        return self._extend(samples)

    def end_run(self) -> list[Trigger]:
        is_empty = self._stop == self._first
        return [] if is_empty else self._extend(np.zeros((BLOCK + REACH + 1) * self._length))

    def _extend(self, samples: np.ndarray) -> list[Trigger]:
        length, triggers = self._length, []
        self._samples = np.concatenate((self._samples, samples))
        while self._origin + len(self._samples) >= self._block + BLOCK * length:
            self._use(self._whitening_at(min(self._block + BLOCK * length, self._stop) - 1))
            triggers += self._search_block()
        unwanted = max(self._block - 2 * REACH * length - self._origin, 0)
        self._samples, self._origin = self._samples[unwanted:], self._origin + unwanted
        return triggers

    def _search_block(self) -> list[Trigger]:
        """Run the matched filters on the next block of samples, and return the new triggers.

        If the block holds glitches, it is also filtered with them removed.
        """
        assert self._whitening
        length, first = self._length, max(self._block - 2 * REACH * self._length, self._origin)
        white = self._samples[first - self._origin : self._block + BLOCK * length - self._origin]
        plain = clean = _Stretch(white / self._whitening.level, first)
        spectrum = self._transform(plain, self._block, BLOCK * length, self._bank.bins)
        power = abs(scipy.fft.ifft(spectrum, norm="ortho")) ** 2
        self._levels.append(_RISEN * float(np.median(power)) / math.log(2))
        risen = math.sqrt(max(min(self._levels), 1))
        found = behind = self._filter(spectrum / risen)
        if inpainted := without_glitches(plain.samples / risen, self._whitening.taps, length):
            clean, self._glitch = _Stretch(inpainted[0] * risen, first), first + inpainted[1]
            spectrum = self._transform(clean, self._block, BLOCK * length, self._bank.bins)
            behind = self._filter(spectrum / risen)
        self._peaks = np.concatenate((self._peaks, found))
        self._behind = np.concatenate((self._behind, behind))
        self._block += _STRIDE * length
        triggers = self._judge(min(self._block - REACH * length, self._stop), plain, clean)
        oldest = self._judged - _ECHO[0] * length
        self._peaks, self._behind = (x[x["time"] > oldest] for x in (self._peaks, self._behind))
        return triggers

    def _use(self, whitening: Whitening) -> None:
        """Whiten the templates, and scale them so that noise has a mean squared SNR of 2."""
        if whitening is self._whitening:
            return
        gain = whitening.gain[self._bank.bins % len(whitening.gain)]
        self._whitening, self._gain = whitening, (gain / gain.max()).astype(np.float32)
        self._filters = []
        for group in self._bank.groups:
            filters = group.filters * self._gain[group.bins]
            norms = np.linalg.norm(filters, axis=1, keepdims=True)
            self._filters.append(filters * (math.sqrt(2) / np.maximum(norms, 1e-18)))

    def _transform(self, source: _Stretch, first: int, count: int, bins: np.ndarray) -> np.ndarray:
        """Return the given FFT `bins` of `count` tapered samples, from the index `first` on.

        The transform is scaled so that noise has a variance of 1 in each bin.
        """
        samples = source.samples[first - source.first :][:count].copy()
        samples[: len(self._fade)] *= self._fade  # The taper limits leakage from outside the band.
        samples[-len(self._fade) :] *= self._fade[::-1]
        values = scipy.fft.fft(samples, count, norm="ortho")[bins % count]
        return (values / np.maximum(abs(values) / 1e12, 1)).astype(np.complex64)

    def _filter(self, spectrum: np.ndarray) -> np.ndarray:
        """Apply all matched filters to the next block's `spectrum`, and return their peaks."""
        bank = self._bank
        excess = 2 * float(np.vdot(spectrum, spectrum).real - len(spectrum))
        least, found = math.sqrt(max(self._least, _LEAKAGE * excess)), []
        for group, filters in zip(bank.groups, self._filters, strict=True):
            steps = group.bins.shape[1] // BLOCK  # SNR values per window length
            snr = scipy.fft.ifft(spectrum[group.bins] * filters, norm="forward", overwrite_x=True)
            snr = abs(snr[:, steps // 2 :][:, : _STRIDE * steps])
            loud = np.flatnonzero(snr.max(axis=1) >= least)
            if len(loud):
                windows = snr[loud].reshape(len(loud), _STRIDE, steps)
                k, window = np.nonzero(windows.max(axis=2) >= least)
                step, numbers = windows[k, window].argmax(axis=1), group.numbers[loud[k]]
                peaks = np.empty(len(k), PEAK)
                peaks["time"] = self._block + (window + 0.5 + step / steps) * self._length
                peaks["time"] += bank.offsets[numbers]
                peaks["energy"], peaks["pole"] = windows[k, window, step] ** 2, bank.poles[numbers]
                found.append(peaks[(self._first <= peaks["time"]) & (peaks["time"] < self._stop)])
        return np.concatenate([self._peaks[:0], *found])

    def _judge(self, stop: int, plain: _Stretch, clean: _Stretch) -> list[Trigger]:
        """Return the new triggers before the sample `stop`, in order of time.

        `plain` holds the whitened samples, and `clean` holds them with the glitches removed.
        """
        reach, triggers = REACH * self._length, []
        # Each interval gives at most one ordinary trigger, and one with the glitches removed.
        for first in range(self._judged, stop, reach):
            last = min(first + reach, stop)
            self._searched += (last - first) / self._rate
            if (peak := self._outstanding(self._peaks, self._owned, first, last)) is not None:
                triggers.append(self._trigger(self._peaks, self._owned, peak, plain))
                self._searched, self._owned = 0.0, peak["time"] + reach
            if first > self._glitch + _ECHO[0] * self._length:
                continue
            peak = self._outstanding(self._behind, self._owned_behind, first, last)
            if peak is not None and len(cover := self._cover(peak)):
                is_tail = peak["pole"][1] > 0 and abs(peak["time"] - self._glitch) < self._length
                if not is_tail:
                    trigger = self._trigger(self._behind, self._owned_behind, peak, clean)
                    triggers.append(trigger._replace(searched=0.0, cover=cover))
                self._owned_behind = peak["time"] + reach
        self._judged = max(stop, self._judged)
        return sorted(triggers, key=attrgetter("time"))

    def _cover(self, hidden: np.void) -> np.ndarray:
        """Return the matched-filter peaks of the glitch that masked the peak `hidden`.

        `hidden` was found only after the glitch was removed. The result is empty unless a nearby
        peak has more than twice its energy (squared SNR).
        """
        apart = abs(self._peaks["time"] - hidden["time"]) / self._length
        near, far = (self._peaks[apart <= reach] for reach in (REACH, _ECHO[0]))
        if not (loudest := far["energy"].max(initial=0)) > hidden["energy"] / _LEAST_SHARE:
            return far[:0]
        groups = [far, near] if _ECHO[1] * near["energy"].max(initial=0) > loudest else [far]
        return np.concatenate([self._loudest(group, group["energy"].max()) for group in groups])

    def _loudest(self, peaks: np.ndarray, energy: float) -> np.ndarray:
        """Return the `peaks` whose squared SNR is at least half of `energy`, loudest first.

        At most 64 are returned, with their times converted from samples to seconds.
        """
        peaks = peaks[peaks["energy"] >= _LEAST_SHARE * energy]
        peaks = peaks[np.argsort(-peaks["energy"], kind="stable")[:_MOST_PEAKS]]
        peaks["time"] = self._start + peaks["time"] / self._rate
        return peaks

    def _outstanding(
        self, peaks: np.ndarray, owned: float, first: int, last: int
    ) -> np.void | None:
        """Return the loudest peak from sample `first` to `last` if it makes a trigger, else None.

        `peaks` are maxima of the matched filters' output. A peak makes no trigger if it is at or
        before the sample `owned`, up to which the previous trigger extends, if a louder peak is
        near, or if it is the echo of a much louder burst. It also makes none if its template is
        narrowband and goes on matching for `REACH` window lengths, which indicates a lasting line.
        """
        due = peaks[(first <= peaks["time"]) & (peaks["time"] < last)]
        if not len(due):
            return None
        peak: np.void = due[due["energy"].argmax()]
        apart, ratios = (
            (peaks["time"] - peak["time"]) / self._length,
            peaks["energy"] / peak["energy"],
        )
        # A peak over a window earlier must be twice as strong to suppress this one. Otherwise, in a
        # train of similar bursts, a peak that was itself suppressed could suppress the next.
        is_beaten = (abs(apart) <= REACH) & (ratios > np.where(apart < -1, 2, 1))
        if peak["time"] <= owned or is_beaten.any():
            return None
        is_own = (peaks["pole"] == peak["pole"]).all(axis=1) & (abs(apart) <= REACH + 1)
        before, after = (apart < 0) & (ratios > 0.2), (apart > 0) & (ratios > 0.5)
        frequency, damping = peak["pole"]
        is_narrow = 0 < damping < max(abs(frequency) * math.pi / 20, self._rate / self._length)
        lasts = is_narrow * max(np.sum(is_own & before), np.sum(is_own & after))
        return peak if lasts < REACH and ratios[abs(apart) <= _ECHO[0]].max() < _ECHO[1] else None

    def _trigger(self, peaks: np.ndarray, owned: float, peak: np.void, source: _Stretch) -> Trigger:
        reach = REACH * self._length
        is_own = (abs(peaks["time"] - peak["time"]) <= reach) & (peaks["time"] > owned)
        peaks = self._loudest(peaks[is_own], peak["energy"])
        first, span = math.floor(peak["time"]) - reach, 2 * reach / self._rate
        lowest = math.floor(self._band[0] * span) + 1
        bins = np.arange(lowest, max(math.ceil(self._band[1] * span), lowest + 1))
        gain = self._gain[np.linspace(0, len(self._gain) - 1, _GAIN_POINTS).round().astype(int)]
        spectrum = self._transform(source, first, 2 * reach, bins)
        return Trigger(
            peaks, self._searched, self._start + first / self._rate, span, lowest, spectrum, gain
        )
