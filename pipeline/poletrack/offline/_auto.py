"""The automatic choice of a window length from a recording's samples.

The samples are whitened, and a spectrogram is computed for each power-of-two length from 32 up. Its
*concentration* is mean(P**2), where P is a cell's power in units of the noise, and cells that do
not stand out from the noise count as 0. For a steady line, the concentration doubles when the
length doubles. It stops rising once the line sweeps, decays or wanders within one window. The
choice is the shortest length whose concentration is near the best, and which holds eight cycles of
the slowest prominent line. The rule and its thresholds are this project's own.

Steady lines would outweigh a *call*: a narrow, passing ridge in the spectrogram, such as an
animal's whistle. So a second survey divides each frequency by its median over time, and keeps only
such ridges. That survey alone decides if nothing is loud, or if the loud part is hum or clicks.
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
"""The number of samples in an excerpt, which is the part of each channel that is examined."""
MOST_EXCERPTS = 8
"""The maximum number of consecutive excerpts that are searched for a call, since the first excerpt
may have none."""
SURVEYED_CHANNELS = 8
"""The maximum number of channels that are examined. They are spread evenly over all channels."""

_NEARLY_BEST = 0.4
"""A shorter window is accepted if it reaches this fraction of the best concentration. The
spectrogram's taper roughly halves its effective length, so the fit, which has no taper, needs only
about half the best length."""
_FEWEST_WINDOWS = 6
"""The minimum number of non-overlapping windows in the excerpt. Fewer would not form a track."""
_FEWEST_CYCLES = 4
"""The minimum number of cycles in a window for a wave to be distinguished from drift. The window is
not shortened below twice this many cycles of the slowest prominent line."""
_BEYOND_NOISE = 5.0
"""The margin in a cell's power threshold, ln(number of cells) + margin. Pure noise then exceeds the
threshold somewhere in a fraction exp(-5) of all spectrograms."""
_AMPLE = 1e5
"""The ratio of peak power to noise above which a line is strong enough to need no window longer
than `_LONGEST_USUAL`, even if a longer window would concentrate it more."""
_LONGEST_USUAL = 2048
"""The length, in samples, to which the window is shortened if a line exceeds `_AMPLE`."""
_LOUD = 100.0
"""The ratio of peak power to noise from which a signal counts as loud. A few such cells are enough
to choose a window by."""
_FAINT_WINDOWS = 24
"""The number of non-overlapping windows that the excerpt should hold if nothing is loud, because a
faint track needs many windows to be confirmed."""
_CLICK = 8.0
"""A difference between consecutive samples that exceeds this multiple of the median difference is a
click. It is removed before the search for faint calls, which cannot make such a step."""
_HUM = 4.0
"""A dominant line counts as hum, which must not decide the window, if the calls' frequency is more
than this many times its own."""
_CLICK_OCTAVES = 4
"""The dominant signal counts as clicks, which must not decide the window, if its best length is at
least this many octaves shorter than the best length for the calls."""
_SHORTEST_FOR_CALLS = 64
"""The shortest window, in samples, in which calls are searched for. In shorter windows, a ringing
click looks as narrow as a line."""
_NEIGHBOURS = 0.4
"""The noise level at a frequency f is the median power within this fraction of f on each side."""


class Choice(NamedTuple):
    """The chosen window and hop, in samples, and the evidence for them."""

    window: int
    hop: int
    concentration: dict[int, float]
    """The concentration at each length that was tried, relative to the best. It is empty if nothing
    stands out from the noise."""
    least: int = 0
    """The shortest length that shows the oscillations clearly, or `window` if no length does."""


def choose_window(
    channels: Sequence[np.ndarray],
    rate: float,
    band: tuple[float, float] | None = None,
    *,
    seeks_calls: bool = True,
) -> Choice:
    """Choose one window and hop for all the channels, which must have the same length.

    The choice is based on the first `EXCERPT` samples. A call is a passing spectral line, such as a
    whistle. With `seeks_calls`, the first stretch of that length that contains a call is used
    instead, if that call is faint or hidden by hum or clicks.

    The hop is a quarter of the window if the signal changes (the longest candidate window is not
    the best) or the recording is short. Otherwise it is half the window.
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
        if np.count_nonzero(calls.totals) > 1:  # A ridge at only one length may be noise.
            survey = calls if _is_hidden(calls, survey) else survey
            break
    totals, peaks, slowest, _ = survey
    if not totals.any():
        # An oscilloscope capture may hold so few cycles that only one whole window shows them.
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
    """Measurements of the spectrograms of some channels, at each candidate window length."""

    totals: np.ndarray
    """The concentration at each length, summed over the channels after normalising each."""
    peaks: np.ndarray
    """The highest power of any cell at each length, in units of the noise."""
    slowest: float
    """The lowest prominent frequency in any channel, in cycles per sample."""
    leading: float
    """The highest of the channels' dominant frequencies, in cycles per sample. A channel's dominant
    frequency is the one that contributes most to its concentration."""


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
            totals += scores / (scores.max() + 1)  # A loud channel gets no extra weight.
            peaks, slowest = np.maximum(peaks, tops), min(slowest, slow[scores.argmax()])
            leading = max(leading, lead[scores.argmax()])
    return _Survey(totals, peaks, slowest, leading)


def _is_hidden(calls: _Survey, everything: _Survey) -> bool:
    """Say whether to choose the window from the calls alone: passing lines, such as whistles.

    The answer is yes if nothing in the recording is loud, or if the loud part is hum or clicks.
    """
    octaves_longer = int(calls.totals.argmax() - everything.totals.argmax())
    is_hum = octaves_longer < 0 and everything.leading * _HUM < calls.leading
    return bool(everything.peaks.max() < _LOUD or is_hum or octaves_longer >= _CLICK_OCTAVES)


def _whitened(samples: np.ndarray, length: int, *, without_clicks: bool) -> np.ndarray | None:
    """Return the samples whitened by a smooth estimate of their noise spectrum.

    The spectrum is measured in segments of `length` samples. Return None for a constant signal.
    """
    known = np.flatnonzero(np.isfinite(samples))
    if len(known) < 2 or (samples[known] == samples[known[0]]).all():
        return None
    filled = np.interp(np.arange(len(samples)), known, samples[known] / abs(samples[known]).max())
    steps = np.diff(filled, prepend=filled[0])  # Differencing stops drift from leaking in the FFT.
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
    # Put a floor under the noise, so that bands that a codec has emptied are not amplified.
    rise = np.sin(np.pi * frequencies / length) ** 2 + 1e-30
    noise = np.maximum(noise, np.median(noise / rise) * rise)
    white = scipy.fft.ifft(scipy.fft.fft(steps) / np.sqrt(noise / np.log(2)))
    return white if samples.dtype.kind == "c" else white.real


def _concentration(
    white: np.ndarray, length: int, low: float, high: float, of_calls: bool
) -> tuple[float, float, float, float]:
    """Measure the spectrogram of whitened samples at one window length, from `low` to `high`.

    Only cells that stand out from the noise count, or with `of_calls` only the cells of passing
    lines, such as whistles. Return the concentration (the mean of the squared power of the cells),
    the highest power, the lowest prominent frequency and the dominant frequency. The dominant
    frequency contributes most to the concentration, and a prominent frequency contributes over a
    tenth as much. Frequencies are in cycles per sample.
    """
    power = _spectrogram(white, length)
    # Scale down the frames that are loud at all frequencies, as those with a click are.
    power /= np.maximum(np.median(power, axis=1, keepdims=True) / np.log(2), 1)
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
