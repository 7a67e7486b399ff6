"""Estimate the noise floor: the power spectrum of some samples without lines, bursts and sweeps.

A trimmed mean over time removes transient signals. Running medians over frequency then remove
steady lines, and preserve slopes, edges and broad humps. A *window bin* is an FFT bin of one
analysis window. The floor has `_SEGMENT` points in each window bin.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from poletrack._numba import Floats, Indices, kernel
from poletrack.stream.conditioning._spectrum import robust_spectrum, sort_columns

_SEGMENT = 4
"""The length of the spectrum's segments, in windows. Segments are longer than a window so that a
spectral line is narrow compared with a window's FFT bins.
"""
_BROAD, _LINE = 16, 6.0
"""A point of the spectrum belongs to a line if its power is more than `_LINE` times (8 dB above)
the median over `_BROAD` window bins on either side.
"""
_AVERAGED = 40
"""The width of the median that smooths the spectrum after its lines are removed. The median covers
``_AVERAGED / segments`` window bins on either side, but at least 1 and at most 4, so a spectrum
that averages fewer segments is smoothed more.
"""
_RESONANCE = 0.4
"""The fraction of a hump's excess height, in dB, that is left out of the noise floor. It applies to
a hump that is too broad for a line, and to the part of its height beyond `_LINE` times (8 dB above)
its surroundings. Such a hump is a resonance driven by noise, and lowering the floor there lets its
strongest oscillations be reported as modes.
"""
RECENT, _DISAGREEMENT = 32, 8.0
"""The cross-check of the noise floor against spectra with shorter and with longer segments. Those
spectra use the last `RECENT` window lengths. One of them replaces the floor wherever it is lower by
a factor of more than ``1.5 + _DISAGREEMENT / sqrt(m)``, where m is the number of values that it
averages. True noise has the same spectrum at every resolution, so such a difference is signal.
"""
_STEADY, _UNMISTAKABLE = 3.0, 1000.0
"""The thresholds on the ratio of mean to standard deviation at which the amplitude near zero
frequency counts as a steady carrier. `_STEADY` applies if the amplitude's fluctuations are white.
The threshold rises as they become more correlated, up to `_UNMISTAKABLE`.
"""
_STEADY_ENOUGH = 1.2
"""The maximum ratio of the short-time power's mean square to its squared mean at which the noise
level still counts as constant.
"""
_PROBES = 15
"""The maximum number of bins on either side that a running median samples, to limit its cost."""
_KAISER_BETA, _MAIN_LOBE = 13.0, 4
"""The shape parameter of the segments' Kaiser taper, and its main lobe's half-width in bins."""
_TINY = 1e-200
DYNAMIC_RANGE = 1e-11
"""The minimum of the noise floor, relative to the peak of the power spectrum (-110 dB)."""


class Floor(NamedTuple):
    """An estimate of the noise floor, which is the power spectrum without lines and transients."""

    power: np.ndarray
    """The noise power at each frequency, in FFT order, with `_SEGMENT` points per window bin."""
    unit: float
    """The unit of amplitude: `power` times the square of this unit is in the samples' own units."""
    segments: float
    """The effective number of segments that were averaged: their count times `steadiness`."""
    steadiness: float
    """The fraction of the samples that effectively contribute to the estimate. It is below 1 if the
    noise level varies, because the loud parts then outweigh the rest.
    """
    lines: np.ndarray
    """For each FFT bin of a window, whether a steady spectral line lies in or next to that bin."""


