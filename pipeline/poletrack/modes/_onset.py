"""Windows in which an oscillation starts or stops.

Exponentials can build a sudden change only as a cluster that cancels before it. Where the two sides
of a change make a shorter description than such a cluster, the side that holds the window's centre
speaks for the window.
"""

import math
from collections.abc import Callable

import numpy as np

from poletrack._settings import MIN_WINDOW
from poletrack.modes._chirps import clusters
from poletrack.modes._window import Window

_GUARD = 2
"""Samples left out on either side of a change, over which a filter may have smeared it."""
_LEAST_JUMP = 3.0
"""The ratio of powers, across a change, from which it is considered."""


def steady_part(
    samples: np.ndarray, examine: Callable[[np.ndarray, float], Window], *, overlapping: bool
) -> Window:
    """Examine a window, or the part round its centre that is free of a sudden change.

    `examine` takes samples and the sample at which to give their modes' values. Only if windows are
    `overlapping` by half can what follows a late change be left to the next one.
    """
    count = len(samples)
    centre = (count - 1) / 2
    whole = examine(samples, centre)
    change = _find_change(whole)
    if change is None or (change > centre + _GUARD and not overlapping):
        return whole

    spans = [(0, change - _GUARD), (change + _GUARD, count)]
    parts = {
        start: examine(samples[start:stop], centre - start)
        for start, stop in spans
        if stop - start >= MIN_WINDOW
    }
    left_out = count - sum(part.poles.count for part in parts.values())
    length = sum(part.description_length() for part in parts.values()) + 4 * math.log(count)
    length += left_out * whole.noise_length()
    if length < whole.description_length():
        return parts.get(0 if change > centre + _GUARD else change + _GUARD, whole)
    return whole


def _find_change(window: Window) -> int | None:
    """The sample at which the power of the fit's clusters jumps most, if they look like a jump."""
    fit = window.fit
    if len(fit) < 2:
        return None
    count = fit.problem.count
    clustered = clusters(fit.shapes, count) >= 0
    if clustered.sum() < 3 and fit.are_steady(clustered):
        return None
    model = fit.waveform(clustered)
    residual = fit.residual.reshape(-1, count)
    power = (model.real + residual[0]) ** 2
    if fit.problem.is_complex:
        power += (model.imag + residual[1]) ** 2

    reach = max(count // 8, 4)
    total = np.concatenate(([0], np.cumsum(power + fit.variance)))
    at = np.arange(_GUARD, count - _GUARD + 1)
    start, stop = np.maximum(at - reach, 0), np.minimum(at + reach, count)
    before, after = (
        (total[at] - total[start]) / (at - start),
        (total[stop] - total[at]) / (stop - at),
    )
    jumps = np.abs(np.log((after + 1e-14 * total[-1]) / (before + 1e-14 * total[-1])))
    return int(at[jumps.argmax()]) if jumps.max() > math.log(_LEAST_JUMP) else None
