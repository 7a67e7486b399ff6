"""The conversion of a window's ambient modes into table rows and mode shapes.

A harmonic, which is a machine's line of steady amplitude, is marked by a damping of exactly 0.
"""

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
"""The minimum half width, in bins, that a window resolves. At this width, the correlation decays by
one neper over the window. A narrower peak is reported as a harmonic, with a damping of 0."""

_WANDERING = 0.5
"""A harmonic counts as wandering if its instantaneous frequency has a standard deviation above this
many bins. Its row then gives the mean and standard deviation of that frequency."""

_LAGS = 32
"""The number of lags of the correlation function on which the pole tests are made."""


def find_ambient_modes(
    samples: np.ndarray, low: float, high: float, false_alarm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find the ambient modes of one window, from `low` to `high` cycles per sample.

    `samples` has a row for each channel, and every channel is finite and not constant. Return the
    `SAMPLE_MODE` rows, by rising frequency, and a shape for each. In each channel, a shape has the
    amplitude of a sinusoid with the mode's power. Its overall phase is arbitrary.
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
    """Pair each mode with the harmonic that causes its peak, or with None.

    A wandering harmonic can cause several peaks of the same shape. Only one of them is kept.
    """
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
    """Write `mode` to the table row `row`, except for the amplitude and phase.

    Return the mode's amplitude in the weighted sum of channels that it was fitted to. `line` is the
    harmonic that causes the mode's peak, if there is one.
    """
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
    """Return the factor by which attenuating a window's loud stretches lowered the mode's power."""
    if spectra.unlevelled is spectra.principal:
        return 1.0
    reach = 2 - 2 * mode.pole.real
    _, rows = spectra.between(mode.pole.imag - reach, mode.pole.imag + reach)
    before, after = (x[rows] @ mode.seed.mixture for x in (spectra.unlevelled, spectra.principal))
    return float(np.vdot(before, before).real / np.vdot(after, after).real)


def _floor(mode: Mode) -> float:
    """Return the noise level for the mode's SNR: the background spectrum at its frequency.

    The level is at least a hundredth of the mode's peak, which is the mode's own tail ten half
    widths away, because a lower background cannot be measured.
    """
    fit, k = mode.fit, abs(mode.band.groups.centres - mode.pole.imag).argmin()
    return float(max(fit.terms[-1, k], fit.terms[0].max() / 100))


def _pole_tests(mode: Mode) -> tuple[float, float]:
    """Return the mode's doublet distance and instability, the two tests of a Padé pole.

    The doublet distance runs from the pole to the nearest zero, and the instability is how far the
    pole moves when the series is shortened. The series is the correlation function of the bins
    round the mode, without lag 0.
    """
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
