"""Assess a finished search: whether it left only noise, and whether another method is needed.

The other method is the *dense* one, which finds all poles of the whole window at once as the
eigenvalues of the matrix J_n. It suits windows whose lines fill the spectrum and so have no peaks.
"""

import cmath
import math

import numpy as np

from poletrack._numba import dots, lean_kernel, squared_modulus
from poletrack.estimate.search._model import MODE, degree, is_collinear
from poletrack.estimate.search._noise import mean_variance
from poletrack.estimate.search._policy import Policy
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Peaks
from poletrack.estimate.search._tuning import CLEARLY, MAX_MODES
from poletrack.pade import BEYOND_NOISE, SUB_BAND, cancellation, stable_share

OUTCOME = np.dtype(
    [
        ("searches", "i8"),  # The number of searches: several after a noise change or an onset.
        ("noise_poles", "i8"),  # The number of J_n's poles that did not become modes.
        ("modes", "i8"),  # The number of modes fitted, whether reported or not.
        ("faint_peaks", "i8"),
        ("length", "f8"),  # The description length, in nats per real value of the input.
        ("is_filtered", "?"),  # Whether a whitening filter was applied.
        ("is_incomplete", "?"),  # Whether the residual holds more than noise.
        ("may_be_dense", "?"),  # Whether the dense method should be tried on this window.
        ("is_dense", "?"),  # Whether the reported modes come from the dense method.
    ],
    align=True,
)
"""The record that summarises how the search of one window went."""

_CROWD = 8
"""The number of strongly overlapping modes at which the search may have ended in a wrong local
optimum, so that the whole window is also solved by the Padé method."""

_STABLE_SHARE = 1 / 8
"""The minimum fraction of stable Padé poles in the residual's loudest sub-band for a stream's
window to be solved whole by the Padé method. The residuals of chirps and of changing noise have
fewer stable poles, and solving them would waste the time of many searches."""

_PARTS = 8
"""The number of equal segments whose powers are compared to test if the residual's level is
steady."""


@lean_kernel
def judge_fit(
    outcome: Out[np.record], fit: Fit, peaks: Peaks, noise: NoiseModel, policy: Policy
) -> None:
    """Record whether a fit is incomplete, and whether to try the Padé method on the whole window.

    A fit is incomplete if its residual clearly fails the `cancellation` test for independent noise,
    or if it has `MAX_MODES` modes and a significant peak remains. If ``policy.adapts_noise`` is
    false, a fit is also incomplete if the residual's level clearly changes.
    """
    modes, entangled, energy, changing = 0, 0, fit.rss, 0.0
    for j in range(fit.used):
        mode = fit.components[j]
        if mode.kind == MODE:
            modes, entangled = modes + 1, entangled + is_collinear(mode)
            energy, changing = energy + mode.energy, changing + mode.energy * (degree(mode) > 1)
    outcome.modes, outcome.is_filtered = modes, noise.order > 0
    outcome.is_incomplete = outcome.is_dense = False
    if fit.rss < CLEARLY * fit.dof * noise.floor:
        return

    residual, count = fit.residual.planes[:], fit.count
    centre = _loudest(peaks, fit, noise) if count > 2 * SUB_BAND else 0.0
    evidence = cancellation(residual, count, fit.is_complex, centre)
    unsteadiness, first_share = _unsteadiness(fit, noise)
    # Heavily damped modes die out before the sub-band's filter settles, so also test the first
    # samples without decimation.
    if first_share > 0.5 and count > 2 * SUB_BAND:
        of_start = cancellation(residual, 2 * SUB_BAND, fit.is_complex, 0.0)
        if of_start > evidence:
            evidence, count = of_start, 2 * SUB_BAND
    is_full = modes == MAX_MODES and _has_peak(peaks, fit, noise)
    is_unsteady = not policy.adapts_noise and unsteadiness > 2 * BEYOND_NOISE
    outcome.is_incomplete = evidence > 2 * BEYOND_NOISE or is_full or is_unsteady

    is_stalled = energy < 2 * fit.rss
    if entangled >= _CROWD or is_full:
        outcome.may_be_dense = True
    elif modes < _CROWD and changing > energy / 2:
        return  # The residual of a few swept or modulated lines is only more of their modulation.
    elif not policy.keeps_up:
        outcome.may_be_dense = evidence > BEYOND_NOISE or is_unsteady
    elif evidence > BEYOND_NOISE * (1 if is_stalled else 2):
        stable = stable_share(residual, count, fit.is_complex, centre)
        outcome.may_be_dense |= stable >= _STABLE_SHARE


@lean_kernel
def _loudest(peaks: Peaks, fit: Fit, noise: NoiseModel) -> float:
    """Return the centre frequency of the residual's loudest sub-band, in cycles per sample.

    The whitening filter's gain is divided out first, because that filter flattens a dense group of
    lines as if it were noise.
    """
    size = peaks.bins
    width = size * SUB_BAND // (2 * fit.count)
    loudest, most = 0.0, -1.0
    for start in range(0, (size if fit.is_complex else size // 2) - width + 1, width):
        centre, gain = (start + width / 2) / size, 0j
        power = peaks.periodogram[start : start + width]
        turn = cmath.exp(-2j * math.pi * centre) if noise.order else 0j
        for lag in range(noise.order, -1, -1):
            gain = gain * turn + noise.taps[lag]
        loudness = math.sqrt(dots((power,), (power,))[0]) / squared_modulus(gain)
        if loudness > most:
            loudest, most = centre, loudness
    return loudest


@lean_kernel
def _has_peak(peaks: Peaks, fit: Fit, noise: NoiseModel) -> bool:
    """Say whether the residual's periodogram has a peak above a mode's detection threshold."""
    highest = 0.0
    for k in range(peaks.bins if fit.is_complex else peaks.bins // 2):
        highest = max(highest, peaks.periodogram[k])
    return highest > 2 * fit.mode_penalty * mean_variance(noise, fit, fit.rss, fit.dof)


@lean_kernel
def _unsteadiness(fit: Fit, noise: NoiseModel) -> tuple[float, float]:
    """Return the log likelihood ratio of a changing against a constant level of the residual.

    Decaying modes that are too many to resolve can be detected only by this test. Also return the
    fraction of the residual's energy that lies in the first of its `_PARTS` segments.
    """
    length, parts = fit.count // _PARTS, 2 if fit.is_complex else 1
    first = whole = mean_logarithm = 0.0
    for start in range(0, _PARTS * length, length):
        energy = noise.floor * length
        for part in range(parts):
            values = fit.residual.planes[part, start : start + length]
            energy += dots((values,), (values,))[0]
        first, whole = first or energy, whole + energy
        mean_logarithm += math.log(energy) / _PARTS
    return fit.dof / 2 * (math.log(whole / _PARTS) - mean_logarithm), first / whole
