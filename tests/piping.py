"""A pipe's ring-downs by linear theory, with any extra damping of its harmonics."""

import numpy as np

RATE, INTERVAL = 10, 60
FRICTION = np.array([0.09, 0.10, 0.14])


def leak(position, share, quarters=(1, 3, 5)):
    """The damping that a leak of that share of the bore adds in the pipe of the config."""
    size = share * 1000**2 / (500 * np.sqrt(2 * 9.81 * 60))
    return size * np.sin(np.array(quarters) * np.pi / 2 * position / 500) ** 2


def pulses(*stages, seed=0, quarters=(1, 3, 5)):
    """The head during each stage, which is a number of pulses and an extra damping."""
    random, t = np.random.default_rng(seed), np.arange(RATE * INTERVAL) / RATE
    parts = []
    for count, extra in stages:
        poles = 1j * np.pi * np.array(quarters) - FRICTION - extra
        for _ in range(count):
            since = (t - random.uniform(1, 6)).clip(0)
            parts.append(random.uniform(2, 4) * np.exp(np.outer(since, poles)).imag.sum(axis=1))
    return 60 + np.concatenate(parts) + 0.02 * random.standard_normal(len(parts) * len(t))
