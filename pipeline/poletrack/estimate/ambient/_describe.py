"""The rows and shapes of a window's ambient modes."""

import math

import numpy as np

from poletrack import pade
from poletrack.estimate.ambient._band import envelope
from poletrack.estimate.ambient._search import AmbientSearch, Mode
from poletrack.estimate.ambient._spectra import Spectra
from poletrack.estimate.ambient._whittle import CENTRE, HALF_WIDTH, HEIGHT
from poletrack.estimate.search import OSCILLATION, SAMPLE_MODE

_FEWEST_BINS = 64

_STEADY, _STEADY_WHILE_ON = 1.2, 1.08
"""Limits on two ratios of the moments of a line's power p: <p^2> / <p>^2, and <p^3> <p> / <p^2>^2.
Both are 1 for a steady line, and the second also if it starts or stops. A mode's are 2 and 1.5."""

_UNRESOLVED = 1 / (2 * math.pi)
"""The half width of a line whose correlation loses one neper over the window."""

_WANDER = 0.04
"""The share of its frequency that a machine's line may range over in a window."""

_LAGS = 32


def find_ambient_modes(
    samples: np.ndarray, low: float, high: float, false_alarm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `SAMPLE_MODE` rows from `low` to `high` cycles a sample, by frequency, and their shapes.

    `samples` has a row for each channel, which is finite and not constant. A shape has the
    amplitude of the sinusoid that has the mode's power, and an arbitrary common phase.
    """
    spectra = Spectra(samples, low, high)
    is_searchable = (
        spectra.stop - spectra.first >= _FEWEST_BINS and spectra.band[0] < spectra.band[1]
    )
    modes = AmbientSearch(spectra, false_alarm).run() if is_searchable else []
    modes = [mode for mode in modes if spectra.band[0] <= mode.pole.imag <= spectra.band[1]]
    modes.sort(key=lambda mode: mode.pole.imag)
    rows, shapes = np.zeros(len(modes), SAMPLE_MODE), np.empty((len(modes), len(samples)), complex)
    for k, mode in enumerate(modes):
        shapes[k] = mode.seed.shape * spectra.scales * _describe(spectra, mode, rows[k : k + 1])
    return rows, shapes


def _describe(spectra: Spectra, mode: Mode, row: np.ndarray) -> float:
    """Fill `row`, except for amplitude and phase, and return the amplitude in the mixture."""
    band, fit, length, pole = mode.band, mode.fit, spectra.length, mode.pole
    variances = fit.variances * band.dispersion(fit)
    stds = np.sqrt(np.where((variances > 0) & (variances < length**2), variances, length**2))
    reaches = max(-4 * pole.real, 3), max(-4 * pole.real, 3, _WANDER * abs(pole.imag))
    lines = (band.values[abs(band.bins - pole.imag) <= reach] for reach in set(reaches))
    is_harmonic = -pole.real < _UNRESOLVED or any(map(_is_steady, lines))
    row["kind"] = OSCILLATION
    row["frequency"], row["frequency_std"] = pole.imag / length, stds[CENTRE] / length
    row["damping"] = 0 if is_harmonic else -2 * np.pi * pole.real / length
    row["damping_std"] = 2 * np.pi * stds[HALF_WIDTH] / length
    row["chirp_rate_std"] = 0.1 / length**2
    energy = math.pi * fit.unknowns[HEIGHT] * (2 if spectra.is_real else 1)
    row["snr_db"] = 10 * math.log10(max(energy / _floor(mode), 1e-30))
    row["doublet_distance"], row["instability"] = _pole_tests(mode)
    return math.sqrt(max(energy, 0) * band.unit / length * (2 if spectra.is_real else 1))


def _is_steady(bins: np.ndarray) -> bool:
    """Whether the line keeps one amplitude while it is on, as a machine's harmonic does."""
    power = envelope(bins)
    square = np.mean(power**2)
    return bool(square < _STEADY or np.mean(power**3) < _STEADY_WHILE_ON * square**2)


def _floor(mode: Mode) -> float:
    """The background, or the mode's own skirt ten half widths out if that hides it."""
    fit, k = mode.fit, abs(mode.band.groups.centres - mode.pole.imag).argmin()
    return float(max(fit.terms[-1, k], fit.terms[0].max() / 100))


def _pole_tests(mode: Mode) -> tuple[float, float]:
    """The paper's two tests, on the correlation of the bins round the mode, without lag 0."""
    band, pole = mode.band, mode.pole
    period = 2 * max(-10 * pole.real, _LAGS)
    is_near = abs(band.bins - pole.imag) < period / 2
    powers = abs(band.values[is_near]) ** 2 / band.unit
    offsets = band.bins[is_near] - pole.imag
    places = np.rint(offsets / period * 8 * _LAGS).astype(int) % (8 * _LAGS)
    correlation = np.fft.ifft(np.bincount(places, powers, 8 * _LAGS))[1 : _LAGS + 1]
    tests = np.zeros((1, 2))
    pade.nearest_pole_tests(correlation, np.exp([2 * np.pi * pole.real / period + 0j]), tests)
    distance, instability = np.nan_to_num(tests[0], posinf=0)
    return distance, instability
