"""The fit of poles and a smooth background to a periodogram, by the likelihood of Whittle (1953).

A mode's correlation function is ``c z^lag``. In a window of N samples, its expected periodogram at
the angular frequency w is, with ``q = z exp(-i w)``,

    2 Re c (1/(1 - q) - 1/2 - q (1 - z^N) / (N (1 - q)^2))

The last term is the window's leakage, so even an undamped line is fitted without bias. For real
samples, the same term at -w is added. The background is the exponential of a polynomial. A
background of degree 0 is instead a plain constant, which may be negative, and which leaves the
correlation at lag 0 unconstrained. A bin's standard deviation is proportional to its mean, so each
step (Fisher scoring) is a least-squares fit with residuals divided by the model.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import Floats, inverse, kernel, lean_kernel
from poletrack.estimate.search import backward, cholesky, forward

HEIGHT, SKEW, HALF_WIDTH, CENTRE = range(4)
"""The positions of a mode's four parameters: the real and imaginary parts of its complex amplitude,
and its half width and frequency in bins. The background's parameters follow those of all modes."""

_NARROWEST = 0.01
"""The minimum half width of a fitted pole, in bins."""
_MOST_STEPS = 40
_DAMPING = 1e-4
"""The Levenberg-Marquardt regularisation of each step, relative to the diagonal."""
_CONVERGED = 0.03
"""The fit stops when twice the log likelihood that the next step would gain is below this."""


class Groups(NamedTuple):
    """A periodogram, averaged over groups of adjacent bins in which the model is nearly linear."""

    centres: Floats
    counts: Floats
    powers: Floats
    axis: Floats
    """The variable of the background's polynomial at each group: frequency, or its logarithm,
    scaled to the range from -1 to 1."""
    length: int
    is_real: bool


@kernel
def grouped(
    first: int, powers: Floats, poles: np.ndarray, largest: int
) -> tuple[Floats, Floats, Floats]:
    """Average a periodogram over groups of bins, and return their centres, sizes and means.

    `powers` starts at the bin `first`. A group spans at most `largest` bins, and at most about a
    fifth of the distance to the nearest pole or to frequency 0.
    """
    centres, counts, means = np.empty(len(powers)), np.empty(len(powers)), np.empty(len(powers))
    start = used = 0
    while start < len(powers):
        distance = abs(first + start) + 10.0
        for pole in poles:
            distance = min(distance, abs(pole - 1j * (first + start)))
        count = min(max(int(distance / 5), 1), largest, len(powers) - start)
        total = 0.0
        for k in range(start, start + count):
            total += powers[k]
        centres[used], counts[used] = first + start + (count - 1) / 2, count
        means[used] = total / count + 1e-200
        start, used = start + count, used + 1
    return centres[:used], counts[:used], means[:used]


@kernel
def fit(
    groups: Groups, unknowns: Floats, modes: int, means: Floats, stds: Floats
) -> tuple[float, Floats, Floats]:
    """Maximise Whittle's likelihood, updating the parameters `unknowns` in place.

    Each parameter has a normal prior with the given `means` and `stds`, and `modes` is the number
    of poles. Return the cost (the negative log likelihood with the priors' penalty), the fitted
    spectrum as a row for each mode and a last row for the background, and the parameters'
    variances.
    """
    size, count = len(unknowns), len(groups.centres)
    trial, delays = unknowns.copy(), np.empty(count, np.complex128)
    terms, slopes = np.empty((modes + 1, count)), np.empty((count, size))
    gram, factor, step = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for g in range(count):
        delays[g] = cmath.exp(-2j * math.pi * groups.centres[g] / groups.length)
    cost, share = math.inf, 1.0
    for _ in range(_MOST_STEPS):
        _evaluate(groups, delays, trial, terms, slopes)
        tried = _cost(groups, terms, trial, means, stds)
        if tried < cost:
            cost, share = tried, min(3 * share, 1.0)
            for i in range(size):
                unknowns[i] = trial[i]
            _equations(groups, terms, slopes, gram, step)
            for i in range(size):
                gram[i, i] += stds[i] ** -2
                step[i] -= (unknowns[i] - means[i]) * stds[i] ** -2
            cholesky(gram, factor, size, 0, _DAMPING)
            if not forward(factor, step) > _CONVERGED:
                break
            backward(factor, step)
        elif cost == math.inf or share < 1e-3:
            break
        else:
            share /= 3
        _take_step(unknowns, step, share, modes, trial)
    _evaluate(groups, delays, unknowns, terms, slopes)
    variances = np.empty(size)
    cholesky(gram, factor, size, 0, 0.0)
    for i in range(size):
        for j in range(size):
            step[j] = i == j
        variances[i] = forward(factor, step)
    return cost, terms, variances


