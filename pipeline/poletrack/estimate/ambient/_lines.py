"""A machine's line, told from a mode by its envelope.

A mode under random forces fades in and out: its power has an exponential distribution. A line that
a rotor drives keeps its amplitude, however much its frequency wanders with the rotor's speed. In a
periodogram the two look alike, and a wandering line may even look like several modes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient._gusts import envelope
from poletrack.estimate.ambient._spectra import Spectra

_STEADY, _STEADY_WHILE_ON = 1.2, 1.08
"""Limits on two ratios of the moments of a line's power p: <p^2> / <p>^2, and <p^3> <p> / <p^2>^2.
Both are 1 for a steady line, and the second also if it starts or stops. A mode's are 2 and 1.5."""

_SURE = 4.5
"""A mode's fading, ``log <p> - <log p>``, is Euler's constant. From n independent bins, a line has
less than that by the factor ``exp(-_SURE / sqrt(n))``, which few modes in a thousand reach."""

_MOST_FADING = 0.35
"""A line with noise of a third of its power fades so much."""

_WANDERS = (0.04, 0.1, 0.2)
"""The shares of its frequency by which a line is allowed to wander either way in one window."""

_DWELLS = 0.05
"""A peak belongs to a line that spends this share of the window within it."""


class Line(NamedTuple):
    """Frequencies are in bins."""

    frequency: float
    spread: float
    """The standard deviation of its frequency over the window."""
    course: np.ndarray
    """Its frequency at even steps of time, while it is on."""
    energy: float

    def visits(self, pole: complex) -> bool:
        return bool(np.mean(abs(self.course - pole.imag) < 1 - 1.5 * pole.real) > _DWELLS)


def line_at(spectra: Spectra, mixture: np.ndarray, pole: complex) -> Line | None:
    """Return the line that makes the peak at `pole` in a `mixture` of the channels, if one does."""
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
    """Measure the frequency over time by the advance of the phase from step to step."""
    size = scipy.fft.next_fast_len(4 * len(bins))
    waves = scipy.fft.ifft(values, size)
    advances = scipy.ndimage.uniform_filter1d(waves[1:] * waves[:-1].conj(), 8)
    advances = advances[abs(advances) > abs(advances).mean() / 3]
    course = bins[0] + np.angle(advances) * size / (2 * np.pi)
    return Line(float(course.mean()), float(course.std()), course, float(sum(abs(values) ** 2)))
