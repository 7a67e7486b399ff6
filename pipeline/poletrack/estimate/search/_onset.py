"""Detect the sample at which an oscillation starts or stops within a window.

Damped exponentials can model a sudden start only as a cluster of modes that cancel each other
before it. So the two sides of the change are also fitted separately. If that gives the shorter
description length, the modes of the side that holds the window's centre are reported.
"""

import math

from poletrack._numba import Floats, get, lean_kernel, squared_modulus
from poletrack.estimate.search._model import MODE, is_collinear, is_modulated
from poletrack.estimate.search._penalties import code_length
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._tuning import CLEARLY, STEADY
from poletrack.estimate.search._waves import add_component

GUARD = 2
"""The number of samples left out on each side of an onset, since a filter may have smeared it."""


@lean_kernel
def find_change(trial: Out[Trial], fit: Fit) -> int:
    """Return the sample at which the window's power jumps most, or -1 if there is no clear jump.

    The steady modes and the trend are subtracted first, so that they do not hide the jump.
    """
    passing, count = trial.equations.left, fit.count
    source, has_passing, may_fall = fit.residual, False, False
    for j in range(0 if fit.is_complex else 1, fit.used):  # A real window's trend is first.
        part = fit.components[j]
        is_unsteady = part.kind == MODE and (is_modulated(part) or is_collinear(part))
        if part.kind != MODE or is_unsteady or abs(part.exponent[1].real) > STEADY:
            add_component(passing, trial.equations, trial.budget, source, part)
            source, has_passing, may_fall = passing, True, may_fall or is_unsteady
    if not has_passing:
        return -1
    energy = trial.spare.planes[0, : count + 1]
    energy[0] = 0.0
    for k in range(count):
        energy[k + 1] = energy[k] + squared_modulus(get(passing.planes, k))
    return largest_jump(energy, may_fall)


@lean_kernel
def largest_jump(energy: Floats, may_fall: bool) -> int:
    """Return the sample of the largest jump in mean power, or -1 if there is no clear, single jump.

    ``energy[k]`` is the summed power of the first k samples. A jump is detected by the ratio of the
    mean powers on its two sides, and then located by maximum likelihood. A drop in power counts
    only if `may_fall` is true.
    """
    count = len(energy) - 1
    reach, least = max(count // 8, 4), 1e-14 * energy[count] + 1e-300
    rough, largest, step = -1, math.log(CLEARLY), max(reach // 16, 1)
    for k in range(GUARD, count - GUARD + 1, step):
        before, after = min(reach, k), min(reach, count - k)
        ratio = _ratio(energy, k, before, after, least, may_fall)
        if ratio > CLEARLY:  # Subtract a standard error, since a mean of few samples is uncertain.
            jump = math.log(ratio) - math.sqrt(2 / before + 2 / after)
            if jump > largest:
                rough, largest = k, jump
    if rough < 0:
        return -1

    # A jump that recurs with a similar size belongs to a beat or a pulse train, and is no onset.
    before, after = min(reach, rough), min(reach, count - rough)
    ratio = _ratio(energy, rough, before, after, least, False)
    for k in range(before, count - after + 1, min(step, before, after)):
        if not rough - after < k < rough + before:
            other = _ratio(energy, k, before, after, least, False)
            if (other > ratio / 2) if ratio > 1 else (other < ratio * 2):
                return -1

    start, stop = max(rough - reach, 0), min(rough + reach, count)
    change, shortest = rough, math.inf
    for k in range(start + 1, stop):
        length = (k - start) * math.log((energy[k] - energy[start] + least) / (k - start))
        length += (stop - k) * math.log((energy[stop] - energy[k] + least) / (stop - k))
        if length < shortest:
            change, shortest = k, length
    return change


@lean_kernel
def _ratio(
    energy: Floats, k: int, before: int, after: int, least: float, or_inverse: bool
) -> float:
    """Return the ratio of the mean power just after the sample k to that just before it.

    The means are taken over `after` and `before` samples. With `or_inverse`, return the larger of
    this ratio and its reciprocal.
    """
    ratio = (energy[k + after] - energy[k] + least) * before
    ratio /= (energy[k] - energy[k - before] + least) * after
    return max(ratio, 1 / ratio) if or_inverse else ratio


@lean_kernel
def description_length(fit: Fit, noise: NoiseModel) -> tuple[float, float]:
    """Return two description lengths: of all the fitted samples, and of one sample of noise.

    A description length is the number of nats needed to encode the data. The first length includes
    the fit's parameters.
    """
    parts = 2 if fit.is_complex else 1
    variance = max(fit.rss / (parts * fit.count), noise.floor)
    length = parts * fit.count * math.log(variance) / 2 + fit.rss / (2 * variance)
    length += code_length(fit, fit.components[: fit.used], variance)
    return length, parts * (math.log(variance) + 1) / 2
