"""Fits of a candidate mode to the periodogram of one mixture (weighted sum) of the channels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient import _whittle
from poletrack.estimate.ambient._gusts import UNEVEN, Gusts, unevenness
from poletrack.estimate.ambient._spectra import Spectra
from poletrack.estimate.ambient._whittle import CENTRE, HALF_WIDTH, HEIGHT, Groups

_LEAST_GROUPS = 24
"""Bins are averaged in groups that are small enough to leave at least this many groups."""
_BACKGROUND_STD = 3.0
"""The prior standard deviation of each polynomial coefficient of the log background spectrum. The
prior keeps the coefficients bounded when the background is negligible."""


class Fitted(NamedTuple):
    """A model spectrum of poles and a background, fitted to the periodogram of a `Band`.

    The fit maximises Whittle's likelihood. If the mode under test was included, it is the first
    pole.
    """

    cost: float
    """The negative log likelihood, with the priors' penalty, relative to a model that matches every
    group of bins exactly."""
    poles: np.ndarray
    unknowns: np.ndarray
    variances: np.ndarray
    terms: np.ndarray
    """The fitted spectrum in each group of bins: a row for each pole, and then the background."""


class Known(NamedTuple):
    """The pole of a mode that was already found, as a normal prior for later fits.

    The prior's standard deviation, `std`, is in FFT bins.
    """

    pole: complex
    std: float


class Band:
    """The FFT bins within the frequency range `span`, for testing a candidate `pole`.

    The bins are those of a weighted sum of the channels, with the weights `mixture`. The `known`
    poles, which were found earlier, are fitted with the candidate if they are near enough to affect
    these bins.
    """

    def __init__(
        self,
        spectra: Spectra,
        mixture: np.ndarray,
        span: tuple[float, float],
        pole: complex,
        known: Sequence[Known],
    ) -> None:
        self.bins, rows = spectra.between(*span)
        self.values = spectra.principal[rows] @ mixture
        powers = self.values.real**2 + self.values.imag**2
        self.unit = float(powers.mean()) or 1.0
        self.pole, self._gusts = pole, spectra.gusts
        self.known = [other for other in known if self.shows(other.pole)]
        largest = min(max(len(powers) // _LEAST_GROUPS, 1), 256)
        poles = np.array([pole, *(other.pole for other in self.known)])
        centres, counts, means = _whittle.grouped(self.bins[0], powers / self.unit, poles, largest)
        axis = np.log(centres) if centres[0] > 0 else centres
        axis = 2 * (axis - axis[0]) / (axis[-1] - axis[0]) - 1
        self.groups = Groups(centres, counts, means, axis, spectra.length, spectra.is_real)

    @property
    def chance_cost(self) -> float:
        """The negative log likelihood ratio that the true spectrum is expected to have by chance.

        This is half the expected deviance of a fit to this band, with Bartlett's correction.
        """
        return float((1 + 1 / (6 * self.groups.counts)).sum() / 2)

    def shows(self, pole: complex) -> bool:
        """Say whether `pole` is so near this band that it must be fitted as a peak of its own.

        The tail of a more distant pole can be treated as part of the smooth background.
        """
        margin = (self.bins[-1] - self.bins[0]) / 4 - 2 * pole.real
        return bool(self.bins[0] - margin < pole.imag < self.bins[-1] + margin)

    def fit(self, degree: int, *, with_pole: bool = True, also: Sequence[Known] = ()) -> Fitted:
        """Fit the band's periodogram with the known poles and a background of the given `degree`.

        The candidate pole is included if `with_pole` is true. `also` lists further known poles.
        """
        known = [*self.known, *also]
        poles = np.array([self.pole] * with_pole + [other.pole for other in known], complex)
        means = self._guess(poles, degree)
        unknowns, stds = means.copy(), np.full(len(means), _BACKGROUND_STD)
        stds[: 4 * len(poles) + (degree == 0)] = np.inf
        for j, other in enumerate(known, start=with_pole):
            stds[4 * j + HALF_WIDTH] = stds[4 * j + CENTRE] = other.std
        cost, terms, variances = _whittle.fit(self.groups, unknowns, len(poles), means, stds)
        own = unknowns[: 4 * len(poles)]
        return Fitted(cost, 1j * own[CENTRE::4] - own[HALF_WIDTH::4], unknowns, variances, terms)

    def is_explained_by(self, fit: Fitted) -> bool:
        """Say whether `fit` passes a chi-squared goodness-of-fit test at three sigma."""
        expected = 2 * self.chance_cost - len(fit.unknowns) + 2 * len(self.known)
        return bool(2 * fit.cost < expected + 3 * math.sqrt(2 * len(self.groups.counts)))

    def gain_on_slopes(self, fit: Fitted) -> float:
        """Return the log likelihood ratio of the candidate mode against a monotonic spectrum.

        This distinguishes a peak from an edge, such as the corner of a filter. The candidate is the
        first pole of `fit`. The other poles' contribution is divided out of the periodogram, and
        isotonic regression then finds the best rising and the best falling spectrum.
        """
        counts, own = self.groups.counts, fit.terms[0] + fit.terms[-1]
        own = np.maximum(own, 1e-3 * (model := fit.terms.sum(axis=0)))
        powers = self.groups.powers * own / model
        slopes = (
            scipy.optimize.isotonic_regression(powers, weights=counts, increasing=rises).x
            for rises in (True, False)
        )
        costs = [counts @ (powers / one + np.log(one)) for one in (own, *slopes)]
        return float(min(costs[1:]) - costs[0])

    def shortfall(self, fit: Fitted) -> float:
        """Return the frequency, in bins, at which the periodogram most exceeds the fitted model."""
        centres, counts, powers = self.groups[:3]
        excess = np.sqrt(counts) * np.log(powers / fit.terms.sum(axis=0))
        return float(centres[np.convolve(excess, [1, 2, 1], "same").argmax()])

    def dispersion(self, fit: Fitted) -> float:
        """Return the factor by which a non-stationary driving force raises a pole's variances.

        These are the variances of the frequency and half width of the first pole of `fit`. The
        factor is the larger of two estimates. The one from this band detects a force that varies
        only at these frequencies, and the one from the whole spectrum detects brief gusts.
        """
        model = fit.terms.sum(axis=0).repeat(self.groups.counts.astype(int))[:, None]
        bins, half_width = self.values[:, None], -fit.poles[0].real
        if (own := unevenness(bins / np.sqrt(model))) > UNEVEN:
            own = Gusts(bins, model).dispersion(half_width)
        return max(own, self._gusts.dispersion(half_width) if self._gusts else 1.0, 1.0)

    def _guess(self, poles: np.ndarray, degree: int) -> np.ndarray:
        centres, counts, powers = self.groups[:3]
        floor = np.sort(powers)[len(powers) // 4]
        unknowns = np.zeros(4 * len(poles) + degree + 1)
        for j, pole in enumerate(poles):
            width = 0.3 - pole.real
            weights = counts / (1 + ((centres - pole.imag) / width) ** 2) ** 2
            height = max(weights @ powers / weights.sum() - floor, 0.01 * floor) * width
            unknowns[4 * j : 4 * j + 4][[HEIGHT, HALF_WIDTH, CENTRE]] = (
                height,
                -pole.real,
                pole.imag,
            )
        unknowns[4 * len(poles)] = math.log(floor) if degree else floor
        return unknowns
