"""Recognise a chirp that Padé approximation has broken into a cluster of poles."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._model import overlap, waveforms

_CROWDED = 0.02
"""Shapes that overlap by more than this belong to one cluster."""
_CHIRP_SHARE = 0.25
"""A chirp is worth trying in a cluster's place if it holds this share of the cluster's energy."""
_WIDEST, _SPACING = 40, 2
"""The sweeps that are tried, in bins a window. Refinement reaches those between, and more."""


def chirps_in(cluster: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Yield the chirp that best matches a cluster's waveform, then that and the next, and so on."""
    least = _CHIRP_SHARE * np.sum(np.abs(cluster) ** 2)
    chirps = np.empty((0, 3))
    for _ in range(most):
        chirp, energy = best_chirp(cluster)
        if energy < least:
            return
        chirps = np.concatenate((chirps, [chirp]))
        yield chirps
        (wave,) = waveforms(chirps[-1:], len(cluster))
        cluster = cluster - wave * np.mean(wave.conj() * cluster)
        least /= 2


def best_chirp(signal: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the undamped chirp that is most like `signal`, and the energy of its projection."""
    count = len(signal)
    sweeps, conjugates = _dechirps(count)
    transform = np.fft.fft(conjugates * signal, 2 * count)
    power = transform.real**2 + transform.imag**2
    row, column = divmod(int(power.argmax()), 2 * count)
    return np.array([0.0, math.pi * column, sweeps[row]]), power[row, column] / count


@lru_cache(maxsize=4)
def _dechirps(count: int) -> tuple[np.ndarray, np.ndarray]:
    bins = np.arange(_SPACING, min(_WIDEST, count // 4) + 1, _SPACING)
    sweeps = math.pi * np.concatenate((-bins, bins))
    t = (np.arange(count) - (count - 1) / 2) / count
    return sweeps, np.exp(-1j * np.outer(sweeps, t**2))


@kernel
def clusters(shapes: np.ndarray, count: int) -> np.ndarray:
    """Label each shape with the first of its cluster, or with -1 if it stands alone."""
    labels = np.full(len(shapes), -1)
    for i in range(len(shapes)):
        for j in range(i):
            if overlap(shapes[i], shapes[j], count) > _CROWDED:
                a, b = i if labels[i] < 0 else labels[i], j if labels[j] < 0 else labels[j]
                labels[i], labels[j] = a, b
                for k in range(i + 1):
                    if labels[k] == max(a, b):
                        labels[k] = min(a, b)
    return labels
