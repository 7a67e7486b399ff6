"""The ring-down pole of a black-hole merger's remnant, estimated from the waveform's peak.

Just after its peak, a merger is not yet a damped sinusoid: its frequency and its decay rate are
still rising, so a damped sinusoid fitted there would give half the true damping. By the time that
the remnant rings freely, the signal is lost in the noise. The backwards-one-body model (McWilliams,
2019) describes the peak by the remnant's pole alone. Let ``x = damping * (t - peak)``, and let
`share` be the instantaneous frequency as a fraction of the remnant's, starting from r. Then

    share^4 = r^4 + (1 - r^4) (1 + tanh x) / 2,     amplitude = sech(x) / share^2

The inspiral before the peak is not modelled. It is treated as additional noise of any waveform,
which passes through the whitening filter, and so spreads into the peak, just as the model does.

At the usual SNRs the likelihood is far from Gaussian, and may have several maxima. So the estimate
is the likelihood-weighted mean over a grid of poles.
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
"""The model's frequency long before the peak, as a fraction of the remnant's frequency."""
_SPAN = 9.0
"""The length of data that is fitted on either side of the peak, in cycles of the remnant."""
_HIGHEST = 2.5
"""The highest frequency that is fitted, as a multiple of the remnant's frequency."""
_FINE = 10
"""The number of samples of the model in one cycle of the remnant's frequency."""
_TRUSTED = 2.4
"""The model applies from this many cycles before the peak. Earlier, any waveform is allowed."""
_INSPIRAL = 3.0
"""The prior standard deviation of the unmodelled inspiral, as a multiple of the peak's
amplitude."""
_RISE, _DELAY = 1.7, 1.2
"""The first guess of the remnant, from a sweep template. Its frequency is the first value times the
template's final frequency. The peak follows the template's end by the second value, in cycles."""
_FREQUENCIES = np.geomspace(0.6, 1.5, 23)
"""The grid's frequencies, as multiples of the guessed frequency of the remnant."""
_QUALITIES = np.geomspace(1.3, 12.0, 21)
"""The grid's quality factors. Black holes have values of 2 to 8, depending on their spin."""
_SHIFTS = np.arange(-20, 21)
"""The grid's times of the peak, in samples of the model from the guessed time."""
_MOST_ENERGY = 400.0
"""The maximum squared SNR that is used in weighting the grid. For a louder signal, the model's
error outweighs the noise, so the log likelihood is scaled down to this level."""
_MOST_ROUNDS = 3


class PeakFit(NamedTuple):
    """A fit to the peak of a black-hole merger's waveform.

    The frequency, in Hz, and the damping, in 1/s, are those of the final black hole's ring-down.
    """

    frequency: float
    damping: float
    peak: float
    """The time of the waveform's peak, in seconds from the template's arrival in each stream."""
    errors: ArrayLike = (math.inf, math.inf)
    """The standard deviations of the frequency and of the damping."""
    energy: float = 0.0
    """The squared SNR that the best model explains, beyond what an inspiral could explain."""
    ringing: float = 0.0
    """The squared SNR of the best model from its peak onwards, after whitening."""
    misfit: float = 0.0
    """The energy of the best model's residual, less the three-sigma upper limit for pure noise."""
    at_edge: float = 0.0
    """The fraction of the likelihood on the edges of the grid of frequency and quality factor."""


def peak_shape(frequency: ArrayLike, damping: ArrayLike, times: Floats) -> tuple[Complexes, Floats]:
    """Return a black-hole merger's complex waveform and its instantaneous frequency.

    The model is the backwards-one-body model. `frequency` and `damping` are those of the final
    black hole's ring-down. `times` are evenly spaced, in seconds from the waveform's peak.
    """
    x = np.multiply(damping, times).clip(-30, 30)
    share = np.sqrt(np.sqrt(_FIRST_SHARE**4 + (1 - _FIRST_SHARE**4) * (1 + np.tanh(x)) / 2))
    course = np.multiply(frequency, share)
    cycles = (times[1] - times[0]) * (np.cumsum(course, axis=-1) - course / 2)
    return np.exp(2j * np.pi * cycles) / (np.cosh(x) * share**2), course


def fit_peak(
    triggers: Sequence[Trigger], arrivals: Sequence[float], frequency: float, *, has_inspiral: bool
) -> PeakFit:
    """Fit one model of a black-hole merger's peak to the data of all `triggers`.

    `arrivals` are the times at which the template matched in each trigger, and `frequency` is the
    template's frequency. With `has_inspiral`, the signal before the peak is treated as noise. Where
    that part ends depends on the fit, so the fit is repeated, up to `_MOST_ROUNDS` times, until the
    end moves by less than half a cycle.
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
    """One stream's whitened `samples` round a merger's peak, prepared for fitting the model.

    The matrix `whitens` maps a model waveform to whitened samples. With `has_inspiral`, `samples`
    are whitened once more, against the covariance of the noise plus an arbitrary inspiral. The
    matrix `makes` maps a model waveform to `samples` in either case.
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
        """Return each model waveform's least-squares amplitude, and the squared SNR it explains."""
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
    """Return the merger model's waveform at each point of the search grid, as a row.

    The grid's axes are frequency, quality factor and time shift, which varies fastest.
    """
    reach = _SHIFTS.max()
    times = _CYCLES[0] + np.arange(-reach, len(_CYCLES) + reach) / _FINE
    frequency = _FREQUENCIES[:, None, None]
    waves = peak_shape(frequency, np.pi * frequency / _QUALITIES[:, None], times)[0]
    waves = np.where(abs(waves) > 1e-6, waves, 0).astype(np.complex64)
    return sliding_window_view(waves, len(_CYCLES), axis=-1)[:, :, ::-1].reshape(-1, len(_CYCLES))


def _weigh_grid(streams: Sequence[_Stream], guess: PeakFit) -> tuple[PeakFit, PeakFit]:
    """Fit the merger model on a grid of frequencies, quality factors and times round `guess`.

    Return the likelihood-weighted mean of the parameters, and the most likely grid point.
    """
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
