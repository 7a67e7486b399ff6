"""The noise that a fit of many modes leaves, which may be coloured.

Each mode takes two degrees of freedom from the bins under its line. The variance in a stretch of
bins is their energy over the degrees of freedom that are left there.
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
"""The bins over which the variance is averaged. It is a power of two."""

_COLOURED = 4.5
"""The noise counts as coloured if a stretch is off the mean by so many standard deviations."""


class Premises(NamedTuple):
    """What a fit takes as given."""

    evidence: float
    """The log likelihood ratio that a mode needs."""
    floor: float
    """The variance of the samples' rounding. No noise is taken to be weaker."""
    is_real: bool
    may_be_uneven: bool = False
    """Whether the noise may be coloured or unsteady."""


class Residual:
    """The `samples` that modes with these `exponents` leave."""

    def __init__(self, samples: Complexes, exponents: Complexes, premises: Premises) -> None:
        self.samples, self._exponents, self._premises = samples, exponents, premises
        self.energy = energy(samples)
        self.dof = max(len(samples) - 2 * len(exponents), 1)
        self.variance = max(self.energy / self.dof, premises.floor)
        self._envelope = None
        if premises.may_be_uneven and self.colour is not None:
            # Beside a steep edge the mean is too low, so the louder side is believed.
            sides = [np.roll(self.colour, shift) for shift in (-_STRETCH // 4, _STRETCH // 4)]
            self._envelope = np.maximum(*sides)

    @cached_property
    def colour(self) -> Floats | None:
        """The variance round each bin of an FFT, or None if the noise may be white."""
        count, floor = len(self.samples), self._premises.floor
        if count < 2 * _STRETCH or self.variance == floor:
            return None
        dof = np.maximum(_running_sum(_free_shares(self._exponents, count)), 2.0)
        spectrum = np.maximum(self._stretches / dof, floor)
        departures = abs(np.log(spectrum / self.variance)) * np.sqrt(dof)
        return spectrum if departures.max() > _COLOURED else None

    @cached_property
    def _stretches(self) -> Floats:
        """The energy of the stretch round each bin."""
        return _running_sum(abs(np.fft.fft(self.samples)) ** 2 / len(self.samples))

    @cached_property
    def levels(self) -> Floats | None:
        """The variance at each sample, or None if the noise may be steady."""
        return unsteady_levels(self.samples, self._premises.floor)

    def noise_at(self, exponents: Complexes) -> Floats:
        """Return the variance of the noise where each of these modes lies."""
        noise = np.full(len(exponents), self.variance)
        if self._envelope is not None:
            covariance = np.fft.ifft(self._envelope)[: len(self.samples) // 2]
            sums = correlate(covariance, _inner_poles(exponents, len(self.samples)))[0]
            noise = np.maximum(2 * sums.real - covariance[0].real, self._envelope.min())
        return noise * self.loudness(exponents) if self._premises.may_be_uneven else noise

    def loudness(self, exponents: Complexes) -> Floats:
        """Return how much louder than its mean the noise is while each mode lasts: 1 or more."""
        if self.levels is None:
            return np.ones(len(exponents))
        sums = correlate(self.levels.astype(complex), np.exp(2 * exponents.real + 0j))[0].real
        return np.maximum(sums / norms(exponents, len(self.samples)) / self.levels.mean(), 1)

    def is_louder_in_parts(self) -> bool:
        """Say whether part of the window holds far more than the rest, as lines that decay do."""
        return self.levels is not None and self.levels.max() > 2 * self.variance

    def needed_support(self) -> float:
        """Return the support, in variances, that a mode needs when the noise is known so well."""
        dof = self.dof / (2 if self._premises.is_real else 1)
        if self._envelope is not None:
            dof = self.dof * _STRETCH / len(self.samples)
        return dof * math.expm1(min(self._premises.evidence / dof, 50.0))

    def cancellation(self) -> float:
        """Return the evidence that the samples are more than noise, in their loudest sub-band."""
        count, is_real = len(self.samples), self._premises.is_real
        if self.variance <= 4 * self._premises.floor:
            return 0.0
        series = planes(count)
        series[0, :count], series[1, :count] = self.samples.real, self.samples.imag * (not is_real)
        centre = np.fft.fftfreq(count)[self._stretches.argmax()] if count > 2 * _STRETCH else 0.0
        return cancellation(series, count, not is_real, abs(centre) if is_real else centre)


def _free_shares(exponents: Complexes, count: int) -> Floats:
    """Return the share of each bin's degree of freedom that the modes leave."""
    poles = _inner_poles(exponents, count)
    lines = 2 * np.fft.fft(reconstruct(poles, np.ones_like(poles), count)).real - len(poles)
    return 1 - 2 * lines / count


def _inner_poles(exponents: Complexes, count: int) -> Complexes:
    """Return decaying poles with the lines that the modes have in a window: a bin wide or more."""
    return np.exp(1j * exponents.imag - np.maximum(abs(exponents.real), 2 * np.pi / count))


def _running_sum(values: Floats) -> Floats:
    """Return the sum of the `_STRETCH` values round each, on a circle."""
    sums = np.concatenate((values[-_STRETCH // 2 :], values, values[: _STRETCH // 2 - 1]))
    for doubling in range(_STRETCH.bit_length() - 1):  # A cumulative sum would lose weak stretches.
        sums = sums[: -(2**doubling)] + sums[2**doubling :]
    return sums
