"""The spectrum of a stretch of samples without its lines, bursts and sweeps.

A trimmed mean over time keeps out what passes. Running medians over frequency then take out steady
lines, and leave slopes, edges and humps.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from poletrack._numba import Floats, Indices, kernel
from poletrack.stream.conditioning._spectrum import robust_spectrum, sort_columns

_SEGMENT = 4
"""Segments are this many windows long, so that a line is narrow on the scale of a window's bins."""
_BROAD, _LINE = 16, 6.0
"""A line is a bin this far above the median of so many of a window's bins on either side."""
_AVERAGED = 40
"""The rest is smoothed over so many of those bins on either side, over the number of segments."""
_RESONANCE = 0.4
"""A hump that is too broad for a line, but as high, keeps this share of its height in decibels
above the background: it is a resonance driven by noise, whose strongest swings are modes."""
RECENT, _DISAGREEMENT = 32, 8.0
"""Shorter and longer segments come from so many window lengths. Their spectrum is believed where it
is lower by half, and by this over the root of the values that it is made from."""
_STEADY, _UNMISTAKABLE = 3.0, 1000.0
"""A carrier is steady from so many times its scatter: if that is white, and whatever it is."""
_STEADY_ENOUGH = 1.2
"""The mean square of steady noise's short-time power is within this factor of its squared mean."""
_PROBES = 15
"""The most bins on either side that a running median looks at."""
_KAISER_BETA, _MAIN_LOBE = 13.0, 4
_TINY = 1e-200
DYNAMIC_RANGE = 1e-11


class Floor(NamedTuple):
    power: np.ndarray
    """In the order of an FFT, with `_SEGMENT` bins to one of a window."""
    unit: float
    """That in which amplitudes were measured for it."""
    segments: float
    steadiness: float
    """The share of the samples that count. It is below 1 if the level changes, as the loud parts
    then outweigh the rest. The `segments` are reduced by it."""
    lines: np.ndarray
    """Which of a window's bins have a line in them or beside them."""


