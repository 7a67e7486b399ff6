"""The band-pass filter for the `band` setting, and a decimating FIR filter that applies it.

Each output is summed in a fixed order, so its rounding does not depend on how the input is split.
"""

import numpy as np

from poletrack._numba import dots, kernel
from poletrack.core.settings import BAND_LEAD

_KAISER_BETA = 12.5
"""The shape parameter of the Kaiser window. It gives 120 dB of stopband rejection, and a passband
that is flat to 1e-6."""
_CUTOFF = 0.531
"""The filter's cutoff frequency, as a fraction of the decimated sample rate. With this value, half
the power passes at the decimated Nyquist frequency, so white noise is still white after
aliasing."""


def band_taps(decimation: int, shift: float, is_complex: bool) -> np.ndarray:
    """Return the taps of a linear-phase anti-aliasing filter for the factor `decimation`.

    The filter is a Kaiser-windowed sinc, with its passband centred on `shift` cycles per sample.
    `is_complex` says whether the input samples are complex.
    """
    lead = BAND_LEAD * decimation
    lags = np.arange(lead, -lead - 1, -1)
    taper = np.kaiser(len(lags), _KAISER_BETA)
    taps = np.sinc(2 * _CUTOFF * lags / decimation) * taper
    taps /= taps.sum()
    if shift:
        gain = 1 if is_complex else 2  # half of a real mode is at negative frequencies
        taps = gain * taps * np.exp(2j * np.pi * shift * lags)
    if shift and not is_complex:
        # Null offset and drift, which may be large enough to alias through the stopband.
        for trend in (taper, lags * taper):
            taps -= trend * np.sum(taps * trend / taper) / np.sum(trend**2 / taper)
    return taps


def fir(samples: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    """Filter `samples` with `taps`, and keep every `step`-th output.

    Output m is the sum over j of ``samples[m * step + j] * taps[j]``. The input is not padded.
    """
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
