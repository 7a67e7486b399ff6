"""Measurements of a detected burst: its extent, its arrival times, and its ring-down.

An energy is a squared matched-filter SNR. The remnant is the black hole that a merger leaves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from poletrack import pade
from poletrack.estimate.bursts._merger import PeakFit, fit_peak, peak_shape
from poletrack.estimate.bursts._templates import timing_error, waveform
from poletrack.estimate.bursts._trigger import Trigger
from poletrack.estimate.joint import JointFit, JointWindow

_FINE = 16
"""The oversampling factor with which a trigger's samples are interpolated from its spectrum."""

_OVERSAMPLING = 4
"""The sample rate at which a ring-down is fitted, as a multiple of the bandwidth."""

_LEAST_ENERGY = 16.0
"""The minimum squared SNR at which a ring-down's frequency and damping are reported."""

_BLUR = 0.04
"""The systematic error that the filters cause in a damped sinusoid's pole at any SNR, as a fraction
of its damping. It is added in quadrature to the standard deviations."""

_PADE_SAMPLES = 16
"""The number of samples at the start of a ring-down whose Padé poles are tried as first guesses."""

_SHAPE_ERRORS = 0.04, 0.12
"""The relative systematic errors of the merger model, in frequency and in damping. They are added
in quadrature to the standard deviations."""
_VAGUEST = 0.5
"""The maximum relative standard deviation of a merger's damping for its pole to be reported."""
_MOST_AT_EDGE = 0.1
"""The maximum fraction of the likelihood that may lie on the edge of the grid of remnant poles.
With more, the best pole may be outside the grid, and the merger fit is rejected."""
_MOST_MISFIT = 0.15
"""The maximum energy that the merger model may leave unexplained beyond noise, as a fraction of the
energy that it explains. With more, no pole is reported."""
_MOST_BEFORE = 0.25
"""The maximum energy at a damped sinusoid's frequency before its onset, as a fraction of the energy
after it. With more, the sinusoid is part of a longer line, and no pole is reported."""
_LEAST_RISE = 1.4
"""The minimum ratio of a remnant's frequency to the frequency that its sweep has one cycle before
it would diverge. Real remnants have a ratio of about 3. Below the minimum, the sweep has only faded
into the noise, and no pole is reported."""
_HEAVY_QUALITY, _BETTER = 6.0, 4.0
"""A damped sinusoid counts as a merger if its quality factor is below the first value, and the
merger model raises the squared SNR by at least the second."""


class Extent(NamedTuple):
    """The extent of a whitened template in time and frequency.

    `duration`, in seconds, and the range from `low` to `high` Hz each hold 90% of its energy.
    `frequency` is the mean frequency, weighted by energy.
    """

    duration: float
    frequency: float
    low: float
    high: float


class RingDown(NamedTuple):
    frequency: float = math.nan
    damping: float = math.nan
    frequency_std: float = math.nan
    damping_std: float = math.nan
    snr_db: float = math.nan


class Portrait(NamedTuple):
    """The waveforms of a coincidence in each stream, and their fitted ring-down.

    The waveforms are analytic signals, in units of the noise's standard deviation.
    """

    arrivals: list[float]
    """The time of the template's onset or end in each stream."""
    times: np.ndarray
    """The time of each sample of the waveforms, in seconds from the arrival in each stream."""
    waves: np.ndarray
    """The whitened samples, of shape (streams, times)."""
    fits: np.ndarray
    """The fitted whitened template, of shape (streams, times)."""
    sweep: np.ndarray
    """The template's frequency at each time."""
    ringing_from: float
    """The time at which the fitted ring-down starts, in seconds from the arrival."""
    ring_down: RingDown
    streams: Sequence[str] = ()


