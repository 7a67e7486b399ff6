"""Structures and grids under random forces, whose modes are known."""

from typing import NamedTuple

import numpy as np
from scipy import signal

_SETTLING = 8
"""Decay times that are simulated before the record begins."""


class Structure(NamedTuple):
    frequencies: np.ndarray
    """Undamped, in Hz."""
    ratios: np.ndarray
    shapes: np.ndarray
    """A column for each mode."""


def frame(lowest: float = 0.89, ratio: float = 0.02, storeys: int = 5) -> Structure:
    """A shear frame of equal storeys."""
    angles = np.pi * (2 * np.arange(storeys) + 1) / (2 * storeys + 1)
    shapes = np.sin(np.outer(np.arange(1, storeys + 1), angles))
    frequencies = lowest * np.sin(angles / 2) / np.sin(angles[0] / 2)
    return Structure(frequencies, np.full(storeys, ratio), shapes / np.linalg.norm(shapes, axis=0))


def close_pair(apart: float = 0.02, ratio: float = 0.02) -> Structure:
    """A tower's first modes in two directions, seen by four sensors that lie along neither."""
    shapes = np.array([[0.5, 0.9, -0.2, -0.4], [0.3, 0.4, 0.5, 0.9]]).T
    return Structure(np.array([2.0, 2 * (1 + apart)]), np.full(2, ratio), shapes)


def stirred(
    rng: np.random.Generator,
    structure: Structure,
    seconds: float,
    rate: float,
    *,
    noise: float = 0.1,
    accelerations: bool = True,
    coherence: float = 0.0,
) -> np.ndarray:
    """The sensors' samples under white forces, with `noise` as a share of each one's RMS.

    The modes' forces are independent, or with a `coherence` of 1 the same, as from one shaker.
    """
    omegas = 2 * np.pi * structure.frequencies
    count, settling = (
        round(seconds * rate),
        round(_SETTLING * rate / (omegas * structure.ratios).min()),
    )
    forces = rng.standard_normal((len(omegas), settling + count))
    common = np.outer(np.sign(structure.shapes[-1]), rng.standard_normal(settling + count))
    forces = np.sqrt(1 - coherence) * forces + np.sqrt(coherence) * common
    motions = []
    for omega, ratio, force in zip(omegas, structure.ratios, forces, strict=True):
        system = [1, 0, 0] if accelerations else [1], [1, 2 * ratio * omega, omega**2]
        zeros, poles, _ = signal.cont2discrete(system, 1 / rate)
        motions.append(signal.lfilter(zeros[0], poles, force)[settling:])
    samples = (structure.shapes @ motions).T
    return samples + noise * samples.std(axis=0) * rng.standard_normal(samples.shape)


def swinging_grid(rng: np.random.Generator, ratios: np.ndarray, rate: float) -> np.ndarray:
    """Four measurements of a mode at 0.3 Hz, whose damping ratio at each sample is given."""
    poles = np.exp(2 * np.pi * 0.3 * (1j * np.sqrt(1 - ratios**2) - ratios) / rate)
    state, states = 0j, np.empty(len(ratios), complex)
    for k, force in enumerate(rng.standard_normal(len(ratios)).tolist()):
        states[k] = state = state * poles[k] + force
    swings = np.outer(states.imag, [1.0, 0.7, -0.5, -0.9])
    return swings + 0.1 * swings.std() * rng.standard_normal(swings.shape)


def mac(a: np.ndarray, b: np.ndarray) -> float:
    """The modal assurance criterion: 1 for shapes that differ only by a factor."""
    return float(abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real))
