"""Estimates of the noise, which may be coloured, from the residual of a fit of many modes.

Each mode removes two degrees of freedom from the FFT bins under its spectral line. The noise
variance in a run of bins is their energy divided by the degrees of freedom that remain there.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from poletrack._numba import Complexes, Floats, planes
from poletrack.estimate.dense._equations import correlate, norms
from poletrack.estimate.dense._lengths import unsteady_levels
from poletrack.pade import cancellation, energy, reconstruct

_STRETCH = 64
"""The number of FFT bins over which the noise variance is averaged. It must be a power of two."""

_COLOURED = 4.5
"""The noise counts as coloured if its variance in any run of `_STRETCH` bins differs from the
overall variance by more than this many standard deviations."""


class Premises(NamedTuple):
    """The significance threshold and the noise assumptions for a `DenseFit` of many modes."""

    evidence: float
    """The log likelihood ratio that a mode must reach to be significant."""
    floor: float
    """The variance of the samples' rounding error, which is a lower limit on the noise variance."""
    is_real: bool
    may_be_uneven: bool = False
    """Whether the noise may be coloured or non-stationary."""


class Residual:
    """The residual `samples` of a fit of modes with these `exponents`, and its noise statistics."""

    def __init__(self, samples: Complexes, exponents: Complexes, premises: Premises) -> None:
        self.samples, self._exponents, self._premises = samples, exponents, premises
        self.energy = energy(samples)
        self.dof = max(len(samples) - 2 * len(exponents), 1)
        self.variance = max(self.energy / self.dof, premises.floor)
        self._envelope = None
        if premises.may_be_uneven and self.colour is not None:
            # A running mean is too low beside a steep spectral edge, so use the louder side.
            sides = [np.roll(self.colour, shift) for shift in (-_STRETCH // 4, _STRETCH // 4)]
            self._envelope = np.maximum(*sides)

    @cached_property
    def colour(self) -> Floats | None:
        """The local noise variance at each FFT bin, or None if the noise appears white."""
        count, floor = len(self.samples), self._premises.floor
        if count < 2 * _STRETCH or self.variance == floor:
            return None
        dof = np.maximum(_running_sum(_free_shares(self._exponents, count)), 2.0)
        spectrum = np.maximum(self._stretches / dof, floor)
        departures = abs(np.log(spectrum / self.variance)) * np.sqrt(dof)
        return spectrum if departures.max() > _COLOURED else None

    @cached_property
    def _stretches(self) -> Floats:
        """The residual's energy in the `_STRETCH` FFT bins round each bin."""
        return _running_sum(abs(np.fft.fft(self.samples)) ** 2 / len(self.samples))

    @cached_property
    def levels(self) -> Floats | None:
        """The noise variance at each sample, or None if the noise appears stationary."""
        return unsteady_levels(self.samples, self._premises.floor)

    def noise_at(self, exponents: Complexes) -> Floats:
        """Return the noise variance that applies to each mode, at its frequency and time."""
        noise = np.full(len(exponents), self.variance)
        if self._envelope is not None:
            covariance = np.fft.ifft(self._envelope)[: len(self.samples) // 2]
            sums = correlate(covariance, _inner_poles(exponents, len(self.samples)))[0]
            noise = np.maximum(2 * sums.real - covariance[0].real, self._envelope.min())
        return noise * self.loudness(exponents) if self._premises.may_be_uneven else noise

    def loudness(self, exponents: Complexes) -> Floats:
        """Return how much louder the noise is while each mode lasts than over the whole window.

        The result is a ratio of variances, and is at least 1.
        """
        if self.levels is None:
            return np.ones(len(exponents))
        sums = correlate(self.levels.astype(complex), np.exp(2 * exponents.real + 0j))[0].real
        return np.maximum(sums / norms(exponents, len(self.samples)) / self.levels.mean(), 1)

    def is_louder_in_parts(self) -> bool:
        """Say whether part of the residual has more than twice the overall variance.

        Decaying lines that were not fitted have this effect.
        """
        return self.levels is not None and self.levels.max() > 2 * self.variance

    def needed_support(self) -> float:
        """Return the minimum support of a significant mode, in units of the noise variance.

        The support is the rise in residual energy if the mode is dropped. The threshold is higher
        when the noise variance is estimated from few degrees of freedom.
        """
        dof = self.dof / (2 if self._premises.is_real else 1)
        if self._envelope is not None:
            dof = self.dof * _STRETCH / len(self.samples)
        return dof * math.expm1(min(self._premises.evidence / dof, 50.0))

    def cancellation(self) -> float:
        """Return the evidence that the residual's loudest sub-band holds lines, not only noise.

        The statistic is that of `pade.cancellation`. It measures how well each sample can be
        predicted linearly from earlier ones, which is possible for lines but not for independent
        noise.
        """
        count, is_real = len(self.samples), self._premises.is_real
        if self.variance <= 4 * self._premises.floor:
            return 0.0
        series = planes(count)
        series[0, :count], series[1, :count] = self.samples.real, self.samples.imag * (not is_real)
        centre = np.fft.fftfreq(count)[self._stretches.argmax()] if count > 2 * _STRETCH else 0.0
        return cancellation(series, count, not is_real, abs(centre) if is_real else centre)


def _free_shares(exponents: Complexes, count: int) -> Floats:
    """Return the fraction of each FFT bin's noise that remains after fitting these modes.

    A fitted mode absorbs degrees of freedom, and so noise, from the bins under its spectral line.
    """
    poles = _inner_poles(exponents, count)
    lines = 2 * np.fft.fft(reconstruct(poles, np.ones_like(poles), count)).real - len(poles)
    return 1 - 2 * lines / count


def _inner_poles(exponents: Complexes, count: int) -> Complexes:
    """Return decaying poles whose spectral lines match those of the modes in `count` samples.

    A growing mode becomes a decaying one, and each half width is at least one FFT bin.
    """
    return np.exp(1j * exponents.imag - np.maximum(abs(exponents.real), 2 * np.pi / count))


def _running_sum(values: Floats) -> Floats:
    """Return the circular moving sum of `_STRETCH` values, centred on each value."""
    sums = np.concatenate((values[-_STRETCH // 2 :], values, values[: _STRETCH // 2 - 1]))
    # Sum in pairs, because differences of a cumulative sum would lose small values to rounding.
    for doubling in range(_STRETCH.bit_length() - 1):
        sums = sums[: -(2**doubling)] + sums[2**doubling :]
    return sums