def refined(triggers: Sequence[Trigger], peaks: np.ndarray) -> np.ndarray:
    """Adjust a template's frequency and damping to fit all the `triggers` best.

    `peaks` holds the template's match in each trigger. Return a copy with the new pole, times and
    energies (squared SNRs). The new pole need not be in the template bank.
    """
    from scipy.optimize import minimize  # slow to import, and seldom needed

    frequency, damping = peaks["pole"][0].tolist()
    step = damping / (2 * np.pi) if damping > 0 else frequency / 30

    def moved(x: np.ndarray) -> np.ndarray:
        x, trial = x.clip(-4, 4), peaks.copy()
        # Change a sweep's end frequency with its damping, so that it stays on the same curve.
        along = math.exp(x[1] / 8) if damping < 0 else 1
        trial["pole"] = (frequency + step * x[0]) * along, damping * math.exp(x[1] / 3)
        for trigger, peak in zip(triggers, trial, strict=True):
            lag, amplitude = _arrival(trigger, peak)
            peak["time"], peak["energy"] = peak["time"] + lag, 2 * abs(amplitude) ** 2
        return trial

    options = {
        "initial_simplex": [[0, 0], [0.5, 0], [0, 1]],
        "xatol": 0.1,
        "fatol": 0.1,
        "maxfev": 50,
    }
    result = minimize(
        lambda x: -moved(x)["energy"].sum(), np.zeros(2), method="Nelder-Mead", options=options
    )
    best, first = moved(result.x), moved(np.zeros(2))
    # A trigger may hold only part of a long template, so scale the search's energy by the gain.
    gained = peaks["energy"] * best["energy"] / np.maximum(first["energy"], 1e-6)
    best["energy"] = np.maximum(best["energy"].clip(max=1.2 * gained), gained)
    return best


def extent(trigger: Trigger, peak: np.void) -> Extent:
    template, frequencies = _template(trigger, peak), trigger.frequencies
    power = abs(template) ** 2
    course = abs(scipy.fft.ifft(template, _FINE * len(template))) ** 2
    low, high = frequencies[_most(power)]
    duration = (np.ptp(_most(course)) + 1) / len(course) * trigger.span
    return Extent(float(duration), float(frequencies @ power), float(low), float(high))


def describe(triggers: Sequence[Trigger], peaks: np.ndarray) -> Portrait:
    """Return the waveforms of a coincidence and their fitted ring-down, as a `Portrait`.

    `peaks` holds the shared template's match in each trigger. The template is fitted to each
    trigger, and one ring-down pole is fitted to all streams. For a damped sinusoid, the pole is
    fitted to the streams' coherent sum. For a black-hole merger, it comes from `fit_peak`.
    """
    bandwidth = min(len(trigger.spectrum) / trigger.span for trigger in triggers)
    reach = math.ceil(min(trigger.span for trigger in triggers) / 2 * bandwidth * _OVERSAMPLING)
    times = np.arange(-reach, reach) / (bandwidth * _OVERSAMPLING)
    arrivals, amplitudes, waves, fits = [], [], [], []
    for trigger, peak in zip(triggers, peaks, strict=True):
        template, (lag, amplitude) = _template(trigger, peak), _arrival(trigger, peak)
        inside = peak["time"] - trigger.start + times
        is_known = (inside + lag > 0) & (inside + lag < trigger.span)
        arrivals.append(float(peak["time"] + lag))
        amplitudes.append(amplitude)
        waves.append(_wave(trigger, trigger.spectrum, inside + lag) * is_known)
        fits.append(_wave(trigger, amplitude * template, inside) * is_known)
    weights = np.conj(amplitudes) / (np.linalg.norm(amplitudes) or 1)
    frequency, damping = peaks["pole"][0].tolist()
    sweep, summed = waveform(frequency, damping, times)[1], weights @ waves
    if peak := _merger_peak(triggers, arrivals, peaks):
        ringing_from, ring_down = peak.peak, _remnant(peak, triggers, frequency, damping)
        is_peak = (times > peak.peak - 2 / peak.frequency) & math.isfinite(ring_down.frequency)
        sweep = np.where(
            is_peak, peak_shape(peak.frequency, peak.damping, times - peak.peak)[1], sweep
        )
    else:  # The whitening blurs an onset, so the fit starts half a cycle later.
        first = reach + round(0.5 * bandwidth * _OVERSAMPLING / min(abs(frequency) or 1, bandwidth))
        first, centre = min(first, len(times) - 2), float(triggers[0].frequencies.mean())
        ringing_from = times[first]
        ring_down, of_template = (
            _ring_down(wave[first:], bandwidth, centre, frequency, damping)
            for wave in (summed, weights @ fits)
        )
        # The template's true pole is known, so its fit measures the filters' bias. Remove that.
        if math.isfinite(of_template.damping):
            ring_down = ring_down._replace(
                frequency=ring_down.frequency + frequency - of_template.frequency,
                damping=ring_down.damping * damping / of_template.damping,
            )
        if not _sets_in(summed, times, frequency, damping):
            ring_down = RingDown(snr_db=ring_down.snr_db)
    return Portrait(
        arrivals, times, np.array(waves), np.array(fits), sweep, ringing_from, ring_down
    )


