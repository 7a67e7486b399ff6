"""All Padé poles of a window, and the two tests that nominate some of them as signal.

Noise produces Froissart doublets: poles that a nearby zero almost cancels. A pole's *doublet
distance* is the distance to its nearest zero. Its *instability* is how far it moves when the window
is shortened. A signal pole has a large doublet distance and a small instability.
"""

import numpy as np

from poletrack import pade
from poletrack._numba import Complexes
from poletrack.estimate.dense._equations import norms

_APART = 70.0
"""A pole is nominated as signal if its doublet distance exceeds this multiple of the 1/6 quantile
of the window's doublet distances. In pure noise, about one pole in 100 passes."""

CANCELLING = 20.0
"""If the modes' energies add up to more than this multiple of the samples' energy, the modes mostly
cancel each other and are not true spectral lines. True lines give at most 2, even in overlapping
multiplets. Modes that imitate an onset or a sweep give 100 or more."""


class Candidates:
    """All poles of the Padé approximant of `samples`, by rising frequency.

    The samples must be scaled to a magnitude of about 1.

    Attributes
    ----------
    exponents, amplitudes
        The logarithm of each pole, and its amplitude from the Vandermonde system.
    doublet_distance, instability
        Each pole's distance to the nearest zero, and how far the pole moves when the window is
        shortened. Both are in units of 1/n, for n poles.
    """

    def __init__(self, samples: Complexes) -> None:
        window = pade.solve_window(samples)
        self.energy, self._count = pade.energy(samples), len(samples)
        order = np.angle(window.poles).argsort(kind="stable")
        poles = window.poles[order]
        self.exponents = np.log(abs(poles).clip(2e-9, 5e8)) + 1j * np.angle(poles)
        self.amplitudes = window.amplitudes[order]
        # The amplitudes of growing poles refer to the last sample, which the solver leaves out if
        # the length is odd. Advance them by one sample.
        if len(samples) % 2:
            self.amplitudes *= np.where(abs(poles) > 1, np.exp(self.exponents), 1)
        self.doublet_distance, self.instability = pade.pole_tests(window, order)

    def __len__(self) -> int:
        return len(self.exponents)

    @property
    def nominated(self) -> np.ndarray:
        """The indices of the poles that may be signal: those that are stable or far from any zero.

        The two tests are `is_stable` and `is_apart`.
        """
        return np.flatnonzero(self.is_stable | self.is_apart)

    def cancel_each_other(self) -> bool:
        """Say whether the poles' terms cancel so strongly that they cannot be true lines.

        Such poles imitate something else, such as an onset or a sweep, and are not worth fitting.
        """
        energies = abs(self.amplitudes) ** 2 * norms(self.exponents, self._count)
        return bool(energies.sum() > 2 * CANCELLING * self.energy)

    @property
    def is_stable(self) -> np.ndarray:
        """A mask of the poles that hardly move when the window is shortened.

        Such a pole moves far less than the distance to its nearest zero.
        """
        return self.doublet_distance > pade.STABLE * self.instability

    @property
    def is_apart(self) -> np.ndarray:
        """A mask of the poles that are much further from a zero than the noise poles are."""
        if len(self) < self._count // 2:  # Without noise there are no doublets.
            return np.ones(len(self), bool)
        rank = len(self) // 6
        return self.doublet_distance > _APART * np.partition(self.doublet_distance, rank)[rank]
