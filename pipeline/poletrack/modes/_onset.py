"""Windows in which an oscillation starts or stops.

Exponentials can build a sudden change only as a cluster that cancels before it. Where the two sides
of a change make a shorter description than such a cluster, the side that holds the window's centre
speaks for the window.
"""

import math
from collections.abc import Callable

import numpy as np

from poletrack._jit import kernel
from poletrack._settings import MIN_WINDOW
from poletrack.modes._chirps import clusters
from poletrack.modes._model import DECAY
from poletrack.modes._noise import whiten
from poletrack.modes._problem import Fit
from poletrack.modes._window import Window

_GUARD = 2
"""Samples left out on either side of a change, over which a filter may have smeared it."""
_LASTING = 0.5
"""A lone mode that changes by fewer nepers than this in the window has no part in a change."""
_LEAST_JUMP = 2.0
"""The ratio of powers, across a change, from which it is considered."""
_BLOW, _GLANCE = 5.0, 0.05
"""After a plain rise by this ratio, the whole window at first gets this share of the effort."""


def steady_part(
    samples: np.ndarray, examine: Callable[..., Window], *, overlapping: bool
) -> Window:
    """Examine a window, or the part round its centre that is free of a sudden change.

    `examine` is that of `_window`, with its options set. Only if windows are `overlapping` by half
    can what follows a late change be left to the next one.
    """
    centre = (len(samples) - 1) / 2
    is_struck = _is_struck(samples.view(np.float64), 2 if samples.dtype.kind == "c" else 1)
    whole = examine(samples, centre, effort=_GLANCE if is_struck else 1.0)
    if part := _better_part(samples, whole, examine, overlapping):
        return part
    return examine(samples, centre) if is_struck and whole.fit.problem.effort < 0 else whole


def _better_part(
    samples: np.ndarray, whole: Window, examine: Callable[..., Window], overlapping: bool
) -> Window | None:
    count = len(samples)
    centre = (count - 1) / 2
    change = _find_change(whole.fit) if len(whole.fit) else None
    if change is None or (change > centre + _GUARD and not overlapping):
        return None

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
        return parts.get(0 if change > centre + _GUARD else change + _GUARD)
    return None


def _find_change(fit: Fit) -> int | None:
    """The sample at which the power beside the lasting modes jumps most, if it does."""
    problem = fit.problem
    labels = clusters(fit.shapes, problem.count)
    if max(labels.tolist()) < 0 and max(map(abs, fit.shapes[:, DECAY].tolist())) < _LASTING:
        return None
    clustered = labels >= 0
    size = np.count_nonzero(clustered)
    tangled = bool(size > 2 or (size and not fit.are_steady(clustered)))
    lasting = (np.abs(fit.shapes[:, DECAY]) < _LASTING) & ~(clustered & tangled)
    model = fit.waveform(~lasting)
    rest = np.concatenate((model.real, model.imag))[: len(fit.residual)]
    whiten(problem.noise.filters, rest, problem.count, False)
    power = ((rest + fit.residual) ** 2).reshape(-1, problem.count).sum(axis=0)
    change = _largest_jump(power + 1e-14 * power.max() + 1e-300, tangled, _LEAST_JUMP)
    return change if change >= 0 else None


@kernel
def _is_struck(numbers: np.ndarray, parts: int) -> bool:
    """Whether the steps between samples, of so many `parts` each, plainly grow at some point."""
    steps = np.zeros(len(numbers) // parts - 1)
    for k in range(len(numbers) - parts):
        steps[k // parts] += abs(numbers[k + parts] - numbers[k])
    largest = 1e-300
    for step in steps:
        largest = max(largest, step)
    for k in range(len(steps)):
        steps[k] = (steps[k] / largest) ** 2 + 1e-30
    return _largest_jump(steps, False, _BLOW) >= 0


@kernel
def _largest_jump(power: np.ndarray, may_fall: bool, least_ratio: float) -> int:
    """Find a jump by the ratio of the mean powers on its two sides, and place it by likelihood."""
    count = len(power)
    reach = max(count // 8, 4)
    total = np.zeros(count + 1)
    for k in range(count):
        total[k + 1] = total[k] + power[k]
    least = 1e-15 * total[count]

    rough, largest = -1, math.log(least_ratio)
    for k in range(_GUARD, count - _GUARD + 1):
        start, stop = max(k - reach, 0), min(k + reach, count)
        before = (total[k] - total[start] + least) / (k - start)
        ratio = (total[stop] - total[k] + least) / (stop - k) / before
        ratio = max(ratio, 1 / ratio) if may_fall else ratio
        if ratio > least_ratio:  # but a mean of few squares is uncertain
            jump = math.log(ratio) - math.sqrt(2 / (k - start) + 2 / (stop - k))
            if jump > largest:
                rough, largest = k, jump
    if rough < 0:
        return rough

    start, stop = max(rough - reach, 0), min(rough + reach, count)
    change, shortest = rough, np.inf
    for k in range(start + 1, stop):
        length = (k - start) * math.log((total[k] - total[start] + least) / (k - start))
        length += (stop - k) * math.log((total[stop] - total[k] + least) / (stop - k))
        if length < shortest:
            change, shortest = k, length
    return change