def _template(trigger: Trigger, peak: np.void) -> np.ndarray:
    """Return the whitened spectrum of the template that matched at `peak`, with unit energy.

    The spectrum is evaluated at the frequency bins of `trigger`.
    """
    frequencies, count = trigger.frequencies, 4 * len(trigger.spectrum)
    steps = np.arange(count) / count
    frequency, damping = peak["pole"].tolist()
    wave, course = waveform(frequency, damping, trigger.start - peak["time"] + steps * trigger.span)
    wave *= np.minimum(16 * steps, 1) * (course <= frequencies[-1] + 1 / trigger.span)
    template = scipy.fft.fft(wave)[(trigger.first_bin + np.arange(len(frequencies))) % count]
    places = np.linspace(frequencies[0], frequencies[-1], len(trigger.gain))
    template *= np.interp(frequencies, places, trigger.gain)
    return template / (np.linalg.norm(template) or 1)


def _arrival(trigger: Trigger, peak: np.void) -> tuple[float, complex]:
    """Refine the time of the matched-filter peak `peak` on a finer grid.

    Return the correction in seconds, and the template's complex amplitude at the corrected time.
    """
    product = trigger.spectrum * _template(trigger, peak).conj()
    count = scipy.fft.next_fast_len(_FINE * len(product))
    reach = max(round(2 * float(timing_error(peak["pole"])) / trigger.span * count), _FINE)
    steps = np.arange(-min(reach, count // 4), min(reach, count // 4) + 1)
    snr = scipy.fft.ifft(product, count, norm="forward")[steps]
    step = steps[best := abs(snr).argmax()]
    return step / count * trigger.span, snr[best] * np.exp(
        2j * np.pi * trigger.first_bin * step / count
    )


def _wave(trigger: Trigger, spectrum: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Evaluate the inverse Fourier transform of `spectrum` at `times` from the trigger's start.

    The result is scaled so that noise has the same variance as in the spectrum.
    """
    count, middle = _FINE * len(spectrum), len(spectrum) // 2
    centred = np.roll(np.pad(spectrum.astype(complex), (0, count - len(spectrum))), -middle)
    slow = scipy.fft.ifft(centred, norm="forward") / math.sqrt(len(spectrum))
    places = times / trigger.span
    carrier = np.exp(2j * np.pi * (trigger.first_bin + middle) * places)
    return np.interp(places, np.arange(count) / count, slow, period=1) * carrier


def _most(power: np.ndarray) -> np.ndarray:
    """Return the first and last index of the range that holds the central 90% of `power`."""
    return np.cumsum(power).searchsorted(power.sum() * np.array([0.05, 0.95]))


def _sets_in(wave: np.ndarray, times: np.ndarray, frequency: float, damping: float) -> bool:
    """Say whether a sinusoid begins at time 0, rather than being part of a longer line."""
    weighted, energies = wave * np.exp(-damping * abs(times)), []
    near = abs(np.fft.fftfreq(2 * len(times), times[1] - times[0]) - frequency) < abs(frequency) / 4
    for side in (times < 0, times >= 0):
        power = abs(scipy.fft.fft(weighted * side, 2 * len(times))[near]) ** 2
        energies.append(power.max(initial=0))
    return bool(energies[0] < _MOST_BEFORE * energies[1] or not near.any())


def _merger_peak(
    triggers: Sequence[Trigger], arrivals: list[float], peaks: np.ndarray
) -> PeakFit | None:
    """Fit the black-hole merger model, or return None if the burst is a plain damped sinusoid.

    A heavy merger shows so few cycles that its best template may be a damped sinusoid. So the
    merger model is also tried on sinusoids of a low quality factor.
    """
    frequency, damping = peaks["pole"][0].tolist()
    if damping > 0:
        if not 0 < math.pi * frequency < _HEAVY_QUALITY * damping:
            return None
        alone = fit_peak(triggers, arrivals, frequency, has_inspiral=False)
        if alone.energy < peaks["energy"].sum() + _BETTER or alone.at_edge > _MOST_AT_EDGE:
            return None
    return fit_peak(triggers, arrivals, frequency, has_inspiral=True)


def _remnant(
    peak: PeakFit, triggers: Sequence[Trigger], frequency: float, damping: float
) -> RingDown:
    """Return the ring-down of the black hole that a merger leaves, from the merger fit `peak`.

    Its pole is NaN if it lies outside the plausible range of frequencies, if the data constrain it
    too weakly, or if the model does not fit. `frequency` and `damping` are the template's.
    """
    snr_db, pole = 10 * math.log10(max(peak.ringing, 1e-3)), np.array(peak[:2])
    errors = np.hypot(peak.errors, pole * _SHAPE_ERRORS)
    lowest = _LEAST_RISE * frequency * (frequency / (-4 * damping)) ** 0.6 if damping < 0 else 0
    is_in_band = lowest < peak.frequency < min(trigger.frequencies[-1] for trigger in triggers)
    is_measured = peak.ringing >= _LEAST_ENERGY and errors[1] < _VAGUEST * peak.damping
    does_fit = peak.at_edge < _MOST_AT_EDGE and peak.misfit < _MOST_MISFIT * peak.energy
    if not (is_in_band and is_measured and does_fit):
        return RingDown(snr_db=snr_db)
    return RingDown._make([*pole.tolist(), *errors.tolist(), snr_db])


def _ring_down(
    wave: np.ndarray, bandwidth: float, centre: float, frequency: float, damping: float
) -> RingDown:
    """Fit one damped exponential to `wave` by least squares, and return it as a `RingDown`.

    The fit starts from the template's pole or from a Padé pole of the first samples, whichever
    leaves the smallest residual. The pole is NaN if it is too weak, grows, or is out of the band.
    """
    window = JointWindow(wave[:, None], np.arange(len(wave)) / len(wave))
    span = len(wave) / (bandwidth * _OVERSAMPLING)
    seeds = [2j * np.pi * frequency - damping]
    if len(head := wave[::_OVERSAMPLING][:_PADE_SAMPLES]) == _PADE_SAMPLES and head.all():
        turn = np.exp(-2j * np.pi * centre / bandwidth)
        poles = pade.approximant(head).poles
        poles = poles[(abs(poles) > 0.01) & (abs(poles) < 1)]
        seeds += list(np.log(poles * turn) * bandwidth + 2j * np.pi * centre)
    fits = (JointFit(window, np.array([[seed * span, 0]])) for seed in seeds)
    is_free = np.array([True])
    fit = min(fits, key=lambda fit: fit.rss).refined(is_free, converged=1e-4)
    pole = fit.exponents[0, 0] / span
    is_inside = pole.real < 0 and abs(pole.imag / (2 * np.pi) - centre) < bandwidth / 2
    energy = max(2 * fit.energies()[0] / _OVERSAMPLING, 1e-3)
    if not (is_inside and energy >= _LEAST_ENERGY):
        return RingDown(snr_db=10 * math.log10(energy))
    stds = np.sqrt(fit.variances(is_free)[0, :2] * _OVERSAMPLING / 2) / span
    stds = np.hypot(stds, _BLUR * pole.real)
    return RingDown(
        pole.imag / (2 * np.pi), -pole.real, stds[1] / (2 * np.pi), stds[0], 10 * math.log10(energy)
    )
