"""What was found: a template's extent, its time in each stream, and the ring-down they share."""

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
"""Samples for each bin of a trigger's spectrum, where it is interpolated."""

_OVERSAMPLING = 4
"""Samples of a ring-down for each that its band needs."""

_LEAST_ENERGY = 16.0
"""Of a ring-down that is reported."""

_BLUR = 0.04
"""The share of its damping by which the filters may move a pole, however loud it is."""

_PADE_SAMPLES = 16

_SHAPE_ERRORS = 0.04, 0.12
"""The shares by which the model of a merger's peak may miss the frequency and the damping."""
_VAGUEST = 0.5
"""A damping whose standard deviation is a greater share of it is not reported."""
_MOST_AT_EDGE = 0.1
"""The share of the likelihood that may lie at the edge of the poles that a remnant can have."""
_MOST_MISFIT = 0.15
"""The share of a peak's energy that its model may leave unexplained."""
_MOST_BEFORE = 0.25
"""The share of a sinusoid's energy that may be found at its frequency before its onset."""
_LEAST_RISE = 1.4
"""A remnant rings at about 3 times the frequency that its sweep has a cycle before it would run
away. Below so many times, the sweep has only faded into the noise."""
_HEAVY_QUALITY, _BETTER = 6.0, 4.0
"""A sinusoid of a lower quality factor is a merger, if that explains so much more energy."""


class Extent(NamedTuple):
    """Of a template's energy after whitening. The range and the duration hold nine tenths."""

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
    """A coincidence from close up. Waves are analytic, in units of the noise's deviation."""

    arrivals: list[float]
    """The time of the template's onset or end in each stream."""
    times: np.ndarray
    """From that moment."""
    waves: np.ndarray
    fits: np.ndarray
    """Streams by times: the whitened samples, and the whitened template."""
    sweep: np.ndarray
    """The template's frequency at each time."""
    ringing_from: float
    ring_down: RingDown
    streams: Sequence[str] = ()


def refined(triggers: Sequence[Trigger], peaks: np.ndarray) -> np.ndarray:
    """The `peaks` of one template, moved off the lattice to the pole that fits all the triggers."""
    from scipy.optimize import minimize  # slow to import, and seldom needed

    frequency, damping = peaks["pole"][0].tolist()
    step = damping / (2 * np.pi) if damping > 0 else frequency / 30

    def moved(x: np.ndarray) -> np.ndarray:
        x, trial = x.clip(-4, 4), peaks.copy()
        # A sweep ends later or sooner on the same course, as its damping changes.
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
    # A trigger may hold only a part of a long template, so the search's own energy is scaled.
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
    """Fit the template of the `peaks` to each trigger, and one pole to their coherent sum."""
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
        # The template's pole is known, so its fit shows what the filters do.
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
    """The peak's whitened template in the bins of the trigger's spectrum, with an energy of 1."""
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
    """The lag near the peak at which its template fits best, and its amplitude there."""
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
    """The inverse transform at any `times` from the trigger's start. It keeps the variance."""
    count, middle = _FINE * len(spectrum), len(spectrum) // 2
    centred = np.roll(np.pad(spectrum.astype(complex), (0, count - len(spectrum))), -middle)
    slow = scipy.fft.ifft(centred, norm="forward") / math.sqrt(len(spectrum))
    places = times / trigger.span
    carrier = np.exp(2j * np.pi * (trigger.first_bin + middle) * places)
    return np.interp(places, np.arange(count) / count, slow, period=1) * carrier


def _most(power: np.ndarray) -> np.ndarray:
    return np.cumsum(power).searchsorted(power.sum() * np.array([0.05, 0.95]))


def _sets_in(wave: np.ndarray, times: np.ndarray, frequency: float, damping: float) -> bool:
    """Whether a sinusoid begins at time 0, and is not just a piece of a longer line."""
    weighted, energies = wave * np.exp(-damping * abs(times)), []
    near = abs(np.fft.fftfreq(2 * len(times), times[1] - times[0]) - frequency) < abs(frequency) / 4
    for side in (times < 0, times >= 0):
        power = abs(scipy.fft.fft(weighted * side, 2 * len(times))[near]) ** 2
        energies.append(power.max(initial=0))
    return bool(energies[0] < _MOST_BEFORE * energies[1] or not near.any())


def _merger_peak(
    triggers: Sequence[Trigger], arrivals: list[float], peaks: np.ndarray
) -> PeakFit | None:
    """Return the fit of a merger's peak, unless the burst is a plain damped sinusoid.

    A heavy merger shows so few cycles that a sinusoid may be its best template.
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
    """Return the pole, or NaN where the data cannot say or the model does not fit.

    The `frequency` and the `damping` are those of the template.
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
    """Refine whichever explains most: a Padé pole of the first samples, or the template's own."""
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
