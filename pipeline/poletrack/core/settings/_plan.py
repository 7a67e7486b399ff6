"""The geometry of a stream's analysis: which samples make each window, and at what rate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poletrack.core import MAX_CHANNELS, MAX_WINDOW, MIN_WINDOW, SettingsError, as_rate, portable
from poletrack.core.settings._analysis import Analysis, seconds

DEFAULT_WINDOW = 256
MAX_SPAN = 2**24
"""The most input samples in a window or a hop."""

MAX_AMBIENT = 2**18
"""The most samples in an ambient window, after a band's decimation."""

MAX_VALUES = 1_900_000
"""In all the channels of a joint window. Two windows fit the largest message."""

MAX_LOOKAHEAD = 1024
"""The most hops for which rows may wait."""

BAND_LEAD = 10
"""Decimated samples on either side of the band filter's centre."""
WHITENING_LEAD = 8
"""Windows on either side of the whitening filter's centre."""

_PASSBAND, _STOPBAND = 0.3, 0.75
"""The band filter's edges, measured from its centre, as shares of the decimated rate."""
_LEAST_DECIMATED = 64

OFTEN_INCOMPLETE = 0.05
"""The share of a stream's windows that must be incomplete for a Python warning. Most real
recordings have a few, at onsets and clicks, and those get only a note."""

_MOST_SEARCHED = 1024
"""The most samples in a window that is searched for bursts. More would need too many templates."""

_LEAST_ENERGY = 14.0
"""Below this energy of a template, noise gives more peaks than are worth keeping."""

_AMBIENT_HOPS = 10
"""In a window. It is long, and an alarm should not wait for half of it."""


@portable
@dataclass(frozen=True)
class Stream:
    """A sequence of samples. `start` is the time of sample 0: Unix time if it `is_dated`."""

    name: str
    rate: float
    start: float = 0.0
    is_complex: bool = False
    is_dated: bool = False
    channels: tuple[str, ...] = ()
    """The names of a joint stream's channels."""

    @property
    def width(self) -> int:
        return len(self.channels) or 1

    def channel(self, number: int) -> str:
        return self.channels[number] if self.channels else self.name


class Ranking(NamedTuple):
    """A rank is the sum of a template's energies, less what the loudest trigger has beyond `cap`.

    Beyond that, a glitch in one stream explains the data better than Gaussian noise does. So the
    rank is twice the log odds of a common signal against the likelier of those two explanations.
    """

    cap: float
    least: float
    """The rank of a coincidence."""
    streams: int
    delay: float

    @property
    def floor(self) -> float:
        """The energy below which a peak cannot be part of a coincidence."""
        return max(min(self.least - (self.streams - 1) * self.cap, self.cap), _LEAST_ENERGY)

    def rank(self, total: np.ndarray, loudest: np.ndarray | float) -> np.ndarray:
        return total - np.maximum(loudest - self.cap, 0)


