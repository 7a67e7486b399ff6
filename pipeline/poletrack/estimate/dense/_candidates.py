"""All the poles of a window by J_n, and those that the paper's two tests nominate as signal."""

import numpy as np

from poletrack import pade
from poletrack._numba import Complexes
from poletrack.estimate.dense._equations import norms

_APART = 70.0
"""A pole stands apart if its zero is so many times as far as in the tightest sixth of the doublets.
In a window of noise, that holds for about one pole in 100."""

CANCELLING = 20.0
"""Modes whose energies add up to so many times that of the samples are no true lines. Real spectra
give at most 2, even with overlapping multiplets, and an onset or a sweep gives 100 and more."""


class Candidates:
    """The poles of `samples`, which are scaled to about 1, by rising frequency.

    Attributes
    ----------
    exponents, amplitudes
        The logarithm of each pole, and its amplitude from the Vandermonde system.
    doublet_distance, instability
        The paper's two tests, in units of 1/n.
    """

    def __init__(self, samples: Complexes) -> None:
        window = pade.solve_window(samples)
        self.energy, self._count = pade.energy(samples), len(samples)
        order = np.angle(window.poles).argsort(kind="stable")
        poles = window.poles[order]
        self.exponents = np.log(abs(poles).clip(2e-9, 5e8)) + 1j * np.angle(poles)
        self.amplitudes = window.amplitudes[order]
        if len(samples) % 2:  # J_n has left the last sample out, where outer poles are held.
            self.amplitudes *= np.where(abs(poles) > 1, np.exp(self.exponents), 1)
        self.doublet_distance, self.instability = pade.pole_tests(window, order)

    def __len__(self) -> int:
        return len(self.exponents)

    @property
    def nominated(self) -> np.ndarray:
        """The indices of the poles that do not behave like those of noise."""
        return np.flatnonzero(self.is_stable | self.is_apart)

    def cancel_each_other(self) -> bool:
        """Say whether the poles so plainly imitate something else that no fit is needed to tell."""
        energies = abs(self.amplitudes) ** 2 * norms(self.exponents, self._count)
        return bool(energies.sum() > 2 * CANCELLING * self.energy)

    @property
    def is_stable(self) -> np.ndarray:
        """Which poles move far less than the distance to their zero."""
        return self.doublet_distance > pade.STABLE * self.instability

    @property
    def is_apart(self) -> np.ndarray:
        """Which poles are far further from their zero than the window's doublets are."""
        if len(self) < self._count // 2:  # Without noise there are no doublets.
            return np.ones(len(self), bool)
        rank = len(self) // 6
        return self.doublet_distance > _APART * np.partition(self.doublet_distance, rank)[rank]
