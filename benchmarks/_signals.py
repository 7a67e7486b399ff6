"""Modes in unit white noise, and their Cramér-Rao bounds, written without the library's help.

The rate is 1, and a bin is 1/N cycles a sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poletrack import pade


@dataclass(frozen=True)
class Case:
    """One window, and the true frequency and damping of each mode at its first sample."""

    samples: np.ndarray
    frequency: np.ndarray
    damping: np.ndarray
    waves: np.ndarray
    """A complex row for each mode. A real window holds the real parts."""

    def cramer_rao(self, chirps: bool = False) -> np.ndarray:
        """The least standard deviations: rows of frequency, damping and perhaps chirp rate.

        Amplitude and phase are unknown too. The offset and drift of a real window are taken to be
        known, although poletrack has to fit them.
        """
        t = np.arange(len(self.samples))
        factors = [t**0, 1j * t**0, 2j * np.pi * t, -t] + [1j * np.pi * t**2] * chirps
        slopes = np.concatenate([self.waves * factor for factor in factors])
        if np.iscomplexobj(self.samples):
            fisher = 2 * (slopes @ slopes.conj().T).real
        else:
            fisher = slopes.real @ slopes.real.T
        return np.sqrt(np.linalg.inv(fisher).diagonal()).reshape(len(factors), -1)[2:]

    def nearest(self, found: np.ndarray) -> np.ndarray:
        """The row of `found` that is nearest to each true mode, in frequency and damping."""
        turn = 2 * np.pi * (found["frequency"] - self.frequency[:, None])
        decay = np.nan_to_num(found["damping"] - self.damping[:, None])
        return found[np.hypot(turn, decay).argmin(axis=1)]

    def is_found(self, found: np.ndarray, bins: float | Sequence[float]) -> bool:
        """Whether each true mode has a row of its own, within so many bins of its frequency."""
        if not len(found):
            return False
        frequency = self.nearest(found)["frequency"]
        close = np.abs(frequency - self.frequency) * len(self.samples) < bins
        return bool(close.all()) and len(set(frequency)) == len(frequency)


def noise(rng: np.random.Generator, count: int, is_complex: bool = False) -> np.ndarray:
    """White Gaussian noise of variance 1."""
    if is_complex:
        return rng.standard_normal(2 * count).view(np.complex128) / np.sqrt(2)
    return rng.standard_normal(count)


def draw(
    rng: np.random.Generator,
    bins: Sequence[float] | np.ndarray,
    snr_db: float | Sequence[float] | np.ndarray,
    *,
    nepers: float | Sequence[float] | np.ndarray = 0.0,
    sweep: float = 0.0,
    count: int = 128,
    is_complex: bool = False,
    noisy: bool = True,
) -> Case:
    """Modes of random phase that start at `bins`, and in a window lose `nepers` and rise `sweep`.

    `snr_db` is each mode's energy in the window over the variance of the noise.
    """
    frequency = np.asarray(bins) / count
    damping = np.broadcast_to(nepers, frequency.shape) / count
    t = np.arange(count)
    cycles = rng.random((len(frequency), 1)) + np.outer(frequency, t) + sweep * (t / count) ** 2 / 2
    waves = np.exp(2j * np.pi * cycles - np.outer(damping, t))
    part = np.asarray if is_complex else np.real
    waves *= (10 ** (np.asarray(snr_db) / 20) / np.linalg.norm(part(waves), axis=1))[:, None]
    samples = part(waves).sum(axis=0) + noisy * noise(rng, count, is_complex)
    return Case(samples, frequency, damping, waves)


def three_modes(rng: np.random.Generator, count: int, is_complex: bool, snr_db: float) -> Case:
    """Three modes well apart, one steady and two damped."""
    bins = count * (np.array([0.08, 0.2, 0.35]) + rng.uniform(0, 0.05, 3))
    return draw(rng, bins, snr_db, nepers=(0, 1, 2), count=count, is_complex=is_complex)


def errors_over_bound(cases: Sequence[Case], results: Sequence[np.ndarray]) -> np.ndarray:
    """Errors in units of the bound: a row a mode, with frequency and damping as columns.

    A window is left out unless all its modes are found within a bin.
    """
    errors = [np.empty((0, 2))]
    for case, found in zip(cases, results, strict=True):
        if case.is_found(found, 1):
            rows = case.nearest(found)
            error = [rows["frequency"] - case.frequency, rows["damping"] - case.damping]
            errors.append((error / case.cramer_rao()).T)
    return np.concatenate(errors)


def rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=0)) if len(errors) else np.full(2, np.nan)


def compile_pade() -> None:
    """Run every kernel that `solve_window` and `pole_tests` can reach, so that none is timed."""
    samples = np.random.default_rng(0).standard_normal(128)
    samples[0] = 0  # J_n breaks down, so the window is also perturbed and polished.
    window = pade.solve_window(samples)
    pade.pole_tests(window, np.arange(2))
    _ = window.zeros
