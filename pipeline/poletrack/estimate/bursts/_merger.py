"""The ring-down of a merger, from the shape of its peak.

A merger does not leave its peak as a damped sinusoid: its frequency is still rising, and its decay
is still gathering speed. By the time that it rings freely, it is lost in the noise. The
backwards-one-body model (McWilliams, 2019) describes the peak by the remnant's pole alone. With
``x = damping * (t - peak)``, and a frequency that starts from the share r of the remnant's,

    share^4 = r^4 + (1 - r^4) (1 + tanh x) / 2,     amplitude = sech(x) / share^2

The inspiral before that is not modelled. It counts as further noise, of any waveform, which the
whitening filter smears into the peak as it does the model.

At the usual strengths the likelihood is far from Gaussian, and may have several maxima. So the
pole is the mean over a grid, each point of which is weighted by its likelihood.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from poletrack._numba import Complexes, Floats
from poletrack.estimate.bursts._trigger import Trigger

_FIRST_SHARE = 0.3
_SPAN = 9.0
"""The cycles of the remnant's frequency that are looked at, on either side of the peak."""
_HIGHEST = 2.5
"""Frequencies are used up to so many times the remnant's."""
_FINE = 10
"""The samples of the model in a cycle."""
_TRUSTED = 2.4
"""The cycles before the peak from which the model is believed."""
_INSPIRAL = 3.0
"""The size that is allowed for what comes before that, over the size of the peak."""
_RISE, _DELAY = 1.7, 1.2
"""How a remnant usually follows a sweep's template: so many times higher, so many cycles later."""
_FREQUENCIES = np.geomspace(0.6, 1.5, 23)
_QUALITIES = np.geomspace(1.3, 12.0, 21)
_SHIFTS = np.arange(-20, 21)
"""The grid: shares of the guessed frequency, quality factors, and samples from the guessed peak.
Black holes have quality factors of 2 to 8, by their spin."""
_MOST_ENERGY = 400.0
"""A louder peak counts as having this energy. The error of the model then outweighs the noise."""
_MOST_ROUNDS = 3


class PeakFit(NamedTuple):
    frequency: float
    damping: float
    peak: float
    """In seconds from the streams' arrivals."""
    errors: ArrayLike = (math.inf, math.inf)
    """The standard deviations of the frequency and of the damping."""
    energy: float = 0.0
    """That which the best model explains, beyond what the inspiral could."""
    ringing: float = 0.0
    """The energy of that model from its peak on, after whitening."""
    misfit: float = 0.0
    """The energy that it leaves, beyond what noise could."""
    at_edge: float = 0.0
    """The share of the likelihood that lies at the edges of the grid's poles."""


def peak_shape(frequency: ArrayLike, damping: ArrayLike, times: Floats) -> tuple[Complexes, Floats]:
    """Return the complex wave and its frequency, at evenly spaced times from the peak."""
    x = np.multiply(damping, times).clip(-30, 30)
    share = np.sqrt(np.sqrt(_FIRST_SHARE**4 + (1 - _FIRST_SHARE**4) * (1 + np.tanh(x)) / 2))
    course = np.multiply(frequency, share)
    cycles = (times[1] - times[0]) * (np.cumsum(course, axis=-1) - course / 2)
    return np.exp(2j * np.pi * cycles) / (np.cosh(x) * share**2), course


def fit_peak(
    triggers: Sequence[Trigger], arrivals: Sequence[float], frequency: float, *, has_inspiral: bool
) -> PeakFit:
    """Fit the peak of a merger whose template has this `frequency` at its `arrivals`.

    Where the inspiral ends depends on the fit, so that is repeated until the two agree.
    """
    guess = PeakFit(_RISE * frequency, _RISE * frequency, _DELAY / (_RISE * frequency))
    for _ in range(_MOST_ROUNDS):
        streams = [
            _Stream(*pair, guess, has_inspiral) for pair in zip(triggers, arrivals, strict=True)
        ]
        fit, best = _weigh_grid(streams, guess)
        moved = (best.peak - guess.peak) * best.frequency + _TRUSTED * (
            best.frequency / guess.frequency - 1
        )
        if abs(moved) < 0.5:
            break
        guess = best
    return fit


