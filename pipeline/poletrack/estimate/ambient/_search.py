"""The search for ambient modes: test the candidate poles at each site, then refine each mode.

A site is a spectral peak from the scan. A candidate is tested by Whittle's likelihood, together
with the modes that were found before it. The threshold on its log likelihood ratio follows from
`false_alarm`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import scipy

from poletrack.estimate.ambient._band import Band, Fitted, Known
from poletrack.estimate.ambient._pencil import Pencil, Seed
from poletrack.estimate.ambient._scan import sites
from poletrack.estimate.ambient._spectra import Spectra
from poletrack.estimate.ambient._whittle import CENTRE, HALF_WIDTH, HEIGHT

_MOST_SITES = 100
"""The maximum number of sites that are examined in one window."""
_MOST_MODES = 40
"""The search of a window stops once it has found this many modes."""

_TESTED = (10, 24)
"""The extent of the band in which a mode is tested, on either side of the mode: a number of half
widths, and a minimum number of bins."""

_ESTIMATED = ((80, 200), (25, 60))
"""The bands that are tried for a mode's final estimate, each as (half widths, minimum bins) on
either side. The widest comes first, because it is the most precise if the model fits there."""

_PROMISING, _KEPT = 0.6, 0.4
"""Fractions of the detection threshold. A first rough fit must reach the first to be pursued. A
mode that is tested again, after neighbours were found, must reach the second to be kept."""

_MARGIN = 1.5
"""An addition to the detection threshold, in nats. It is the log likelihood that pure noise was
measured to gain from the freedom to fit a width and a background."""

_PENALTY = 2.5
"""The log likelihood, in nats, that each additional parameter must gain in model selection."""

_PROMINENCE = 2.0
"""The minimum ratio of a mode's peak to the spectrum on both of its sides. A flatter peak counts as
background."""

_FEWEST_CYCLES = 16
"""The minimum number of cycles of a mode in the window. Slower oscillations cannot be distinguished
from the spectral leakage of drift."""

_MOST_DAMPED = 0.3
"""The maximum ratio of a mode's half width to its frequency, which is about its damping ratio. A
broader peak counts as background."""


@dataclass(eq=False)
class Mode:
    """An ambient mode: its initial estimate, the band that it was fitted in, and the fit."""

    seed: Seed
    band: Band
    fit: Fitted
    site: int
    """The number of the spectral peak at which the mode was found. Modes of the same site need not
    be fitted together, because the spatial filter of each suppresses the others."""

    @property
    def pole(self) -> complex:
        return complex(self.fit.poles[0])

    @cached_property
    def dispersion(self) -> float:
        return self.band.dispersion(self.fit)

    @property
    def known(self) -> Known:
        """This mode's pole as a prior for the fits of its neighbours.

        The prior is wider than the fit's standard deviation, because the mode may still turn out to
        be a blend of two.
        """
        std = 3 * math.sqrt(abs(self.fit.variances[CENTRE]))
        return Known(self.pole, 0.1 + min(std, -self.pole.real))

    def can_stand_for(self, other: "Mode", loss: float) -> bool:
        """Say whether this wide-band fit describes the same mode as `other`, a narrow-band fit.

        It does if the two poles agree. But in the narrow band, the fitted background may have
        absorbed the mode's tails, which leaves too narrow a peak. So the fits can also count as
        the same mode if using this pole in the narrow band lowers the log likelihood there by less
        than `loss`.
        """
        std = math.sqrt(abs(other.fit.variances[HALF_WIDTH]))
        if not self.fit.unknowns[HEIGHT] > 0:
            return False
        if abs(self.pole - other.pole) < 0.1 + 2 * std:
            return True
        hump, reach = other.band.groups.centres[other.fit.terms[-1].argmax()], 1 - self.pole.real
        if abs(other.pole.imag - self.pole.imag) > reach or abs(hump - self.pole.imag) > 2 * reach:
            return False
        instead = other.band.fit(2, with_pole=False, also=[Known(self.pole, 0.1)])
        return instead.cost < other.fit.cost + loss


class AmbientSearch:
    def __init__(self, spectra: Spectra, false_alarm: float) -> None:
        self._spectra, self._modes = spectra, list[Mode]()
        channels, bins = spectra.principal.shape[1], spectra.band[1] - spectra.band[0]
        # The power of a bin of noise, maximised over all mixtures, has a gamma distribution.
        power = scipy.special.gammainccinv(channels, min(false_alarm / bins, 0.01))
        self._threshold = power - math.log(power) + _MARGIN

    def run(self) -> list[Mode]:
        visited: list[tuple[float, float]] = []
        for number, (_, centre, half_width) in enumerate(sites(self._spectra)):
            if len(visited) >= _MOST_SITES or len(self._modes) >= _MOST_MODES:
                break
            if not any(_is_alike(centre, half_width, *old) for old in visited):
                found = self._visit(number, centre, half_width)
                visited += [(mode.pole.imag, -mode.pole.real) for mode in found] or [
                    (centre, half_width)
                ]
                self._modes += found
        # Test the earlier modes again: they may be only the tails of modes that were found later.
        for mode in self._modes[::-1]:
            if sum(mode.band.shows(other.pole) for other in self._known(mode.site)) > len(
                mode.band.known
            ):
                place = self._modes.index(mode)
                again = self._test(mode.site, mode.seed._replace(pole=mode.pole), _KEPT)
                self._modes[place : place + 1] = [again] if again else []
        for place, mode in enumerate(self._modes):
            self._modes[place] = self._estimate(mode)
        return self._modes

    def _visit(self, site: int, centre: float, half_width: float) -> list[Mode]:
        """Return the modes, if any, at the spectral peak with the number `site`.

        A rough fit first improves the peak's `centre` and `half_width`. A matrix pencil at that
        frequency then gives the initial estimates of the modes.
        """
        rough = self._fit(site, Pencil(self._spectra, centre, half_width).one(), _TESTED)
        if not rough or _evidence(rough, 1) < _PROMISING * self._threshold:
            return []
        pencil = Pencil(self._spectra, rough.pole.imag, -rough.pole.real)
        several = [self._test(site, seed) for seed in pencil.several(self._threshold / 2)]
        found = [mode for mode in several if mode]
        if len(found) > 1:
            return found
        one = self._test(site, pencil.one()._replace(pole=rough.pole))
        return self._split(one) if one else []

    def _split(self, mode: Mode) -> list[Mode]:
        """Return two modes in place of `mode` if they fit significantly better, else `[mode]`.

        The second pole starts at the frequency where the periodogram most exceeds the model.
        """
        band, half_width = mode.band, -mode.pole.real
        if mode.fit.cost - band.chance_cost < self._threshold / 4:
            return [mode]
        narrower = mode.seed._replace(pole=mode.pole + half_width / 2)
        other = Known(1j * band.shortfall(mode.fit) - half_width / 2, half_width)
        pair = self._fit(mode.site, narrower, (2 * _TESTED[0], _TESTED[1]), 2, [other])
        if not pair:
            return [mode]
        gain = _penalised_cost(mode) - _penalised_cost(pair) + 4 * _PENALTY
        seed = mode.seed._replace(pole=complex(pair.fit.poles[-1]))
        second = self._fit(-1 - mode.site, seed, _TESTED, 2, [pair.known])
        if not (second and gain > self._threshold * pair.dispersion):
            return [mode]
        are_peaks = _is_peak(pair.band, pair.fit) and _is_peak(second.band, second.fit)
        return [pair, second] if are_peaks else [mode]

    def _test(self, site: int, seed: Seed, share: float = 1.0) -> Mode | None:
        """Fit a mode from the initial estimate `seed`, and return it if significant, else None.

        Against a sloping background (degree 1), the mode's log likelihood ratio must reach `share`
        times the detection threshold. A curved background or an arbitrary monotonic spectrum can
        imitate most of a peak, so against those a third as much is enough.
        """
        mode = self._fit(site, seed, _TESTED)
        # If the peak is so wide that it fills the fitted band, fit it again in a wider band.
        if mode and mode.pole.real < min(2 * seed.pole.real, -_TESTED[1] / 5):
            mode = self._fit(site, seed._replace(pole=mode.pole), _TESTED)
        if not (mode and _is_peak(mode.band, mode.fit)):
            return None
        needed = share * self._threshold * mode.dispersion
        is_certain = (
            _evidence(mode, 1) >= needed
            and _evidence(mode, 2) > needed / 3
            and mode.band.gain_on_slopes(mode.fit) > needed / 3
        )
        return mode if is_certain else None

    def _estimate(self, mode: Mode) -> Mode:
        """Refit `mode` in the widest band where the fit is still good, for its final estimate.

        In each band, a flat and a curved background are tried, and the curved one also with any
        other modes of the same spectral peak. The best likelihood, after a penalty per parameter,
        decides between them.
        """
        siblings = [
            other.known for other in self._modes if other.site == mode.site and other != mode
        ]
        seed = (
            mode.seed if siblings else Pencil(self._spectra, mode.pole.imag, -mode.pole.real).one()
        )
        seed = seed._replace(pole=mode.pole)
        for reach in _ESTIMATED:
            models = [(0, []), (2, []), (2, siblings)][: 3 if siblings else 2]
            fits = [self._fit(mode.site, seed, reach, *model) for model in models]
            wide = min(filter(None, fits), key=_penalised_cost, default=None)
            if (
                wide
                and wide.band.is_explained_by(wide.fit)
                and wide.can_stand_for(mode, self._threshold / 2)
            ):
                return wide
        return mode

    def _fit(
        self,
        site: int,
        seed: Seed,
        reach: tuple[int, int],
        degree: int = 2,
        siblings: Sequence[Known] = (),
    ) -> Mode | None:
        if not self._is_plausible(seed.pole):
            return None
        centre, bins = seed.pole.imag, max(-reach[0] * seed.pole.real, reach[1])
        low, high = centre - bins, centre + bins
        if self._spectra.first > 0:  # The noise spectrum often rises steeply towards 0 Hz.
            low, high = max(low, centre / 5), min(high, 2.5 * centre + _TESTED[1])
        band = Band(
            self._spectra, seed.mixture, (low, high), seed.pole, [*self._known(site), *siblings]
        )
        mode = Mode(seed, band, band.fit(degree), site)
        return mode if self._is_plausible(mode.pole) else None

    def _known(self, site: int) -> list[Known]:
        return [mode.known for mode in self._modes if mode.site != site]

    def _is_plausible(self, pole: complex) -> bool:
        spectra = self._spectra
        if spectra.first > 0 and not -pole.real / _MOST_DAMPED < pole.imag > _FEWEST_CYCLES:
            return False
        return spectra.first + 2 < pole.imag < spectra.stop - 3 and -pole.real < spectra.length / 16


def _penalised_cost(mode: Mode) -> float:
    """Return a score for comparing fits of a mode, like Akaike's criterion. Lower is better.

    It is the negative log likelihood, less its expected value for the true spectrum, plus a penalty
    per parameter.
    """
    return mode.fit.cost - mode.band.chance_cost + _PENALTY * len(mode.fit.unknowns)


def _evidence(mode: Mode, degree: int) -> float:
    """Return the log likelihood ratio of the fit with `mode` against a fit without it.

    The second fit has only the modes found earlier, and a smooth background whose logarithm is a
    polynomial of the given `degree`.
    """
    return mode.band.fit(degree, with_pole=False).cost - mode.fit.cost


def _is_alike(centre: float, half_width: float, other: float, its_half_width: float) -> bool:
    narrower, wider = sorted((max(half_width, 0.7), max(its_half_width, 0.7)))
    return abs(centre - other) < 1.5 * wider and wider < 3 * narrower


def _is_peak(band: Band, fit: Fitted) -> bool:
    """Say whether the fitted mode and background form a peak that falls off on both sides.

    The edge of a spectrum, such as a filter's corner, falls off on only one side.
    """
    spectrum, centres = fit.terms[0] + fit.terms[-1], band.groups.centres
    k = int(abs(centres - fit.poles[0].imag).argmin())
    if not (fit.unknowns[HEIGHT] > 0 and 0 < k < len(centres) - 1):
        return False
    sides = max(spectrum[:k].min(), spectrum[k + 1 :].min(), fit.terms[-1, k])
    return bool(spectrum[k] > _PROMINENCE * sides)
