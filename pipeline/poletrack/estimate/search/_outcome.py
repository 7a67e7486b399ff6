"""How a search went: whether it left more than noise, and whether J_n may do better."""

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
        ("searches", "i8"),  # There are several if the noise has changed, or a mode sets in.
        ("noise_poles", "i8"),  # The poles that J_n gave, and that did not become modes.
        ("modes", "i8"),  # Those that were fitted, reported or not.
        ("faint_peaks", "i8"),
        ("length", "f8"),  # The description length, in nats for each real number of the input.
        ("is_filtered", "?"),  # Whether the noise was taken to be coloured.
        ("is_incomplete", "?"),  # Whether more than noise is left.
        ("may_be_dense", "?"),  # Whether J_n should solve the whole window,
        ("is_dense", "?"),  # and whether the modes are from that.
    ],
    align=True,
)

_CROWD = 8
"""From so many modes on, a search may have lost its way among them."""

_STABLE_SHARE = 1 / 8
"""A stream's window is solved whole only if its sub-band has this share of stable poles. What
sweeps and changes of the noise leave has less, and would cost the time of many searches in vain."""

_PARTS = 8
"""The parts of a window whose levels are compared."""


@lean_kernel
def judge_fit(
    outcome: Out[np.record], fit: Fit, peaks: Peaks, noise: NoiseModel, policy: Policy
) -> None:
    """Write whether the finished fit leaves more than noise, and whether J_n may do better."""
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
    if first_share > 0.5 and count > 2 * SUB_BAND:  # Broad lines are gone before a band settles.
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
        return  # What a few changing lines leave is more of their change.
    elif not policy.keeps_up:
        outcome.may_be_dense = evidence > BEYOND_NOISE or is_unsteady
    elif evidence > BEYOND_NOISE * (1 if is_stalled else 2):
        stable = stable_share(residual, count, fit.is_complex, centre)
        outcome.may_be_dense |= stable >= _STABLE_SHARE


@lean_kernel
def _loudest(peaks: Peaks, fit: Fit, noise: NoiseModel) -> float:
    """Return the centre of the residual's loudest sub-band, in cycles a sample.

    That is judged before the whitening filter, which flattens a crowd of lines as if it were noise.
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
    """Say whether the residual's periodogram has a peak that would pass as a mode."""
    highest = 0.0
    for k in range(peaks.bins if fit.is_complex else peaks.bins // 2):
        highest = max(highest, peaks.periodogram[k])
    return highest > 2 * fit.mode_penalty * mean_variance(noise, fit, fit.rss, fit.dof)


@lean_kernel
def _unsteadiness(fit: Fit, noise: NoiseModel) -> tuple[float, float]:
    """Return the log likelihood ratio of a residual whose level changes, over a steady one.

    Lines that decay, and are too many to be told apart, show only in this way. Also returns the
    share of the residual's energy that is in its first part.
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
