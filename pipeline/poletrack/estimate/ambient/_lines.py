"""The detection of harmonics, the spectral lines of machines, by their steady envelope.

A mode under random forces fades in and out: its power has an exponential distribution. A line that
a rotor drives keeps its amplitude, however much its frequency wanders with the rotor's speed. In a
periodogram the two look alike, and a wandering line may even look like several modes. A line is
recognised only if it dominates the range of frequencies that it crosses.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient._gusts import envelope
from poletrack.estimate.ambient._spectra import Spectra

_STEADY, _STEADY_WHILE_ON = 1.2, 1.08
"""Thresholds on two moment ratios of the power envelope p: <p^2> / <p>^2 and <p^3> <p> / <p^2>^2. A
peak is a harmonic if either ratio is below its threshold. Both ratios are 1 for a steady line, and
the second stays 1 if the line starts or stops. For a randomly driven mode they are 2 and 1.5."""

_SURE = 4.5
"""The margin of the fading test. The fading of a power envelope p is ``log <p> - <log p>``, which
equals Euler's constant for a randomly driven mode. With n independent bins, a peak is a harmonic if
its fading is below that constant times ``exp(-_SURE / sqrt(n))``. Only a few modes in a thousand
fall so low."""

_MOST_FADING = 0.35
"""The upper limit on the threshold of the fading test. A steady line has this fading when noise
makes up a third of the total power."""

_WANDERS = (0.04, 0.1, 0.2)
"""The ranges that are tried for a harmonic's wandering within one window. Each is the deviation to
either side, as a fraction of the frequency."""

_DWELLS = 0.05
"""A spectral peak is attributed to a harmonic whose frequency lies within the peak for more than
this fraction of the time."""


class Line(NamedTuple):
    """A harmonic: a spectral line of steady amplitude, whose frequency, in bins, may wander."""

    frequency: float
    spread: float
    """The standard deviation of the instantaneous frequency over the window, in bins."""
    course: np.ndarray
    """The instantaneous frequency, in bins, at even steps of time while the line is present."""
    energy: float

    def visits(self, pole: complex) -> bool:
        """Say whether this wandering line is near `pole` often enough to cause a peak there."""
        return bool(np.mean(abs(self.course - pole.imag) < 1 - 1.5 * pole.real) > _DWELLS)


def line_at(spectra: Spectra, mixture: np.ndarray, pole: complex) -> Line | None:
    """Return the harmonic that causes the spectral peak at `pole`, or None.

    The spectrum is that of a weighted sum of the channels, with the weights `mixture`.
    """
    narrowest = max(-4 * pole.real, 3)
    reaches = {max(narrowest, share * abs(pole.imag)) for share in (0, *_WANDERS)}
    lines = []
    for reach in sorted(reaches):
        bins, rows = spectra.between(pole.imag - reach, pole.imag + reach)
        values = spectra.unlevelled[rows] @ mixture
        if (fading := _fading_if_steady(values)) is not None:
            lines.append((fading, _line(bins, values)))
    lines = [(fading, line) for fading, line in lines if line.visits(pole)]
    return min(lines, key=lambda pair: pair[0])[1] if lines else None


def _fading_if_steady(values: np.ndarray) -> float | None:
    """Return how much the signal in these FFT bins fades, or None if its envelope is not steady.

    The measure is minus the mean logarithm of the power envelope, which is scaled to a mean of 1.
    It is 0 for a constant amplitude, and about 0.58 for Gaussian noise.
    """
    power, periodogram = (
        envelope(values, scipy.fft.next_fast_len(len(values) + 32)),
        abs(values / abs(values).max()) ** 2,
    )
    fading, square = -float(np.log(power + 1e-9).mean()), np.mean(power**2)
    independent = 2 * periodogram.sum() ** 2 / (periodogram**2).sum()
    limit = min(np.euler_gamma * math.exp(-_SURE / math.sqrt(independent)), _MOST_FADING)
    is_switched = np.mean(power**3) < _STEADY_WHILE_ON * square**2
    return fading if fading < limit or square < _STEADY or is_switched else None


def _line(bins: np.ndarray, values: np.ndarray) -> Line:
    """Return the harmonic in the FFT `bins`, whose complex values are `values`.

    Its instantaneous frequency is measured from the phase advance of the inverse transform.
    """
    size = scipy.fft.next_fast_len(4 * len(bins))
    waves = scipy.fft.ifft(values, size)
    advances = scipy.ndimage.uniform_filter1d(waves[1:] * waves[:-1].conj(), 8)
    advances = advances[abs(advances) > abs(advances).mean() / 3]
    course = bins[0] + np.angle(advances) * size / (2 * np.pi)
    return Line(float(course.mean()), float(course.std()), course, float(sum(abs(values) ** 2)))
