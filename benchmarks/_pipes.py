"""A pipe's head under repeated pulses, made from single ring-downs."""

from collections.abc import Sequence

import numpy as np

RATE, INTERVAL = 40, 60  # Hz, s


def replay(ring_downs: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """With uneven force and timing, 0.02 m of noise, and 1% of the samples lost."""
    head = np.zeros(RATE * (INTERVAL * len(ring_downs) + 20))
    for k, ring_down in enumerate(ring_downs):
        fade = np.minimum(np.arange(len(ring_down))[::-1] / (2 * RATE), 1)
        wave = random.uniform(0.6, 1.4) * fade * (ring_down - ring_down[0])
        head[RATE * INTERVAL * k + random.integers(10 * RATE) :][: len(wave)] += wave
    head += ring_downs[0][0] + 0.02 * random.standard_normal(len(head))
    return np.where(random.random(len(head)) < 0.01, np.nan, head)
