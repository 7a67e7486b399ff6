"""The layout of a stream's windows: which samples belong to each window, and at what rate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poletrack.core import MAX_CHANNELS, MAX_WINDOW, MIN_WINDOW, SettingsError, as_rate, portable
from poletrack.core.settings._analysis import Analysis, seconds

DEFAULT_WINDOW = 256
MAX_SPAN = 2**24
"""The maximum number of input samples in a window or a hop."""

MAX_AMBIENT = 2**18
"""The maximum number of samples in an ambient window, after any decimation for a band."""

MAX_VALUES = 1_900_000
"""The maximum number of values in a joint window, summed over its channels. At this size, two
windows fit in the largest message that the service accepts."""

MAX_LOOKAHEAD = 1024
"""The maximum lookahead, in hops."""

BAND_LEAD = 10
"""The half-length of the band filter, in decimated samples."""
WHITENING_LEAD = 8
"""The half-length of the whitening filter, in window lengths."""

_PASSBAND, _STOPBAND = 0.3, 0.75
"""The distances from the band filter's centre frequency to the end of its passband and to the start
of its stopband, as fractions of the decimated sample rate."""
_LEAST_DECIMATED = 64
"""Decimation must leave at least this many samples in a window, which keeps the band filter's delay
under a sixth of a window."""

OFTEN_INCOMPLETE = 0.05
"""A Python warning is issued if more than this fraction of a stream's windows have an incomplete
fit. Most real recordings have a few such windows, at onsets and clicks, which get only a note."""

_MOST_SEARCHED = 1024
"""The longest window, in samples after decimation, for which bursts are searched for with matched
filters. A longer window would need too many templates."""

_LEAST_ENERGY = 14.0
"""The minimum energy (squared SNR) of a matched-filter peak that is kept. Below it, noise gives too
many peaks."""

_AMBIENT_HOPS = 10
"""The default number of hops in an ambient window. Such a window is long, so the usual hop of half
a window would delay alarms too much."""


@portable
@dataclass(frozen=True)
class Stream:
    """The description of a stream: its name, sample rate, start time and kind of samples.

    `start` is the time of sample 0 in seconds. It is Unix time if `is_dated` is true.
    """

    name: str
    rate: float
    start: float = 0.0
    is_complex: bool = False
    is_dated: bool = False
    channels: tuple[str, ...] = ()
    """The names of the channels of a joint stream. It is empty for any other stream."""

    @property
    def width(self) -> int:
        return len(self.channels) or 1

    def channel(self, number: int) -> str:
        return self.channels[number] if self.channels else self.name


class Ranking(NamedTuple):
    """The statistic that ranks a coincidence of matched-filter triggers in several streams.

    With E the energy (squared SNR) of one template in each stream:

        rank = sum(E) - max(max(E) - cap, 0)

    Above `cap`, a glitch in the loudest stream explains the data better than Gaussian noise does.
    So the rank is twice the log odds of a common signal against the likelier of those two
    explanations.
    """

    cap: float
    """The most energy that the loudest stream can contribute to the rank."""
    least: float
    """The minimum rank that counts as a coincidence."""
    streams: int
    """The number of streams that must agree."""
    delay: float
    """The maximum travel time of a signal between two sensors, in seconds."""

    @property
    def floor(self) -> float:
        """The energy (squared SNR) that a trigger needs in its stream to join a coincidence."""
        return max(min(self.least - (self.streams - 1) * self.cap, self.cap), _LEAST_ENERGY)

    def rank(self, total: np.ndarray, loudest: np.ndarray | float) -> np.ndarray:
        return total - np.maximum(loudest - self.cap, 0)


class Plan:
    """The analysis settings resolved into sample counts for one stream.

    Window k covers `window` input samples, starting at sample ``k * hop``. With a band, the samples
    are filtered and every `decimation`-th is kept, which leaves `length` samples in a window.
    `shift` is the filter's centre frequency in cycles per input sample. If it is not zero, the
    decimated samples are complex.
    """

    def __init__(self, stream: Stream, analysis: Analysis) -> None:
        self.stream, self.analysis = stream, analysis
        self._rate = as_rate(stream.rate)
        analysis.check_live()
        if analysis.window is None:
            decimation = band_decimation(stream, analysis, MAX_SPAN // DEFAULT_WINDOW)[0]
            self.window = max(DEFAULT_WINDOW, DEFAULT_WINDOW // 2 * decimation)
        else:
            self.window = self._count("window", analysis.window, MIN_WINDOW)
        self.hop = self.window // (_AMBIENT_HOPS if analysis.ambient else 2)
        if analysis.hop is not None:
            self.hop = self._count("hop", analysis.hop, 1)
        self.lookahead = 0
        """The lookahead in input samples: how long rows may be delayed to confirm a track."""
        if analysis.lookahead:
            self.lookahead = self._count(
                "lookahead", analysis.lookahead, 1, MAX_LOOKAHEAD * self.hop
            )
        if analysis.ambient:  # The FFT selects the band, so no filter is needed.
            self.decimation, self.shift = least_decimation(
                stream, analysis, self.window, MAX_AMBIENT
            )
        else:
            most = min(self.window // _LEAST_DECIMATED, self.hop)
            self.decimation, self.shift = band_decimation(stream, analysis, most)
        self.length = self.window // self.decimation
        if stream.width > MAX_CHANNELS:
            raise SettingsError(
                f"{stream.name} has {stream.width:,} channels, and `joint` takes at most "
                f"{MAX_CHANNELS}: choose some with `channel`"
            )
        if self.length > (limit := most_samples(stream, analysis)):
            raise SettingsError(
                f"window = {analysis.window!r} leaves {self.length:,} samples to solve, and the "
                f"limit is {limit:,}: shorten the window, or set a narrower band"
            )
        self.is_complex = stream.is_complex or self.shift != 0
        lead = BAND_LEAD * (self.decimation > 1) + WHITENING_LEAD * self.length * analysis.whiten
        """The number of extra input samples that the filters need on each side of a window."""
        self.lead = lead * self.decimation
        """Input samples that the filters need on either side of a window."""
        self.ranking = ranking_of(analysis) if self.length <= _MOST_SEARCHED else None
        """The statistic that ranks coincidences, if bursts are searched for with matched filters.
        It is None if bursts are assembled from rows instead."""

    @property
    def seeks_faint(self) -> bool:
        """Whether faint spectral peaks, below the detection threshold, may become rows of a track.

        That needs a lookahead. It is off if `min_doublet_distance` or `max_instability` is in
        force, because those two tests cannot be applied to such peaks.
        """
        least, most = self.analysis.min_doublet_distance, self.analysis.max_instability
        return self.lookahead > 0 and not least and most in (None, math.inf)

    def seconds(self, index: float) -> float:
        """Return the time, in seconds, of the input sample with this index."""
        return self.stream.start + index / self._rate

    def first_sample(self, window: int) -> int:
        """Return the index of the first decimated sample of a window, or of an array of windows."""
        return -(-window * self.hop // self.decimation)

    def centre(self, window: int) -> float:
        """Return the position of a window's centre in input samples. It also accepts arrays."""
        return (self.first_sample(window) + (self.length - 1) / 2) * self.decimation

    def time(self, window: int) -> float:
        """Return the time of a window's centre in seconds. It also accepts arrays."""
        return self.seconds(self.centre(window))

    def incomplete_note(self, windows: int, out_of: int) -> str:
        """Return a note for users that the fit left more than noise in some windows.

        `windows` is the number of such windows, and `out_of` is the total.
        """
        cure = "a shorter `window` if the oscillations change quickly, or a longer one"
        if self.analysis.method == "search":
            cure += " or `method='pade'`"
        return (
            f"in {windows:,} of {out_of:,} windows of {self.stream.name} the fit is incomplete: "
            f"the residual holds more than noise, so modes may be missing; try {cure} if they are "
            "closely spaced"
        )

    def _count(self, key: str, value: int | str, least: int, most: int = MAX_SPAN) -> int:
        count = value if isinstance(value, int) else seconds(value) * self._rate
        if not least - 0.5 <= count <= most:
            raise SettingsError(
                f"{key} = {value!r} is {count:,.0f} samples at {self._rate:g} Hz: "
                f"give from {least} to {most:,}"
            )
        return math.floor(count + 0.5)


