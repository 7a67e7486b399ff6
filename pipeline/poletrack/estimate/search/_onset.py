"""Windows in which an oscillation starts or stops.

Exponentials can build a sudden change only as a cluster that cancels before it. Where the two sides
of a change make a shorter description than such a cluster, the side that holds the window's centre
speaks for the window.
"""

import math

from poletrack._numba import Floats, get, lean_kernel, squared_modulus
from poletrack.estimate.search._model import MODE, is_collinear, is_modulated
from poletrack.estimate.search._penalties import code_length
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Trial
from poletrack.estimate.search._tuning import CLEARLY, STEADY
from poletrack.estimate.search._waves import add_component

GUARD = 2
"""Samples left out on either side of a change, over which a filter may have smeared it."""


@lean_kernel
def find_change(trial: Out[Trial], fit: Fit) -> int:
    """The sample at which the power beside the fit's lasting modes jumps most, or -1 for none."""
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
    """Find a jump by the ratio of the mean powers on its two sides, and place it by likelihood.

    ``energy[k]`` is the sum of the first k powers.
    """
    count = len(energy) - 1
    reach, least = max(count // 8, 4), 1e-14 * energy[count] + 1e-300
    rough, largest, step = -1, math.log(CLEARLY), max(reach // 16, 1)
    for k in range(GUARD, count - GUARD + 1, step):
        before, after = min(reach, k), min(reach, count - k)
        ratio = _ratio(energy, k, before, after, least, may_fall)
        if ratio > CLEARLY:  # but a mean of few squares is uncertain
            jump = math.log(ratio) - math.sqrt(2 / before + 2 / after)
            if jump > largest:
                rough, largest = k, jump
    if rough < 0:
        return -1

    # A jump that comes again, at the same scale, is a node of a beat or a pulse of a train.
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
    """The mean power of so many samples `after` k, over that of so many `before`."""
    ratio = (energy[k + after] - energy[k] + least) * before
    ratio /= (energy[k] - energy[k - before] + least) * after
    return max(ratio, 1 / ratio) if or_inverse else ratio


@lean_kernel
def description_length(fit: Fit, noise: NoiseModel) -> tuple[float, float]:
    """The nats that code the samples by the fit, and those of one sample of its residual."""
    parts = 2 if fit.is_complex else 1
    variance = max(fit.rss / (parts * fit.count), noise.floor)
    length = parts * fit.count * math.log(variance) / 2 + fit.rss / (2 * variance)
    length += code_length(fit, fit.components[: fit.used], variance)
    return length, parts * (math.log(variance) + 1) / 2
