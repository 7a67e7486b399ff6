"""Choose a window from a recording: the shortest that concentrates its oscillations nearly best.

A spectrogram's concentration is its mean squared power, in units of the noise. For a steady line it
doubles with the window. It stops rising once the line sweeps, decays or wanders within one. Calls
that are faint, or that hum or clicks would outweigh, decide alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from poletrack.core import MAX_WINDOW, MIN_WINDOW
from poletrack.core.settings import DEFAULT_WINDOW
from poletrack.stream.conditioning import call_power

EXCERPT = 2**19
"""The samples, from the start of each channel, that the choice is made from."""
MOST_EXCERPTS = 8
"""Those that are searched for a call."""
SURVEYED_CHANNELS = 8
"""The most channels that are looked at."""

_NEARLY_BEST = 0.4
"""Of the best concentration. The spectrogram's taper makes its windows count for about half."""
_FEWEST_WINDOWS = 6
"""End to end in the recording. Fewer would make no track."""
_FEWEST_CYCLES = 4
"""Slower waves are not told from drift. The slowest prominent one gets twice as many."""
_BEYOND_NOISE = 5.0
"""Noise passes the threshold for a cell in exp(-5) of all spectrograms."""
_AMPLE = 1e5
"""A steady line that peaks this far over the noise needs no window above the longest usual."""
_LONGEST_USUAL = 2048
_LOUD = 100.0
"""From this power over the noise, a few cells are enough to choose by."""
_FAINT_WINDOWS = 24
"""End to end in the recording, if nothing is so loud. A faint track needs many."""
_CLICK = 8.0
"""A step from sample to sample of so many times the median is no part of a faint call."""
_HUM = 4.0
"""What is so many times lower in frequency than the calls is hum."""
_CLICK_OCTAVES = 4
"""What suits a window that is so many octaves shorter than that of the calls is clicks."""
_SHORTEST_FOR_CALLS = 64
"""In shorter windows, a click that rings is as narrow as a line."""
_NEIGHBOURS = 0.4
"""The noise at a frequency is the median within this share of it."""


class Choice(NamedTuple):
    window: int
    hop: int
    concentration: dict[int, float]
    """Of each length that was tried, relative to the best. Empty if all is like noise."""
    least: int = 0
    """The shortest window that shows the oscillations clearly, or else the one chosen."""


