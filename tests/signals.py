"""Signals with known modes, written from the formula in the manual."""

import numpy as np


def mode(count, frequency, damping=0.0, phase=0.0, chirp_rate=0.0, *, is_complex=False):
    """A mode of amplitude 1, in units of one sample."""
    k = np.arange(count)
    angle = 2 * np.pi * frequency * k + np.pi * chirp_rate * k**2 + phase
    return np.exp(-damping * k) * (np.exp(1j * angle) if is_complex else np.cos(angle))


def at_snr(samples, snr_db):
    """Scale to that energy over noise of unit variance."""
    return samples * np.sqrt(10 ** (snr_db / 10) / np.sum(np.abs(samples) ** 2))


def noise(rng, count, *, is_complex=False):
    """White Gaussian noise of unit variance."""
    if is_complex:
        return (rng.standard_normal(count) + 1j * rng.standard_normal(count)) / np.sqrt(2)
    return rng.standard_normal(count)


def long_tracks(rows, least=4):
    """The rows of each track that has at least that many."""
    tracks = (rows[rows["track"] == number] for number in np.unique(rows["track"]))
    return [track for track in tracks if len(track) >= least]


def comb(rng, lines, count, snr_db, nepers=3.0, *, is_complex=True):
    """One line in each of so many equal slots of the spectrum, over noise of unit variance.

    Returns the samples, and each line's frequency and damping.
    """
    frequency = (np.arange(lines) + 0.2 + 0.6 * rng.random(lines)) / lines
    frequency = frequency - 0.5 if is_complex else 0.02 + 0.46 * frequency
    damping = nepers / count * (0.6 + 0.8 * rng.random(lines))
    samples = noise(rng, count, is_complex=is_complex)
    for f, d in zip(frequency, damping, strict=True):
        wave = mode(count, f, d, rng.uniform(0, 2 * np.pi), is_complex=is_complex)
        samples += at_snr(wave, snr_db)
    return samples, frequency, damping
