"""Initial estimates of the poles near one frequency, with a spatial filter (mixture) for each.

Let X be the vector of the channels in bin k, c the centre frequency, and
``g = 1 / (w - i (k - c))`` for a small offset w. Then ``M_j = sum X X^H g^j`` are the Taylor
coefficients of the correlations' Laplace transform, at a point beside the centre. Each mode adds a
term ``shape * participation^H * g(pole)^j``. So the matrix pencil of two successive coefficients,
which is the matrix Padé approximant at that point, has eigenvalues that give the poles, and
eigenvectors that give the shapes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient._scan import two_sample_evidence
from poletrack.estimate.ambient._spectra import Spectra

_REACH = 40
"""The number of half widths on either side of the centre that are used. Over so wide a range, the
mixture with the highest ratio of peak to mean power suppresses the neighbouring modes."""

_LOADING = 0.01
"""The diagonal loading, as a fraction of the mode's mean power. It is added to the covariance so
that the mixture does not amplify noise."""

_MOST_MODES, _RATIO = 3, 3.0
"""The maximum number of modes at one frequency, and the minimum ratio of peak to mean power in the
mixture of each."""

_NEAR, _WIDE = 1.5, 5.0
"""The distance from the centre to the point of expansion, in half widths: the first value when one
mode is estimated, and the second when several are."""


class Seed(NamedTuple):
    """The initial estimate of an ambient mode, from which its fit starts."""

    pole: complex
    """The pole, as ``-half_width + 1j * frequency``, in bins."""
    mixture: np.ndarray
    """The spatial filter: weights of the principal channels that pass this mode and little else."""
    shape: np.ndarray
    """The mode's complex amplitude in each channel, relative to its amplitude in the mixture."""


class Pencil:
    """A matrix pencil (generalised eigenvalue problem) that gives initial estimates of modes.

    It is built from the FFT bins round `centre`, for modes with a half width of about `half_width`
    bins.
    """

    def __init__(self, spectra: Spectra, centre: float, half_width: float) -> None:
        self._centre, self._half_width = centre, max(half_width, 2.0)
        reach = _REACH * self._half_width
        bins, rows = spectra.between(centre - reach, centre + reach)
        self._principal, self._channels = spectra.principal[rows], spectra.channels[rows]
        self._x = (bins - centre) / self._half_width
        near = 1 / (1 + np.square(np.square(self._x / _NEAR)))
        conjugates, identity = self._principal.conj(), np.eye(self._principal.shape[1])
        self._peak = (self._principal.T * near) @ conjugates / near.sum()
        self._mean = self._principal.T @ conjugates / len(bins)
        self._mean += (1e-12 * np.trace(self._mean).real + 1e-200) * identity
        self._counts = near.sum(), len(bins)
        self._ratios, self._mixtures = scipy.linalg.eigh(self._peak, self._mean, check_finite=False)

    def one(self) -> Seed:
        """Return the initial estimate of a single mode at this frequency.

        It comes from the weighted sum of channels that has the highest peak-to-mean power.
        """
        own = self._mean @ self._mixtures[:, -1]
        loaded = self._mean + _LOADING * np.vdot(own, own).real * np.eye(len(own))
        mixtures = scipy.linalg.eigh(self._peak, loaded, check_finite=False)[1]
        return self._solve(mixtures[:, -1:], _NEAR)[0]

    def several(self, least: float) -> list[Seed]:
        """Return initial estimates of two or more modes that overlap here, or else an empty list.

        Each mode needs its own weighted sum of the channels, in which the spectral peak has a log
        likelihood ratio above `least`.
        """
        ratios = self._ratios[self._ratios > _RATIO]
        count = min((two_sample_evidence(ratios, *self._counts) > least).sum(), _MOST_MODES)
        return self._solve(self._mixtures[:, -count:], _WIDE) if count > 1 else []

    def _solve(self, mixtures: np.ndarray, point: float) -> list[Seed]:
        mixed, g = self._principal @ mixtures.conj(), 1 / (point - 1j * self._x)
        weighted = mixed.conj() * (g * g)[:, None]
        inverse = np.linalg.pinv(mixed.T @ weighted)
        values, vectors = np.linalg.eig((mixed.T * g) @ weighted @ inverse)
        shapes = self._channels.T @ weighted @ inverse @ vectors
        mixtures = mixtures.conj() @ np.linalg.pinv(vectors).T
        found = []
        for value, mixture, shape in zip(values, mixtures.T, shapes.T, strict=True):
            offset = point - 1 / value if value else np.inf
            offset = offset if abs(offset) < _WIDE else -1 + 0j
            pole = self._half_width * complex(min(offset.real, -0.25), offset.imag)
            found.append(Seed(pole + 1j * self._centre, mixture, shape))
        return found
