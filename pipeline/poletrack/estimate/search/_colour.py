"""Estimate the spectrum of one window's noise with an autoregressive (AR) model."""

import math

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    dots,
    lean_kernel,
    load,
    ramp,
    scale_add,
    spread,
    squared_modulus,
    store,
    times_parts,
)
from poletrack.estimate.search._policy import spend
from poletrack.estimate.search._records import Budget, Fit, NoiseModel, Out, Rival
from poletrack.estimate.search._tuning import CLOSE, TERM_PENALTY
from poletrack.estimate.search._waves import filter_series

_SMOOTHED = 1.25 * CLOSE
"""The standard deviation, in FFT bins, of the Gaussian that smooths the noise spectrum. Smoothing
keeps the noise model from absorbing a spectral line."""

_PREDICTABLE = 1e-13
"""A linear predictor counts as exact, up to rounding, if its error variance is below this fraction
of the signal's variance."""


@lean_kernel
def colour_length(
    rival: Out[Rival], budget: Out[Budget], fit: Fit, noise: NoiseModel, most: int
) -> tuple[int, float]:
    """Fit an autoregressive noise model to ``rival.series``, and return its order and its saving.

    The order, at most `most`, is the one with the shortest description length, and the saving is
    how much shorter that length is, in nats, than with the current noise model. Both are 0 if
    nothing is saved. The prediction-error filter is left in ``rival.predictor``. A Gaussian lag
    window smooths the spectrum over a few bins, so that the model cannot absorb a spectral line.
    """
    count, parts = fit.count, 2 if fit.is_complex else 1
    _take_covariance(rival, most)
    for lag in range(most + 1):
        rival.covariance[lag] *= math.exp(-((2 * math.pi * _SMOOTHED * lag / count) ** 2) / 2)
    reached = levinson(rival.covariance[: most + 1], rival.predictor[:], rival.variances[:])
    # Once a stream has learnt its noise spectrum, a change of it has the same penalty as a mode.
    first = fit.mode_penalty if noise.table_size > 1 else 2 * TERM_PENALTY
    best, shortest, penalty = 0, 0.0, 0.0
    for order in range(1, reached + 1):
        cost = first + TERM_PENALTY * parts * (order - 1)
        length = parts * count / 2 * math.log(rival.variances[order]) + cost
        if length < shortest:
            best, shortest, penalty = order, length, cost
    if best == 0:
        return 0, 0.0

    # The taper suppresses the ends of the window, so measure the saving on the untapered series.
    levinson(rival.covariance[: best + 1], rival.predictor[:], rival.variances[:])
    series, filtered = rival.series.planes, rival.filtered.planes
    filter_series(filtered, series, fit.is_complex, count - best, rival.predictor[: best + 1])
    spend(budget, (most + best) / 2)
    before = after = 0.0
    for part in range(parts):
        before += dots((series[part, best:count],), (series[part, best:count],))[0]
        after += dots((filtered[part, : count - best],), (filtered[part, : count - best],))[0]
    saved = parts * count / 2 * (math.log(before / after) - noise.ripple) - penalty
    return (best, saved) if saved > 0 else (0, 0.0)


@lean_kernel
def _take_covariance(rival: Out[Rival], most: int) -> None:
    """Write the autocovariance of ``rival.series``, up to the lag `most`, to ``rival.covariance``.

    The series is tapered first, so that loud parts of the spectrum do not leak into quiet parts.
    """
    count, tapered = rival.series.count, rival.filtered.planes
    for k in range(0, count + most + WIDTH, WIDTH):
        t = ramp((2 * k + 1) / count - 1, 2 / count)
        root = scale_add(scale_add(-1.0, t, 0j), t, 1.0)
        value = scale_add(load(rival.series.planes, k), times_parts(root, root), 0j)
        store(tapered, k, value if k < count else spread(0j))
    for lag in range(most + 1):
        earlier = tapered[0, :count], tapered[1, :count]
        later = tapered[0, lag : lag + count], tapered[1, lag : lag + count]
        if rival.series.is_complex:
            rr, ri, ir, ii = dots(earlier, later)
            rival.covariance[lag] = complex(rr + ii, ri - ir)
        else:
            rival.covariance[lag] = dots(earlier[:1], later[:1])[0]


@lean_kernel
def levinson(covariance: Complexes, taps: Out[Complexes], variances: Out[Floats]) -> int:
    """Solve the Yule-Walker equations by the recursion of Levinson (1947) and Durbin (1960).

    Write the prediction-error filter to `taps`, and the relative variance of the prediction error
    at each order to `variances`. Return the order reached. It is ``len(covariance) - 1``, or lower
    if the process is exactly predictable.
    """
    taps[0], variances[0] = 1, 1.0
    for m in range(1, len(covariance)):
        mismatch = 0j
        for j in range(m):
            mismatch += taps[j] * covariance[m - j]
        reflection = mismatch * (-1 / (variances[m - 1] * covariance[0].real))
        variances[m] = variances[m - 1] * (1 - squared_modulus(reflection))
        if not variances[m] > _PREDICTABLE:
            return m - 1
        taps[m] = 0
        for j in range(m // 2 + 1):
            low, high = taps[j], taps[m - j]
            taps[j], taps[m - j] = (
                low + reflection * high.conjugate(),
                high + reflection * low.conjugate(),
            )
    return len(covariance) - 1