def noise_floor(past: np.ndarray, length: int, *, shifted: bool) -> Floor:
    """Estimate the noise floor of the samples `past`, for windows of `length` samples.

    `shifted` says whether the samples were shifted in frequency. If they were not, a peak at zero
    frequency or at Nyquist may be noise, and is not removed as a line.
    """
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

    # Noise has the same spectrum at every resolution, but signals do not. The leakage between
    # closely spaced lines shrinks in longer segments, and the spread of sweeps and of repeated
    # onsets shrinks in shorter segments.
    for segment, bins in ((length, 1), (min(len(past) // size, _SEGMENT) * size, 2)):
        recent = past[-RECENT * length :]
        step = segment if len(recent) == RECENT * length else segment // 2
        raw, own_unit, count = robust_spectrum(recent, _taper(segment), step)
        other = median(raw, bins)
        if segment > size:
            lines |= raw.reshape(length, -1).max(axis=1) > _LINE**2 * other[::_SEGMENT]
        other *= (own_unit / unit) ** 2
        # If the noise has recently become quieter overall, lower the whole floor. Otherwise the few
        # bins that pass the test below would become notches.
        floor *= min(_quantile(other[::_SEGMENT] / (floor[::_SEGMENT] + _TINY), 7 / 8), 1.0) or 1.0
        tolerance = 1.5 + _DISAGREEMENT / math.sqrt(count * bins * segment / length)
        first = _MAIN_LOBE * size // segment + 1  # the first bin that detrending has not affected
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
    """Return a cheap power spectrum of the latest samples, and its unit of amplitude.

    The spectrum has the resolution of one window, and covers the last `RECENT` window lengths.
    """
    return robust_spectrum(past[-RECENT * length :], _taper(length), length // 2)[:2]


def _steadiness(past: np.ndarray, length: int) -> float:
    """Return a measure of how constant the noise level is: 1 if constant, and less if it varies.

    The measure is ``min(_STEADY_ENOUGH * mean(p)^2 / mean(p^2), 1)^2``, where p is the short-time
    power of the differenced samples. p is capped at `_LINE` times its median, so that bursts have
    little effect.
    """
    block = max(length // 4, 32)
    steps = np.diff(past[len(past) % block :].reshape(-1, block)).view(np.float64)
    steps *= 1 / max(steps.max(), -steps.min(), 1e-300)
    power = np.einsum("ij,ij->i", steps, steps)
    power = np.minimum(power / (_quantile(power, 0.5) or 1.0), _LINE)
    share = _STEADY_ENOUGH * power.sum() ** 2 / (len(power) * (power @ power) or 1.0)
    return min(share, 1.0) ** 2 or 1.0


def _quantile(values: Floats, share: float) -> float:
    """Return the quantile `share` of the `values`, without the interpolation of `np.quantile`."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def _has_carrier(past: np.ndarray, length: int) -> bool:
    """Say whether complex samples contain a steady line at or near zero frequency.

    The amplitude at zero frequency is measured in each window. There is a line if the mean of these
    amplitudes is far above their standard deviation. A random walk could pass that test too, so the
    threshold is raised if the amplitudes drift slowly instead of varying independently.
    """
    sizes = np.abs((past[len(past) % length :].reshape(-1, length) * _taper(length)).mean(axis=1))
    sizes /= sizes.max() or 1.0
    wander = max(2 * sizes.var() / max(np.diff(sizes).var(), 1e-30), 1.0)
    return bool(sizes.mean() > min(_STEADY * wander**2, _UNMISTAKABLE) * sizes.std())


def _flatten_bumps(side: np.ndarray) -> None:
    """Clip any local peak in `side`, the part of the noise floor next to zero frequency, in place.

    The running medians are too narrow there to remove a line. A line has lower values on both
    sides, whereas low-frequency noise is a monotonic slope, which is left unchanged.
    """
    flanks = np.maximum(np.minimum.accumulate(side), np.minimum.accumulate(side[::-1])[::-1])
    np.minimum(side, _LINE / 2 * flanks, out=side)


def _median(
    power: np.ndarray, bins: float, *, length: int, shifted: bool, is_complex: bool
) -> np.ndarray:
    """Return the running median of a spectrum, over `bins` bins on either side of each point.

    A bin here is an FFT bin of a window of `length` samples. The result has `_SEGMENT` points per
    bin, whatever the resolution of `power`.
    """
    half = max(round(bins * len(power) / length), 1)
    return _medians(
        power, _neighbourhoods(len(power), 2 * length, half, shifted, is_complex), length
    )


@kernel
def _medians(power: Floats, neighbourhoods: Indices, length: int) -> Floats:
    """Return the median of `power` over the bins in each column of `neighbourhoods`.

    The medians give every second point of the result, and linear interpolation gives the others.
    """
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
    """Return the bin indices for a running median, with one column for each of its `points`.

    A column samples the bins within `half` of its point, in a spectrum of `size` bins. Unless the
    samples were `shifted` in frequency, the range narrows near zero frequency and Nyquist, where
    noise may peak.
    """
    centres = np.arange(points if is_complex else points // 2 + 1) * size // points
    reach = np.full(len(centres), min(half, size // 4))
    if not shifted:
        emptied = 0 if is_complex else _MAIN_LOBE - 1  # bins that detrending has emptied
        centres = np.clip(centres, emptied, size - emptied)
        from_zero = np.minimum(centres, size - centres)
        from_nyquist = np.maximum(size // 2 - from_zero, 2 * _MAIN_LOBE)
        reach = np.minimum(reach, np.minimum(from_zero - emptied, from_nyquist))
    offsets = np.rint(np.outer(np.linspace(-1, 1, 2 * min(half, _PROBES) + 1), reach))
    return (centres + offsets.astype(np.intp)) % size