class Plan:
    """Settings made concrete for one stream. Window k covers `window` samples from ``k * hop``.

    Under a band, every `decimation`-th filtered sample is kept, which leaves `length` in a window.
    A filter centred on `shift` cycles a sample makes those samples complex.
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
        """The input samples for which rows may wait."""
        if analysis.lookahead:
            self.lookahead = self._count(
                "lookahead", analysis.lookahead, 1, MAX_LOOKAHEAD * self.hop
            )
        if analysis.ambient:  # Its transform picks the band, without a filter's lead.
            self.decimation, self.shift = least_decimation(
                stream, analysis, self.window, MAX_AMBIENT
            )
        else:
            most = min(self.window // _LEAST_DECIMATED, self.hop)
            self.decimation, self.shift = band_decimation(stream, analysis, most)
        self.length = self.window // self.decimation
        if stream.width > MAX_CHANNELS:
            raise SettingsError(
                f"{stream.name} has {stream.width:,} channels, and `joint` takes "
                f"{MAX_CHANNELS}: choose some with `channel`"
            )
        if self.length > (limit := most_samples(stream, analysis)):
            raise SettingsError(
                f"window = {analysis.window!r} leaves {self.length:,} samples to solve, and the "
                f"limit is {limit:,}: shorten the window, or set a narrower band"
            )
        self.is_complex = stream.is_complex or self.shift != 0
        lead = BAND_LEAD * (self.decimation > 1) + WHITENING_LEAD * self.length * analysis.whiten
        self.lead = lead * self.decimation
        """Input samples that the filters need on either side of a window."""
        self.ranking = ranking_of(analysis) if self.length <= _MOST_SEARCHED else None
        """That of coincidences, if bursts are searched for in the samples and not in the rows."""

    @property
    def seeks_faint(self) -> bool:
        """Whether faint peaks may become rows. They cannot be put to the paper's two tests."""
        least, most = self.analysis.min_doublet_distance, self.analysis.max_instability
        return self.lookahead > 0 and not least and most in (None, math.inf)

    def seconds(self, index: float) -> float:
        """The stream's clock at an input sample."""
        return self.stream.start + index / self._rate

    def first_sample(self, window: int) -> int:
        """The decimated sample at which a window begins. Works on arrays, as the next two do."""
        return -(-window * self.hop // self.decimation)

    def centre(self, window: int) -> float:
        """The input sample at a window's centre."""
        return (self.first_sample(window) + (self.length - 1) / 2) * self.decimation

    def time(self, window: int) -> float:
        """The stream's clock at a window's centre."""
        return self.seconds(self.centre(window))

    def incomplete_note(self, windows: int, out_of: int) -> str:
        """Return what users are told when so many `windows` leave more than noise."""
        cure = "a shorter `window` if its lines change, and a longer one"
        if self.analysis.method == "search":
            cure += " or `method='pade'`"
        return (
            f"in {windows:,} of {out_of:,} windows of {self.stream.name} the fit is incomplete: it "
            f"leaves more than noise, so modes may be missing; try {cure} if they are crowded"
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
    """None unless the settings ask for bursts to be searched for in whitened samples."""
    settings = analysis.coincidence
    if not (settings and analysis.whiten) or analysis.joint:
        return None
    cap = 10 ** (analysis.burst.snr_db / 10)
    least = settings.streams * cap if settings.snr_db is None else 10 ** (settings.snr_db / 10)
    return Ranking(cap, least, settings.streams, settings.delay)


def band_decimation(stream: Stream, analysis: Analysis, most: int) -> tuple[int, float]:
    """The largest decimation up to `most` that keeps the band, and the filter's centre."""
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
    # The offset and the band's mirror image would pass the filter, so the samples stay real.
    return max(int(min(_PASSBAND / high, most)), 1), 0.0


def least_decimation(
    stream: Stream, analysis: Analysis, count: int, most: int
) -> tuple[int, float]:
    """As `band_decimation`, but no more than leaves at `most` so many of `count` samples."""
    needed = max(-(-count // most), 1)
    decimation, shift = band_decimation(stream, analysis, needed)
    if decimation < needed:  # Real samples may have to be shifted, which takes more decimation.
        return band_decimation(
            stream, analysis, max(min(MAX_SPAN // MAX_WINDOW, count // 1024), needed)
        )
    return decimation, shift


def most_samples(stream: Stream, analysis: Analysis) -> int:
    """In each channel of a window, after a band's decimation."""
    return min(MAX_AMBIENT if analysis.ambient else MAX_WINDOW, MAX_VALUES // stream.width)


def longest_window(stream: Stream, analysis: Analysis) -> int:
    """The most input samples that can be one window, under the band if there is one."""
    decimation = band_decimation(stream, analysis, MAX_SPAN // MAX_WINDOW)[0]
    return min(most_samples(stream, analysis) * decimation, MAX_SPAN)
