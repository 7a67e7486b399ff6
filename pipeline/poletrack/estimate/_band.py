"""The filter behind `band`, and a FIR filter whose every output is one sum in a fixed order."""

import numpy as np

from poletrack._numba import dots, kernel
from poletrack.core.settings import BAND_LEAD

_KAISER_BETA = 12.5
"""Gives 120 dB of rejection, and a passband that is flat to 1e-6."""
_CUTOFF = 0.531
"""Of the decimated rate. Half the power passes at its Nyquist frequency, so white stays white."""


def band_taps(decimation: int, shift: float, is_complex: bool) -> np.ndarray:
    """Return the taps that pass a band round `shift` cycles a sample, for that decimation."""
    lead = BAND_LEAD * decimation
    lags = np.arange(lead, -lead - 1, -1)
    taper = np.kaiser(len(lags), _KAISER_BETA)
    taps = np.sinc(2 * _CUTOFF * lags / decimation) * taper
    taps /= taps.sum()
    if shift:
        gain = 1 if is_complex else 2  # half of a real mode is at negative frequencies
        taps = gain * taps * np.exp(2j * np.pi * shift * lags)
    if shift and not is_complex:
        # Offset and drift may be so large that they would alias through the stopband.
        for trend in (taper, lags * taper):
            taps -= trend * np.sum(taps * trend / taper) / np.sum(trend**2 / taper)
    return taps


def fir(samples: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    """``sum(samples[m * step + j] * taps[j])`` for every m for which there are samples."""
    if samples.dtype.kind == "c":
        return fir(samples.real.copy(), taps, step) + 1j * fir(samples.imag.copy(), taps, step)
    if len(samples) < len(taps):
        return np.empty(0, taps.dtype)
    if taps.dtype.kind == "c":
        real, imag = taps.real.copy(), taps.imag.copy()
        return _correlate(samples, real, step) + 1j * _correlate(samples, imag, step)
    return _correlate(samples, taps, step)


@kernel
def _correlate(samples: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    out = np.empty((len(samples) - len(taps)) // step + 1)
    for m in range(len(out)):
        out[m] = dots((samples[m * step : m * step + len(taps)],), (taps,))[0]
    return out
