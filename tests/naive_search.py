"""The specification of the search: what it computes for a lone window, slowly and obviously.

The samples are a sum of modes ``a exp(p1 t + i sweep t^2)`` in white noise, with t from -1/2 to
1/2. A real window takes the real part, and has a trend too. The fit is the model of the highest
penalised likelihood that can be reached by these steps, each followed by least squares:

1. Add the mode that best matches the residual.
2. Give a mode a sweep, or split it in two.
3. Drop a mode, or its sweep.

The compiled search reaches the same fit by sub-bands, J_n's poles and clusters. What else it knows
(modulated lines, steps, spikes, groups of equals and a stream's policy) has tests of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize


class Mode(NamedTuple):
    damping: float
    """In nepers a window."""
    bins: float
    sweep: float | None = None


class Fit(NamedTuple):
    modes: list[Mode]
    residual: np.ndarray
    dof: int

    @property
    def rss(self):
        return np.vdot(self.residual, self.residual).real


def search(samples, false_alarm=0.01):
    """Return the fit, after the best step has been taken for as long as any step gains."""
    penalties = mode_penalty(samples, false_alarm), np.clip(-2 * np.log(false_alarm), 6, 10)
    fit = least_squares(samples, [])
    while True:
        rivals = [least_squares(samples, modes) for modes in steps(fit)]
        best = max(rivals, key=lambda rival: gain(rival, fit, *penalties))
        if gain(best, fit, *penalties) < 1e-3:
            return fit._replace(modes=sorted(fit.modes, key=lambda mode: mode.bins))
        fit = best


def steps(fit):
    yield [*fit.modes, best_match(fit.residual)]
    for j, mode in enumerate(fit.modes):
        others = fit.modes[:j] + fit.modes[j + 1 :]
        yield others
        yield [*others, mode._replace(sweep=0.0 if mode.sweep is None else None)]
        yield [*others, *(Mode(mode.damping, mode.bins + side) for side in (-0.3, 0.3))]


def gain(new, old, of_a_mode, of_a_sweep):
    """Return the log likelihood ratio of two fits, less the penalty of what the new one adds."""

    def penalty(fit):
        return sum(of_a_mode + of_a_sweep * (mode.sweep is not None) for mode in fit.modes)

    return min(new.dof, old.dof) / 2 * np.log(old.rss / new.rss) - penalty(new) + penalty(old)


def mode_penalty(samples, false_alarm):
    """Return the evidence that noise passes with that chance, by Weyl's tube formula."""
    count, is_complex = len(samples), np.iscomplexobj(samples)
    half_dof = count - 2 if is_complex else (count - 6) / 2
    area, edge = (count - 1, 0) if is_complex else ((count - 1) / 2, np.log(count) / 2)

    def chance(evidence):
        h = half_dof * (1 - np.exp(-evidence / half_dof))
        return 1 - np.exp(-(area * (h - 1) + edge * np.sqrt(h)) * np.exp(-evidence))

    return optimize.brentq(lambda evidence: chance(evidence) - false_alarm, 3, 100)


def best_match(residual):
    """Return the mode, on a fine grid, on which the residual has the largest projection."""
    count, matches = len(residual), []
    bins = np.fft.fftfreq(8 * count, 1 / count)
    for damping in (0, 2, -2, 6, -6, 20):
        envelope = np.exp(-damping * times(count))
        power = abs(np.fft.fft(residual * envelope, 8 * count)) ** 2 / np.sum(envelope**2)
        power *= np.iscomplexobj(residual) | (bins > 0)
        matches.append((power.max(), Mode(damping, bins[power.argmax()])))
    return max(matches, key=lambda match: match[0])[1]


def least_squares(samples, modes):
    """Move the modes to the nearest minimum of the residual."""
    if modes:
        start = as_numbers(modes)
        best = optimize.least_squares(real_residual, start, args=(samples, modes), max_nfev=40)
        modes = as_modes(best.x, modes)
    numbers = 2 * len(samples) if np.iscomplexobj(samples) else len(samples) - 2
    return Fit(
        modes, residual_of(samples, modes), numbers - len(as_numbers(modes)) - 2 * len(modes)
    )


def deviations(samples, fit):
    """Return the Cramér-Rao standard deviations of the fit's numbers, in the form of its modes."""
    slopes = optimize.approx_fprime(as_numbers(fit.modes), real_residual, 1e-6, samples, fit.modes)
    variances = np.linalg.inv(slopes.T @ slopes).diagonal() * fit.rss / fit.dof
    return as_modes(np.sqrt(variances), fit.modes)


def residual_of(samples, modes):
    """Return what is left when the modes have their best amplitudes."""
    t = times(len(samples))
    exponents = [(2j * np.pi * m.bins - m.damping) * t + 1j * (m.sweep or 0) * t**2 for m in modes]
    waves = [np.exp(exponent - exponent.real.max()) for exponent in exponents]
    if not np.iscomplexobj(samples):
        waves = [t**0, t, *np.real(waves), *np.imag(waves)]
    columns = np.reshape(waves, (-1, len(t))).T
    return samples - columns @ np.linalg.lstsq(columns, samples)[0]


def real_residual(numbers, samples, like):
    return residual_of(samples, as_modes(numbers, like)).view(float)


def as_numbers(modes):
    return np.array([number for mode in modes for number in mode if number is not None])


def as_modes(numbers, like):
    numbers = iter(numbers)
    return [Mode(*(None if old is None else next(numbers) for old in mode)) for mode in like]


def times(count):
    return (np.arange(count) - (count - 1) / 2) / count