@lean_kernel
def _evaluate(
    groups: Groups, delays: np.ndarray, unknowns: Floats, terms: Floats, slopes: Floats
) -> None:
    """Evaluate the model spectrum for the parameters `unknowns`, at each group of bins.

    Write the spectrum of each mode and of the background to `terms`, and the model's derivative by
    each parameter to `slopes`.
    """
    modes, per_bin = len(terms) - 1, 2 * math.pi / groups.length
    for j in range(modes):
        c = complex(unknowns[4 * j + HEIGHT], unknowns[4 * j + SKEW])
        pole = complex(-unknowns[4 * j + HALF_WIDTH], unknowns[4 * j + CENTRE])
        z, whole = cmath.exp(per_bin * pole), cmath.exp(2 * math.pi * pole)
        for g in range(len(delays)):
            value, slope = _line_shape(z * delays[g], whole, groups.length)
            if groups.is_real:
                image, more = _line_shape(z * delays[g].conjugate(), whole, groups.length)
                value, slope = value + image, slope + more
            value, slope = per_bin * value, per_bin**2 * c * slope
            terms[j, g] = (c * value).real
            slopes[g, 4 * j + HEIGHT], slopes[g, 4 * j + SKEW] = value.real, -value.imag
            slopes[g, 4 * j + HALF_WIDTH], slopes[g, 4 * j + CENTRE] = -slope.real, -slope.imag
    if len(unknowns) == 4 * modes + 1:
        for g in range(len(delays)):
            terms[modes, g], slopes[g, -1] = unknowns[-1], 1.0
        return
    for g in range(len(delays)):
        logarithm = 0.0
        for i in range(len(unknowns) - 1, 4 * modes - 1, -1):
            logarithm = logarithm * groups.axis[g] + unknowns[i]
        terms[modes, g] = slope_of_power = math.exp(logarithm)
        for i in range(4 * modes, len(unknowns)):
            slopes[g, i], slope_of_power = slope_of_power, slope_of_power * groups.axis[g]


@lean_kernel
def _line_shape(q: complex, whole: complex, length: int) -> tuple[complex, complex]:
    """Return ``1/(1 - q) - 1/2 - q (1 - z^N) / (N (1 - q)^2)`` and its derivative by log z.

    This is the expected line shape of the pole z. `whole` is z^N, and `length` is N.
    """
    r = inverse(1 - q)
    leakage = q * r * r * (1 / length)
    value = r - 0.5 - leakage * (1 - whole)
    return value, leakage * (length * (1 + whole) - (1 + q) * r * (1 - whole))


@lean_kernel
def _cost(groups: Groups, terms: Floats, unknowns: Floats, means: Floats, stds: Floats) -> float:
    cost = 0.0
    for g in range(len(groups.powers)):
        model = 0.0
        for term in terms[:, g]:
            model += term
        if not model > 0:
            return math.inf
        ratio = groups.powers[g] / model
        cost += groups.counts[g] * (ratio - 1 - math.log(ratio))
    for i in range(len(unknowns)):
        cost += ((unknowns[i] - means[i]) / stds[i]) ** 2 / 2
    return cost


@lean_kernel
def _equations(
    groups: Groups, terms: Floats, slopes: Floats, gram: Floats, gradient: Floats
) -> None:
    """Write the lower triangle of the Fisher information to `gram`, and the score to `gradient`."""
    for i in range(len(gradient)):
        gradient[i] = 0.0
        for j in range(i + 1):
            gram[i, j] = 0.0
    for g in range(len(groups.powers)):
        model = 0.0
        for term in terms[:, g]:
            model += term
        row, weight = slopes[g], groups.counts[g] / model**2
        for i in range(len(gradient)):
            weighted, sums = weight * row[i], gram[i]
            gradient[i] += weighted * (groups.powers[g] - model)
            for j in range(i + 1):
                sums[j] += weighted * row[j]


@lean_kernel
def _take_step(unknowns: Floats, step: Floats, share: float, modes: int, trial: Floats) -> None:
    """Write ``unknowns + share * step`` to `trial`.

    The step is shortened if it would move a pole by much more than the pole's half width.
    """
    longest = 1.0
    for j in range(modes):
        reach = unknowns[4 * j + HALF_WIDTH] + 0.25
        longest = min(longest, reach / math.hypot(step[4 * j + HALF_WIDTH], step[4 * j + CENTRE]))
    for i in range(len(unknowns)):
        trial[i] = unknowns[i] + share * longest * step[i]
    for i in range(HALF_WIDTH, 4 * modes, 4):
        trial[i] = max(trial[i], unknowns[i] / 4, _NARROWEST)
