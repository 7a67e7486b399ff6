"""Compile the kernels of a stream ahead of the first real window."""

import numpy as np

from poletrack.stream._tracker import Tracker
from poletrack.stream._whole import find_modes


def compile_kernels(ambient: bool = False) -> None:
    """Compile the kernels, or load them from the cache, by analysing a few made-up windows."""
    if ambient:
        noise = np.random.default_rng(0).standard_normal(1024)
        Tracker(1.0, window=1024, ambient=True).push(np.cos(np.arange(1024)) + noise)
    k = np.arange(160)
    tone = np.exp(0.7j * k) + 0.1 * np.cumsum(np.random.default_rng(0).standard_normal(len(k)))
    for samples in (tone, tone.real):
        find_modes(samples[:32], max_modes=1)
        Tracker(1.0, window=64, hop=96).push(samples)
    tone[70] = np.nan
    Tracker(1.0, window=128, hop=128, band=(0.05, 0.15)).push(np.tile(tone, 3))