def ranking_of(analysis: Analysis) -> Ranking | None:
    """Return the `Ranking` of coincidences, or None if the matched-filter search is not requested.

    The search needs `whiten` and a [coincidence] table, and does not work with `joint`.
    """
    settings = analysis.coincidence
    if not (settings and analysis.whiten) or analysis.joint:
        return None
    cap = 10 ** (analysis.burst.snr_db / 10)
    least = settings.streams * cap if settings.snr_db is None else 10 ** (settings.snr_db / 10)
    return Ranking(cap, least, settings.streams, settings.delay)


def band_decimation(stream: Stream, analysis: Analysis, most: int) -> tuple[int, float]:
    """Return the largest decimation factor up to `most` that preserves the setting `band`.

    Also return the filter's centre frequency in cycles per sample, which is 0 for a low-pass
    filter.
    """
    if analysis.band is None:
        return 1, 0.0
    low, high = (edge / stream.rate for edge in analysis.band)
    floor = -0.5 if stream.is_complex else 0.0
    if low < floor - 1e-6 or high > 0.5 + 1e-6:
        raise SettingsError(
            f"band = {analysis.band} does not fit a stream sampled at {stream.rate:g} Hz: "
            f"keep it between {floor * stream.rate:g} and {stream.rate / 2:g} Hz"
        )
    centre = (low + high) / 2
    decimation = max(int(min(2 * _PASSBAND / max(high - low, 1e-300), most)), 1)
    if stream.is_complex or centre * decimation > _STOPBAND:
        return decimation, centre if decimation > 1 else 0.0
    # A shifted filter would also pass 0 Hz and the band's mirror image, so use a real low-pass.
    return max(int(min(_PASSBAND / high, most)), 1), 0.0


def least_decimation(
    stream: Stream, analysis: Analysis, count: int, most: int
) -> tuple[int, float]:
    """Return a small decimation factor that reduces `count` samples to at most `most`.

    Also return the filter's centre frequency in cycles per sample. If the setting `band` is too
    wide, more than `most` samples remain, so the caller must check the length.
    """
    needed = max(-(-count // most), 1)
    decimation, shift = band_decimation(stream, analysis, needed)
    if decimation < needed:  # Shifting a band of real samples needs a larger factor.
        return band_decimation(
            stream, analysis, max(min(MAX_SPAN // MAX_WINDOW, count // 1024), needed)
        )
    return decimation, shift


def most_samples(stream: Stream, analysis: Analysis) -> int:
    """Return the maximum number of samples in each channel of a window, after decimation."""
    return min(MAX_AMBIENT if analysis.ambient else MAX_WINDOW, MAX_VALUES // stream.width)


def longest_window(stream: Stream, analysis: Analysis) -> int:
    """Return the maximum number of input samples in a window, allowing for a band's decimation."""
    decimation = band_decimation(stream, analysis, MAX_SPAN // MAX_WINDOW)[0]
    return min(most_samples(stream, analysis) * decimation, MAX_SPAN)
