"""The colour of one window's noise, as an autoregressive process."""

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
"""The bins over which the spectrum is smoothed, as a standard deviation."""

_PREDICTABLE = 1e-13
"""A prediction that leaves this share of the variance is exact, but for rounding."""


@lean_kernel
def colour_length(
    rival: Out[Rival], budget: Out[Budget], fit: Fit, noise: NoiseModel, most: int
) -> tuple[int, float]:
    """Return the order that describes the series best, and the nats that it saves.

    Its filter is left in ``rival.predictor``. A lag window smooths the spectrum over a few bins, so
    that it cannot describe a line.
    """
    count, parts = fit.count, 2 if fit.is_complex else 1
    _take_covariance(rival, most)
    for lag in range(most + 1):
        rival.covariance[lag] *= math.exp(-((2 * math.pi * _SMOOTHED * lag / count) ** 2) / 2)
    reached = levinson(rival.covariance[: most + 1], rival.predictor[:], rival.variances[:])
    # Once a stream has a background, a change of colour is as unlikely as a mode.
    first = fit.mode_penalty if noise.table_size > 1 else 2 * TERM_PENALTY
    best, shortest, penalty = 0, 0.0, 0.0
    for order in range(1, reached + 1):
        cost = first + TERM_PENALTY * parts * (order - 1)
        length = parts * count / 2 * math.log(rival.variances[order]) + cost
        if length < shortest:
            best, shortest, penalty = order, length, cost
    if best == 0:
        return 0, 0.0

    # The taper sees little of the ends, so the gain is measured on the series itself.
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
    """Take the series' covariance up to the lag `most`. A taper keeps loud noise from leaking."""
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
    """Write the prediction-error filter, and its relative variance at each order up to the last.

    Returns that order, which is lower than asked for if the process is wholly predictable.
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