class _Stream:
    """One stream's whitened `samples` round the peak, and the matrix that `makes` them of a wave.

    With an inspiral, both are whitened once more: against the noise and any inspiral together.
    """

    def __init__(
        self, trigger: Trigger, arrival: float, guess: PeakFit, has_inspiral: bool
    ) -> None:
        frequencies, cycle = trigger.frequencies, 1 / guess.frequency
        places = np.linspace(frequencies[0], frequencies[-1], len(trigger.gain))
        frequencies = frequencies[: max(frequencies.searchsorted(_HIGHEST / cycle), 1)]
        gain, used = np.interp(frequencies, places, trigger.gain), len(frequencies)
        moments = np.arange(-_SPAN * cycle, _SPAN * cycle, trigger.span / used)
        sampling = np.exp(2j * np.pi * np.outer(moments, frequencies)) / math.sqrt(used)
        delay = np.exp(2j * np.pi * frequencies * (arrival + guess.peak - trigger.start))
        transform = np.exp(-2j * np.pi * np.outer(frequencies, _CYCLES * cycle))
        self.samples = sampling @ (trigger.spectrum[:used] * delay)
        self.makes = self.whitens = sampling * (gain / gain.max()) @ transform
        if has_inspiral:
            early = self.whitens[:, _CYCLES < -_TRUSTED]
            spread = early @ early.conj().T
            spread *= (_INSPIRAL * abs(self.samples).max()) ** 2 / abs(spread).max()
            factor = np.linalg.cholesky(np.eye(len(spread)) + spread)
            self.samples, self.makes = (
                scipy.linalg.solve_triangular(factor, x, lower=True)
                for x in (self.samples, self.makes)
            )

    def fit(self, waves: Complexes) -> tuple[Complexes, Floats]:
        """Return the best amplitude of each wave, and the energy that it then explains."""
        models = waves @ self.makes.T.astype(waves.dtype)
        parts = models.view(np.float32)
        norms, products = (
            np.einsum("ij,ij->i", parts, parts) + 1e-30,
            models @ self.samples.conj().astype(waves.dtype),
        )
        return products.conj() / norms, 2 * abs(products.astype(complex)) ** 2 / norms


_CYCLES = np.arange(-(_SPAN + 2) * _FINE, (_SPAN - 2) * _FINE) / _FINE
"""The times of a model's samples, in cycles from the guessed peak."""


@cache
def _waves() -> Complexes:
    """Return the model for each frequency, quality factor and shift of the grid, in that order."""
    reach = _SHIFTS.max()
    times = _CYCLES[0] + np.arange(-reach, len(_CYCLES) + reach) / _FINE
    frequency = _FREQUENCIES[:, None, None]
    waves = peak_shape(frequency, np.pi * frequency / _QUALITIES[:, None], times)[0]
    waves = np.where(abs(waves) > 1e-6, waves, 0).astype(np.complex64)
    return sliding_window_view(waves, len(_CYCLES), axis=-1)[:, :, ::-1].reshape(-1, len(_CYCLES))


def _weigh_grid(streams: Sequence[_Stream], guess: PeakFit) -> tuple[PeakFit, PeakFit]:
    """Return the mean of the grid, and its likeliest point."""
    amplitudes, energies = zip(*(stream.fit(_waves()) for stream in streams), strict=True)
    energy = np.sum(energies, axis=0)
    best = int(energy.argmax())
    weights = np.exp((energy - energy[best]) / 2 * min(_MOST_ENERGY / (energy[best] + 1e-30), 1))
    weights = (weights / weights.sum()).reshape(len(_FREQUENCIES), len(_QUALITIES), len(_SHIFTS))
    of_poles, frequencies = weights.sum(axis=2), guess.frequency * _FREQUENCIES[:, None]
    poles = np.array(np.broadcast_arrays(frequencies, np.pi * frequencies / _QUALITIES))
    means = np.sum(poles * of_poles, axis=(1, 2))
    errors = np.sqrt(np.sum((poles - means[:, None, None]) ** 2 * of_poles, axis=(1, 2)))
    peak = guess.peak + weights.sum(axis=(0, 1)) @ _SHIFTS / (_FINE * guess.frequency)

    wave = _waves()[best]
    tail = wave * (np.arange(len(wave)) >= abs(wave).argmax())
    ringing = sum(
        2 * np.linalg.norm(size[best] * stream.whitens @ tail) ** 2
        for size, stream in zip(amplitudes, streams, strict=True)
    )
    samples = np.concatenate([stream.samples for stream in streams])
    left, numbers = 2 * np.vdot(samples, samples).real - energy[best], 2 * len(samples)
    misfit = left - numbers - 3 * math.sqrt(2 * numbers)
    at_edge = 1 - of_poles[1:-1, 1:-1].sum()
    mean = PeakFit(means[0], means[1], peak, errors, energy[best], ringing, misfit, at_edge)
    i, j, k = np.unravel_index(best, weights.shape)
    shift = _SHIFTS[k] / (_FINE * guess.frequency)
    return mean, PeakFit(poles[0, i, j], poles[1, i, j], guess.peak + shift)