def noise_floor(past: np.ndarray, length: int, *, shifted: bool) -> Floor:
    """For windows of `length` samples. Unless `shifted`, noise may peak at zero and Nyquist."""
    size = _SEGMENT * length
    if past.dtype.kind == "c":
        shifted = shifted or _has_carrier(past, length)
        past = past if shifted else past - past.mean()
    median = partial(_median, length=length, shifted=shifted, is_complex=past.dtype.kind == "c")
    power, unit, count = robust_spectrum(past, _taper(size), size // 4)
    steadiness = _steadiness(past, length)
    segments = steadiness * count
    broad = median(power, _BROAD)
    without_lines = np.where(power > _LINE * broad, broad, power)
    floor = median(without_lines, min(max(_AVERAGED / segments, 1), _BROAD / _SEGMENT))
    lines = (power > _LINE * floor).reshape(length, -1).any(axis=1)
    if length // 8 > _BROAD:
        widest = median(floor, length / 8) + _TINY
        floor /= np.maximum(floor / (_LINE * widest), 1) ** _RESONANCE

    # Noise has one spectrum at every resolution. The skirts of a dense comb shrink in longer
    # segments, and those of sweeps and repeated onsets in shorter ones.
    for segment, bins in ((length, 1), (min(len(past) // size, _SEGMENT) * size, 2)):
        recent = past[-RECENT * length :]
        step = segment if len(recent) == RECENT * length else segment // 2
        raw, own_unit, count = robust_spectrum(recent, _taper(segment), step)
        other = median(raw, bins)
        if segment > size:
            lines |= raw.reshape(length, -1).max(axis=1) > _LINE**2 * other[::_SEGMENT]
        other *= (own_unit / unit) ** 2
        # If the noise has only become quieter, the few bins that pass the test would be notches.
        floor *= min(_quantile(other[::_SEGMENT] / (floor[::_SEGMENT] + _TINY), 7 / 8), 1.0) or 1.0
        tolerance = 1.5 + _DISAGREEMENT / math.sqrt(count * bins * segment / length)
        first = _MAIN_LOBE * size // segment + 1  # that is clear of the trend, which was removed
        clear = slice(first, size - first + 1)
        np.copyto(floor[clear], other[clear], where=other[clear] * tolerance < floor[clear])

    round_circle = np.concatenate((lines[-1:], lines, lines[:1]))
    lines |= round_circle[:-2] | round_circle[2:]
    if not shifted:
        lines &= (np.arange(length) + _MAIN_LOBE) % (length / 2) >= 2 * _MAIN_LOBE
        reach = min(2 * _MAIN_LOBE * _SEGMENT, size // 4)
        _flatten_bumps(floor[:reach])
        _flatten_bumps(floor[-reach:])
    return Floor(np.maximum(floor, DYNAMIC_RANGE * power.max()), unit, segments, steadiness, lines)


def recent_spectrum(past: np.ndarray, length: int) -> tuple[Floats, float]:
    """Return a quick spectrum of the latest samples, as a window resolves it, and its unit."""
    return robust_spectrum(past[-RECENT * length :], _taper(length), length // 2)[:2]


def _steadiness(past: np.ndarray, length: int) -> float:
    """Return the squared mean of the short-time power over its mean square, apart from bursts."""
    block = max(length // 4, 32)
    steps = np.diff(past[len(past) % block :].reshape(-1, block)).view(np.float64)
    steps *= 1 / max(steps.max(), -steps.min(), 1e-300)
    power = np.einsum("ij,ij->i", steps, steps)
    power = np.minimum(power / (_quantile(power, 0.5) or 1.0), _LINE)
    share = _STEADY_ENOUGH * power.sum() ** 2 / (len(power) * (power @ power) or 1.0)
    return min(share, 1.0) ** 2 or 1.0


def _quantile(values: Floats, share: float) -> float:
    """As `np.quantile`, without its cost of interpolating."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def _has_carrier(past: np.ndarray, length: int) -> bool:
    """Whether what complex samples hold near zero has a steady size, and so is a line.

    A random walk strays ever further beside its recent scatter. So the more that scatter exceeds
    what the steps from window to window explain, the more is asked of the size.
    """
    sizes = np.abs((past[len(past) % length :].reshape(-1, length) * _taper(length)).mean(axis=1))
    sizes /= sizes.max() or 1.0
    wander = max(2 * sizes.var() / max(np.diff(sizes).var(), 1e-30), 1.0)
    return bool(sizes.mean() > min(_STEADY * wander**2, _UNMISTAKABLE) * sizes.std())


def _flatten_bumps(side: np.ndarray) -> None:
    """Beside zero the medians are too narrow to take out a line. It is a bump, not a slope."""
    flanks = np.maximum(np.minimum.accumulate(side), np.minimum.accumulate(side[::-1])[::-1])
    np.minimum(side, _LINE / 2 * flanks, out=side)


def _median(
    power: np.ndarray, bins: float, *, length: int, shifted: bool, is_complex: bool
) -> np.ndarray:
    """The running median over so many of a window's `bins` either side, on the floor's grid."""
    half = max(round(bins * len(power) / length), 1)
    return _medians(
        power, _neighbourhoods(len(power), 2 * length, half, shifted, is_complex), length
    )


@kernel
def _medians(power: Floats, neighbourhoods: Indices, length: int) -> Floats:
    """Take the median of each column of bins, and put the mean of each two between them."""
    values = np.empty(neighbourhoods.shape, np.float32)
    for j in range(len(values)):
        for k in range(len(values[j])):
            values[j, k] = power[neighbourhoods[j, k]]
    sort_columns(values)
    middle, floor = values[len(values) // 2], np.empty(_SEGMENT * length)
    for k in range(2 * length):  # A real signal's upper half mirrors its lower.
        floor[2 * k] = middle[k if k < len(middle) else 2 * length - k]
    for k in range(1, len(floor), 2):
        floor[k] = (floor[k - 1] + floor[k + 1 if k + 1 < len(floor) else 0]) / 2
    return floor


@lru_cache(maxsize=16)
def _taper(length: int) -> np.ndarray:
    return np.kaiser(length, _KAISER_BETA).astype(np.float32)


@lru_cache(maxsize=16)
def _neighbourhoods(
    size: int, points: int, half: int, shifted: bool, is_complex: bool
) -> np.ndarray:
    """A column of the bins within `half` of each of the `points`: fewer where noise may peak."""
    centres = np.arange(points if is_complex else points // 2 + 1) * size // points
    reach = np.full(len(centres), min(half, size // 4))
    if not shifted:
        emptied = 0 if is_complex else _MAIN_LOBE - 1  # by the removal of offset and drift
        centres = np.clip(centres, emptied, size - emptied)
        from_zero = np.minimum(centres, size - centres)
        from_nyquist = np.maximum(size // 2 - from_zero, 2 * _MAIN_LOBE)
        reach = np.minimum(reach, np.minimum(from_zero - emptied, from_nyquist))
    offsets = np.rint(np.outer(np.linspace(-1, 1, 2 * min(half, _PROBES) + 1), reach))
    return (centres + offsets.astype(np.intp)) % size