def choose_window(
    channels: Sequence[np.ndarray],
    rate: float,
    band: tuple[float, float] | None = None,
    *,
    seeks_calls: bool = True,
) -> Choice:
    """Choose one window and hop for all the channels, which have the same length.

    The choice is made from their first `EXCERPT`, or else from the first later one with a call.
    """
    count = min(len(channels[0]), EXCERPT)
    low, high = (edge / rate for edge in band) if band else (-0.5, 0.5)
    widest = MAX_WINDOW * max(int(0.25 / max(high - low, 1e-9)), 1)
    longest = min(max(count // _FEWEST_WINDOWS, 2 * MIN_WINDOW), widest, count)
    lengths = [2**k for k in range(5, longest.bit_length())]
    whole = channels[:: -(-len(channels) // SURVEYED_CHANNELS)]
    channels = [channel[:count] for channel in whole]
    survey = _survey(channels, lengths, low, high)
    for start in range(0, len(whole[0]), count) if seeks_calls and lengths else ():
        part = [channel[: start + count][-count:] for channel in whole]
        calls = _survey(part, lengths, low, high, of_calls=True)
        if np.count_nonzero(calls.totals) > 1:  # Noise gives a ridge at one length now and then.
            survey = calls if _is_hidden(calls, survey) else survey
            break
    totals, peaks, slowest, _ = survey
    if not totals.any():
        # An oscilloscope's screen holds a few cycles, which only the whole of it shows.
        is_wave = MIN_WINDOW <= count <= widest and _survey(channels, [count], low, high)[0].any()
        window = count if is_wave else min(DEFAULT_WINDOW, max(count, MIN_WINDOW))
        return Choice(window, window // 2, {})

    totals /= totals.max()
    k = int(totals.argmax())
    while k and lengths[k - 1] * slowest >= 2 * _FEWEST_CYCLES:
        is_ample = peaks[k - 1] > _AMPLE and lengths[k - 1] >= _LONGEST_USUAL
        needs_more = peaks.max() < _LOUD and count < _FAINT_WINDOWS * lengths[k]
        if totals[k - 1] < _NEARLY_BEST and not (is_ample or needs_more):
            break
        k -= 1
    window = lengths[k]
    is_changing = totals.argmax() < len(lengths) - 1 or count < 4 * _FEWEST_WINDOWS * window
    hop = window // (4 if is_changing else 2)
    is_clear = (peaks > _AMPLE**0.5) & (np.array(lengths) * slowest >= _FEWEST_CYCLES)
    least = lengths[int(is_clear.argmax())] if is_clear.any() else window
    return Choice(window, hop, dict(zip(lengths, totals.tolist(), strict=True)), least)


class _Survey(NamedTuple):
    totals: np.ndarray
    """The concentration at each length, in which each channel counts alike."""
    peaks: np.ndarray
    """The highest power at each."""
    slowest: float
    """The lowest prominent frequency."""
    leading: float
    """The frequency that has the largest share, in the channel in which that is highest."""


def _survey(
    channels: list[np.ndarray],
    lengths: list[int],
    low: float,
    high: float,
    *,
    of_calls: bool = False,
) -> _Survey:
    totals, peaks, slowest, leading = np.zeros(len(lengths)), np.zeros(len(lengths)), 0.5, 0.0
    for channel in channels if lengths else ():
        if (white := _whitened(channel, lengths[-1], without_clicks=of_calls)) is not None:
            scores, tops, slow, lead = np.transpose(
                [
                    (0, 0, 0.5, 0)
                    if of_calls and n < _SHORTEST_FOR_CALLS
                    else _concentration(white, n, low, high, of_calls)
                    for n in lengths
                ]
            )
            totals += scores / (scores.max() + 1)  # A loud channel has no more say than the rest.
            peaks, slowest = np.maximum(peaks, tops), min(slowest, slow[scores.argmax()])
            leading = max(leading, lead[scores.argmax()])
    return _Survey(totals, peaks, slowest, leading)


def _is_hidden(calls: _Survey, everything: _Survey) -> bool:
    """Whether the calls should choose, since nothing is loud but hum or clicks."""
    octaves_longer = int(calls.totals.argmax() - everything.totals.argmax())
    is_hum = octaves_longer < 0 and everything.leading * _HUM < calls.leading
    return bool(everything.peaks.max() < _LOUD or is_hum or octaves_longer >= _CLICK_OCTAVES)


def _whitened(samples: np.ndarray, length: int, *, without_clicks: bool) -> np.ndarray | None:
    """The samples over their smooth spectrum, as `length` samples resolve it, or None if flat."""
    known = np.flatnonzero(np.isfinite(samples))
    if len(known) < 2 or (samples[known] == samples[known[0]]).all():
        return None
    filled = np.interp(np.arange(len(samples)), known, samples[known] / abs(samples[known]).max())
    steps = np.diff(filled, prepend=filled[0])  # Drift would leak from the ends.
    if without_clicks and (usual := np.median(abs(steps))):
        steps[abs(steps) > _CLICK * usual] = 0
    steps /= abs(steps).max()
    power = _spectrogram(steps, length)
    power = (
        np.median(power[power.any(axis=1)] if power.any() else power, axis=0) + 1e-6 * power.mean()
    )
    bins = np.abs(np.fft.fftfreq(length, 1 / length))[: power.size]
    centres = np.unique(np.geomspace(1, length // 2, 64).round())
    noise = np.array(
        [np.median(power[abs(bins - c) <= max(_NEIGHBOURS * c, _FEWEST_CYCLES)]) for c in centres]
    )
    frequencies = np.abs(np.fft.fftfreq(len(steps), 1 / length))
    noise = np.exp(np.interp(frequencies, centres, np.log(noise + 1e-30)))
    # Bands that are all but empty, as a codec leaves them, must not be raised to matter.
    rise = np.sin(np.pi * frequencies / length) ** 2 + 1e-30
    noise = np.maximum(noise, np.median(noise / rise) * rise)
    white = scipy.fft.ifft(scipy.fft.fft(steps) / np.sqrt(noise / np.log(2)))
    return white if samples.dtype.kind == "c" else white.real


def _concentration(
    white: np.ndarray, length: int, low: float, high: float, of_calls: bool
) -> tuple[float, float, float, float]:
    """Of the cells that stand out from noise: their mean squared power, and their highest power.

    Then the lowest frequency that has a tenth of the share of the leading one, and that one.
    """
    power = _spectrogram(white, length)
    power /= np.maximum(np.median(power, axis=1, keepdims=True) / np.log(2), 1)  # for clicks
    signed = np.fft.fftfreq(length)[: power.shape[1]]
    frequency = abs(signed)
    place = signed if white.dtype.kind == "c" else frequency
    is_wanted = (frequency * length >= _FEWEST_CYCLES) & (low <= place) & (place <= high)
    threshold = np.log(power.size) + _BEYOND_NOISE
    power = (
        call_power(power * is_wanted, threshold)
        if of_calls
        else power * (is_wanted & (power > threshold))
    )
    shares = np.sum(power**2, axis=0) / power.size
    slowest = frequency[shares > shares.max() / 10].min(initial=0.5)
    return shares.sum(), power.max(), slowest, frequency[shares.argmax()]


def _spectrogram(samples: np.ndarray, length: int) -> np.ndarray:
    taper = np.hanning(length + 2)[1:-1]
    frames = sliding_window_view(samples, length)[:: length // 2] * (taper / np.linalg.norm(taper))
    return abs((scipy.fft.fft if samples.dtype.kind == "c" else scipy.fft.rfft)(frames)) ** 2
