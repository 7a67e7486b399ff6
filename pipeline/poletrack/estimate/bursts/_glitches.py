"""The removal of glitches (brief, loud transients), so that signals near them can be found.

Zeroing a glitch would leave the ringing that it causes in the whitening filter. So the input is
*inpainted* (Zackay and others, 2021): within a short hole round the glitch, the input gets the
values that minimise the energy after whitening. That is a projection, which needs only the whitened
samples and the filter.
"""

import numpy as np
import scipy

_LOUD = 36.0
"""A whitened sample is part of a glitch if its power exceeds this multiple of the noise variance,
which is 6 standard deviations."""
_CORE = 1e-2
"""Each round of inpainting covers only samples above this fraction of the highest remaining power.
Weaker samples may be the whitening filter's ringing, which the inpainting removes anyway."""
_MARGIN, _LONGEST = 1 / 16, 3
"""The margin of a hole on either side of a glitch, and the maximum total length of all holes in a
block. Both are in window lengths."""
_ROUNDS = 5
_RIDGE = 1e-9


def without_glitches(
    white: np.ndarray, taps: np.ndarray, length: int
) -> tuple[np.ndarray, int] | None:
    """Inpaint the glitches in whitened samples whose noise has a variance of 1.

    `taps` is the whitening filter, and `length` is the number of samples in a window. Return the
    cleaned samples and the index of the last inpainted sample. Return None if there is no glitch,
    or if the loud part lasts too long to be a glitch.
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
