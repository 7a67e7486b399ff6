"""The bank of templates for the matched filters: ring-downs and rising sweeps.

A ring-down starts suddenly and decays. A sweep rises in frequency and grows until it ends, like a
binary inspiral. Each template is defined by its frequency and damping at the onset or the end, and
the damping is negative for a sweep. The grid of these values is fixed in Hz and 1/s, so streams of
different rates share their templates. A band of four octaves has about 300 templates.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

BLOCK, LONGEST = 16, 7
"""The length of one FFT block, and the maximum length of a template, both in window lengths."""

_QUALITIES = (1.4, 45.0)
"""The lowest and the highest quality factor of a ring-down template."""
_RING_STEP = 0.75
"""The frequency spacing of ring-down templates, in full line widths. With this spacing, a signal's
mean overlap with its best template is 0.98."""

_SWEEP_STEP, _MOST_CYCLES = 1.5, 64
"""The spacing and the upper limit of the sweep templates' durations. A duration is measured from
the band's lower edge, in periods of that frequency."""
_STEEPNESSES = (0.2, 0.45, 1.2)
"""The values of the time from a sweep's end until its frequency would diverge, in periods of its
final frequency. A smaller value gives a steeper sweep."""
_END_QUALITY = 3.0
"""The quality factor with which a sweep decays after its end."""

_KEPT = 0.97
"""The fraction of a template's energy that must lie in the bins used for its matched filter."""
_OVERSAMPLING = 1.3
"""The minimum sample rate of a matched filter's output, relative to the template's bandwidth."""


class Group(NamedTuple):
    """Templates whose filters have the same number of bins, and so the same output sample rate."""

    numbers: np.ndarray
    bins: np.ndarray
    """The bins of each template's filter, one template per row, counted from the band's first."""
    filters: np.ndarray
    """The complex conjugate of each template's spectrum in its `bins`."""


def waveform(frequency: float, damping: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a template's complex waveform and its instantaneous frequency at `times`.

    A positive `damping` gives a ring-down that starts at time 0. A negative one gives a sweep that
    ends at time 0. With ``x = 1 + 4 * damping * t``, the sweep has the frequency
    ``frequency * x^(-3/8)`` and the amplitude ``x^(-1/4)``, as an inspiral has to leading order.
    """
    before, after = times.clip(max=0), times.clip(0)
    if damping > 0:
        wave = np.heaviside(times, 0.5) * np.exp((2j * np.pi * frequency - damping) * after)
        return wave, np.full(len(times), frequency)
    # Before its end, the sweep follows the power laws of an inspiral.
    left = 1 + 4 * damping * before
    cycles = 0.4 * frequency / damping * (left**0.625 - 1)
    # After its end, the frequency goes on rising briefly while the amplitude decays.
    decay = np.pi * frequency / _END_QUALITY
    rise, dying = -1.5 * damping * frequency / decay, -np.expm1(-decay * after)
    cycles += (frequency + rise) * after - rise * dying / decay
    wave = left**-0.25 * np.exp(2j * np.pi * cycles - decay * after)
    return wave, frequency * left**-0.375 + rise * dying


def timing_error(poles: np.ndarray) -> np.ndarray:
    """Return the error, in seconds, that noise may cause in a weak burst's delay between streams.

    `poles` holds the frequency and damping of each template.
    """
    frequency, damping = poles.T.astype(float)
    return np.where(damping > 0, 0.2 / damping, 0.6 / np.maximum(abs(frequency), 1e-30))


class Bank:
    """The templates from `low` to `high` Hz, for windows of `length` samples at `rate` Hz.

    Attributes
    ----------
    bins
        The numbers of a block's FFT bins that lie in the band, not wrapped at the sample rate.
    poles
        A row of frequency and damping for each template.
    offsets
        The number of samples from each template's first sample to its onset or end.
    groups
        The templates' matched filters, grouped by their number of bins.
    """

    def __init__(self, low: float, high: float, rate: float, length: int) -> None:
        size, window = BLOCK * length, length / rate
        first = math.floor(low * size / rate) + 1
        self.bins = np.arange(first, max(math.ceil(high * size / rate), first + 1))
        self.poles = np.array([*_rings(low, high, window), *_sweeps(low, high, window)], np.float32)
        self.offsets = np.where(self.poles[:, 1] > 0, 0, (LONGEST - 1) * length)
        by_size: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {}
        for number, (frequency, damping) in enumerate(self.poles.tolist()):
            times = (np.arange(size) - self.offsets[number]) / rate
            wave, course = waveform(frequency, damping, times)
            wave *= _support(size, length, is_sweep=damping < 0) * (course <= high)
            bins, values = _essential(scipy.fft.fft(wave)[self.bins % size])
            by_size.setdefault(len(bins), []).append((number, bins, values.conj()))
        self.groups = [Group(*map(np.array, zip(*each, strict=True))) for each in by_size.values()]


bank = lru_cache(maxsize=8)(Bank)


def _rings(low: float, high: float, window: float) -> Iterator[tuple[float, float]]:
    """Yield the frequency and damping of each ring-down template from `low` to `high` Hz.

    Dampings are powers of two, with decay times of up to about two windows. The quality factor
    limits which dampings are used at each frequency. In a narrow band, it is computed as if
    frequency 0 lay just below the band.
    """
    origin = low - (high - low) / 8
    origin = max(origin, 0) if low >= 0 else origin
    slowest, fastest = 3 / (LONGEST * window), math.pi * (high - origin)
    for octave in range(math.ceil(math.log2(min(slowest, fastest / 8))), math.frexp(fastest)[1]):
        damping = 2.0**octave
        width = damping / math.pi
        first = max(low, origin + _QUALITIES[0] * width)
        last = min(high, origin + _QUALITIES[1] * width)
        step = _RING_STEP * width
        for k in range(math.ceil(first / step), math.floor(last / step) + 1):
            yield k * step, damping


def _sweeps(low: float, high: float, window: float) -> Iterator[tuple[float, float]]:
    start = max(low, 1 / window)
    for cycles in np.arange(_SWEEP_STEP, _MOST_CYCLES, _SWEEP_STEP) if low >= 0 else ():
        for steepness in _STEEPNESSES:
            frequency = start * (cycles / steepness) ** 0.6
            if 2 * start < frequency < high:
                yield frequency, -frequency / (4 * steepness)


def _support(size: int, length: int, *, is_sweep: bool) -> np.ndarray:
    """Return the taper that cuts a template off after `LONGEST` windows of `length` samples.

    A sweep may have begun before the template does, so it fades in over the first window.
    """
    steps = np.arange(size)
    return (steps < LONGEST * length) * (np.minimum(steps / length, 1) if is_sweep else 1)


def _essential(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a run of bins that holds nearly all the energy of a spectrum, and its values there.

    The values are normalised by the spectrum's energy, and are 0 where the run leaves the band.
    """
    energy = np.cumsum(abs(values) ** 2)
    first, last = energy.searchsorted(energy[-1] * np.array([1 - _KEPT, 1 + _KEPT]) / 2)
    size = max(2 ** math.ceil(math.log2(_OVERSAMPLING * (last + 1 - first))), 2 * BLOCK)
    bins = (first + last - size) // 2 + np.arange(size)
    inside = bins.clip(0, len(values) - 1)
    return inside, (values[inside] * (bins == inside) / math.sqrt(energy[-1])).astype(np.complex64)
