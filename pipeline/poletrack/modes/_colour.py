"""The colour of one window's noise, as an autoregressive process."""

import math

from poletrack._jit import lean_kernel, subroutine
from poletrack._lanes import (
    WIDTH,
    Complexes,
    Floats,
    load,
    multiply_add,
    ramp,
    scale_add,
    spread,
    squared_modulus,
    store,
    times_parts,
    total,
)
from poletrack._simd import dots
from poletrack.modes._tuning import (
    CLOSE,
    TERM_PENALTY,
)
from poletrack.modes._waves import filter_series
from poletrack.modes._workspace import (
    SCRATCH,
    TRIAL,
    Workspace,
    spend,
)


@subroutine
def colour_length(work: Workspace, most: int) -> tuple[int, float]:
    """The order that describes the trial series best, and the nats that it saves on the background.

    Its filter is left in ``work.predictor``. A lag window smooths the spectrum over a few bins, so
    that it cannot describe a line.
    """
    count, parts = work.count, 2 if work.is_complex else 1
    _take_covariance(work, most)
    for lag in range(most + 1):
        work.covariance[lag] *= math.exp(-((2 * math.pi * 1.25 * CLOSE * lag / count) ** 2) / 2)
    reached = levinson(work.covariance[: most + 1], work.predictor[:], work.variances[:])
    # Once a stream has a background, a change of colour is as unlikely as a mode.
    first = work.mode_penalty if work.table_size > 1 else 2 * TERM_PENALTY
    best, shortest, penalty = 0, 0.0, 0.0
    for order in range(1, reached + 1):
        cost = first + TERM_PENALTY * parts * (order - 1)
        length = parts * count / 2 * math.log(work.variances[order]) + cost
        if length < shortest:
            best, shortest, penalty = order, length, cost
    if best == 0:
        return 0, 0.0

    # The taper sees little of the ends, so the gain is measured on the series itself.
    levinson(work.covariance[: best + 1], work.predictor[:], work.variances[:])
    series, filtered = work.series[TRIAL], work.series[SCRATCH]
    filter_series(filtered, series, count - best, work.predictor[: best + 1])
    spend(work, (most + best) / 2)
    before = after = 0.0
    for part in range(parts):
        before += dots((series[part, best:count],), (series[part, best:count],))[0]
        after += dots((filtered[part, : count - best],), (filtered[part, : count - best],))[0]
    saved = parts * count / 2 * (math.log(before / after) - work.ripple) - penalty
    return (best, saved) if saved > 0 else (0, 0.0)


@subroutine
def _take_covariance(work: Workspace, most: int) -> None:
    """Of the trial series, up to the lag `most`. A taper keeps loud noise from leaking."""
    count, tapered = work.count, work.series[SCRATCH]
    for k in range(0, count + most + WIDTH, WIDTH):
        t = ramp((2 * k + 1) / count - 1, 2 / count)
        root = scale_add(scale_add(-1.0, t, 0j), t, 1.0)
        value = scale_add(load(work.series[TRIAL], k), times_parts(root, root), 0j)
        store(tapered, k, value if k < count else spread(0j))
    for lag in range(most + 1):
        products = spread(0j)
        for k in range(0, count, WIDTH):
            earlier = times_parts(load(tapered, k), 1 - 1j)
            products = multiply_add(earlier, load(tapered, k + lag), products)
        work.covariance[lag] = total(products)


@lean_kernel
def levinson(covariance: Complexes, taps: Complexes, variances: Floats) -> int:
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
        if not variances[m] > 1e-13:
            return m - 1
        taps[m] = 0
        for j in range(m // 2 + 1):
            low, high = taps[j], taps[m - j]
            taps[j], taps[m - j] = (
                low + reflection * high.conjugate(),
                high + reflection * low.conjugate(),
            )
    return len(covariance) - 1
