"""The bank of templates: one pole that rings down from an onset, or sweeps up and grows to an end.

A template is a frequency and a damping at that moment. The lattice of their values is fixed in Hz
and seconds, so streams of different rates share their templates.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

BLOCK, LONGEST = 16, 7
"""Window lengths: in the block that is transformed, and in a template."""

_QUALITIES = (1.4, 45.0)
_RING_STEP = 0.75
"""Between the frequencies of ring-downs, in full widths. The mean match is 0.98."""

_SWEEP_STEP, _MOST_CYCLES = 1.5, 64
"""Of a sweep's duration from the band's low edge, in cycles of that frequency."""
_STEEPNESSES = (0.2, 0.45, 1.2)
"""The cycles of its last frequency in which a sweep would run away, if it did not end."""
_END_QUALITY = 3.0

_KEPT = 0.97
"""The share of a template's energy in the bins that it is filtered in."""
_OVERSAMPLING = 1.3


class Group(NamedTuple):
    """Templates that need as many bins, and so give their SNR at the same rate."""

    numbers: np.ndarray
    bins: np.ndarray
    """Templates by bins, counted from the band's first."""
    filters: np.ndarray
    """Their conjugate spectra there."""


def waveform(frequency: float, damping: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex template, with its onset or end at time 0, and its frequency at each time."""
    before, after = times.clip(max=0), times.clip(0)
    if damping > 0:
        wave = np.heaviside(times, 0.5) * np.exp((2j * np.pi * frequency - damping) * after)
        return wave, np.full(len(times), frequency)
    # The faster it goes, the faster it sweeps and grows, by the powers that an inspiral has.
    left = 1 + 4 * damping * before
    cycles = 0.4 * frequency / damping * (left**0.625 - 1)
    # After its end it goes on rising for a moment, as it dies.
    decay = np.pi * frequency / _END_QUALITY
    rise, dying = -1.5 * damping * frequency / decay, -np.expm1(-decay * after)
    cycles += (frequency + rise) * after - rise * dying / decay
    wave = left**-0.25 * np.exp(2j * np.pi * cycles - decay * after)
    return wave, frequency * left**-0.375 + rise * dying


def timing_error(poles: np.ndarray) -> np.ndarray:
    """The seconds by which noise may move the difference of two times of a weak template."""
    frequency, damping = poles.T.astype(float)
    return np.where(damping > 0, 0.2 / damping, 0.6 / np.maximum(abs(frequency), 1e-30))


class Bank:
    """The templates for a band in Hz, and a window of `length` samples at `rate`.

    Attributes
    ----------
    bins
        Those of a block's transform that lie in the band, with aliases unfolded.
    poles
        A row of frequency and damping for each template.
    offsets
        The samples from each template's first to its onset or end.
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
    """In a narrow band, a pole's quality is reckoned from just below the band."""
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
    """1 while a template lasts. A sweep that has begun earlier fades in."""
    steps = np.arange(size)
    return (steps < LONGEST * length) * (np.minimum(steps / length, 1) if is_sweep else 1)


def _essential(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A run of bins that holds nearly all the energy, with zeros where it leaves the band."""
    energy = np.cumsum(abs(values) ** 2)
    first, last = energy.searchsorted(energy[-1] * np.array([1 - _KEPT, 1 + _KEPT]) / 2)
    size = max(2 ** math.ceil(math.log2(_OVERSAMPLING * (last + 1 - first))), 2 * BLOCK)
    bins = (first + last - size) // 2 + np.arange(size)
    inside = bins.clip(0, len(values) - 1)
    return inside, (values[inside] * (bins == inside) / math.sqrt(energy[-1])).astype(np.complex64)
