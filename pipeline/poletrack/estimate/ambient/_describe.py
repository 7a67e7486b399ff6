"""The rows and shapes of a window's ambient modes."""

import math

import numpy as np

from poletrack import pade
from poletrack.estimate.ambient._lines import Line, line_at
from poletrack.estimate.ambient._search import AmbientSearch, Mode
from poletrack.estimate.ambient._spectra import Spectra
from poletrack.estimate.ambient._whittle import CENTRE, HALF_WIDTH, HEIGHT
from poletrack.estimate.joint import mac
from poletrack.estimate.search import OSCILLATION, SAMPLE_MODE

_UNRESOLVED = 1 / (2 * math.pi)
"""The half width of a line whose correlation loses one neper over the window."""

_WANDERING = 0.5
"""A line whose frequency has a greater standard deviation, in bins, is described by its course."""

_LAGS = 32


def find_ambient_modes(
    samples: np.ndarray, low: float, high: float, false_alarm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `SAMPLE_MODE` rows from `low` to `high` cycles a sample, by frequency, and their shapes.

    `samples` has a row for each channel, which is finite and not constant. A shape has the
    amplitude of the sinusoid that has the mode's power, and an arbitrary common phase.
    """
    spectra = Spectra(samples, low, high)
    modes = AmbientSearch(spectra, false_alarm).run() if spectra.is_searchable else []
    peaks = _with_lines(spectra, modes)
    rows, shapes = np.zeros(len(peaks), SAMPLE_MODE), np.empty((len(peaks), len(samples)), complex)
    for k, (mode, line) in enumerate(peaks):
        amplitude = _describe(spectra, mode, line, rows[k : k + 1])
        shapes[k] = mode.seed.shape * spectra.scales * amplitude
    order = np.argsort(rows["frequency"], kind="stable")
    centres = rows["frequency"][order] * spectra.length
    order = order[(spectra.band[0] <= centres) & (centres <= spectra.band[1])]
    return rows[order], shapes[order]


def _with_lines(spectra: Spectra, modes: list[Mode]) -> list[tuple[Mode, Line | None]]:
    """Pair each peak with the line that makes it, if any. A wandering line keeps only one peak."""
    pairs = [(mode, line_at(spectra, mode.seed.mixture, mode.pole)) for mode in modes]
    kept: list[tuple[Mode, Line | None]] = []
    for mode, line in sorted(pairs, key=lambda pair: -pair[1].energy if pair[1] else 0):
        is_part = any(
            other
            and other.spread > _WANDERING
            and (
                other.visits(mode.pole)
                or (line and abs(line.frequency - other.frequency) < other.spread)
            )
            and mac(owner.seed.shape[None], mode.seed.shape[None]) > 0.9
            for owner, other in kept
        )
        kept += [] if is_part else [(mode, line)]
    return kept


def _describe(spectra: Spectra, mode: Mode, line: Line | None, row: np.ndarray) -> float:
    """Fill `row`, except for amplitude and phase, and return the amplitude in the mixture."""
    band, fit, length, pole = mode.band, mode.fit, spectra.length, mode.pole
    variances, sides = fit.variances * mode.dispersion, 2 if spectra.is_real else 1
    stds = np.sqrt(np.where((variances > 0) & (variances < length**2), variances, length**2))
    centre, energy = pole.imag, math.pi * fit.unknowns[HEIGHT] * sides
    unit = band.unit * _levelled_away(spectra, mode)
    if line and line.spread > _WANDERING:
        centre, stds[CENTRE], energy = line.frequency, line.spread, line.energy * sides / unit
    row["kind"] = OSCILLATION
    row["frequency"], row["frequency_std"] = centre / length, stds[CENTRE] / length
    row["damping"] = 0 if line or -pole.real < _UNRESOLVED else -2 * np.pi * pole.real / length
    row["damping_std"] = 2 * np.pi * stds[HALF_WIDTH] / length
    row["chirp_rate_std"] = 0.1 / length**2
    row["snr_db"] = 10 * math.log10(max(energy / _floor(mode), 1e-30))
    row["doublet_distance"], row["instability"] = _pole_tests(mode)
    return math.sqrt(max(energy, 0) * unit / length * sides)


def _levelled_away(spectra: Spectra, mode: Mode) -> float:
    """Return the factor by which turning the loud stretches down has lowered the mode's power."""
    if spectra.unlevelled is spectra.principal:
        return 1.0
    reach = 2 - 2 * mode.pole.real
    _, rows = spectra.between(mode.pole.imag - reach, mode.pole.imag + reach)
    before, after = (x[rows] @ mode.seed.mixture for x in (spectra.unlevelled, spectra.principal))
    return float(np.vdot(before, before).real / np.vdot(after, after).real)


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
