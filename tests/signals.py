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
