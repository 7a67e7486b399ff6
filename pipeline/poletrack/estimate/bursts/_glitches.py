"""Taking brief, loud transients out of whitened samples, to see what lies behind them.

Zeroing them would leave the ringing that they cause in the whitening filter. So the input is
*inpainted* (Zackay and others, 2021): over a short hole, it gets the values that leave the least
energy after whitening. That is a projection, which needs only the whitened samples and the filter.
"""

import numpy as np
import scipy

_LOUD = 36.0
"""The power of a sample, over that of the noise, from which it is part of a glitch."""
_CORE = 1e-2
"""A hole first covers the samples with this share of the loudest power. The rest may be ringing."""
_MARGIN, _LONGEST = 1 / 16, 3
"""In window lengths: what a hole takes in on either side, and the most that all holes may cover."""
_ROUNDS = 5
_RIDGE = 1e-9


def without_glitches(
    white: np.ndarray, taps: np.ndarray, length: int
) -> tuple[np.ndarray, int] | None:
    """Return samples of unit noise with their glitches inpainted, and the index of the last.

    Returns None if there is no glitch, or if what is loud lasts too long to be one.
    """
    power, clean = abs(white) ** 2, white
    if not (len(taps) and power.max() > _LOUD):
        return None
    kernel, margin = taps[::-1] / np.linalg.norm(taps), max(round(_MARGIN * length), 2)
    correlation = scipy.signal.correlate(kernel, kernel, method="fft")
    overlaps = scipy.signal.correlate(white, kernel, "same", method="fft")
    is_hole = np.zeros(len(white), bool)
    for _ in range(_ROUNDS):
        is_loud = power > max(_LOUD, _CORE * power.max())
        is_hole |= np.convolve(is_loud, np.ones(2 * margin + 1), "same") > 0
        hole = np.flatnonzero(is_hole)
        if len(hole) > _LONGEST * length:
            return None
        lags = hole[:, None] - hole
        gram = np.where(
            abs(lags) < len(taps), correlation.take(lags + len(taps) - 1, mode="clip"), 0
        )
        values = np.zeros_like(overlaps)
        values[hole] = np.linalg.solve(gram + _RIDGE * np.eye(len(hole)), overlaps[hole])
        clean = np.where(is_hole, 0, white - scipy.signal.fftconvolve(values, kernel, "same"))
        if (power := abs(clean) ** 2).max() <= _LOUD:
            break
    return clean, int(hole[-1])
