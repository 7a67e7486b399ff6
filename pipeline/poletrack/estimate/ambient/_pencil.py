"""The Padé poles of the correlations near one frequency, and the mixture of channels for each.

With X the bins, ``M_j = sum X X^H g^j`` and ``g = 1 / (w - i (k - c))`` are the Taylor coefficients
of the correlations' Laplace transform, at a point beside the centre c. Each mode adds a term
``shape * participation^H * g(pole)^j``. So the pencil of two successive coefficients, which is the
matrix Padé approximant at that point, has the poles for eigenvalues and the shapes for vectors.
"""

from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient._scan import two_sample_evidence
from poletrack.estimate.ambient._spectra import Spectra

_REACH = 40
"""Half widths on either side. The mixture that peaks most over so many shuts the neighbours out."""

_LOADING = 0.01
"""The share of a mode's mean power that is added as noise, so that no mixture amplifies noise."""

_MOST_MODES, _RATIO = 3, 3.0
"""The modes at one frequency, and how far each one's mixture must stand above its mean."""

_NEAR, _WIDE = 1.5, 5.0
"""Half widths from the centre to the point of expansion: for one mode, and for several."""


class Seed(NamedTuple):
    pole: complex
    """Minus the half width, plus i times the frequency."""
    mixture: np.ndarray
    """The weights of the principal channels that pass this mode, and as little else as can be."""
    shape: np.ndarray
    """What each channel holds of that mixture's mode."""


class Pencil:
    """The bins round a `centre`, where a mode of about that `half_width` is expected."""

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
        """The mode whose mixture peaks most."""
        own = self._mean @ self._mixtures[:, -1]
        loaded = self._mean + _LOADING * np.vdot(own, own).real * np.eye(len(own))
        mixtures = scipy.linalg.eigh(self._peak, loaded, check_finite=False)[1]
        return self._solve(mixtures[:, -1:], _NEAR)[0]

    def several(self, least: float) -> list[Seed]:
        """The modes, if two or more mixtures peak here with the evidence `least`."""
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
