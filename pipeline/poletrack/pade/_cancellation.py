"""A test for lines so many that their sum looks like noise. It needs J_n, but none of its roots.

The polynomial Q_k of J_n's recurrence cancels the first 2k samples exactly. Its error on the next,

    m_k = sum_i Q_k[i] s[k + i],

is about as large as its terms if the samples are independent, whatever their envelope. If they are
fewer than k exponentials over a weaker noise, the terms cancel down to that noise. So each order k
gives the evidence ``-log(|m_k|^2 / sum_i |Q_k[i] s[k + i]|^2)``, and Page's cumulative sum
adds that up.
"""

import math

import numpy as np

from poletrack._numba import (
    WIDTH,
    Floats,
    add,
    exponential,
    get,
    inverse,
    kernel,
    load,
    multiply,
    multiply_add,
    planes,
    put,
    ramp,
    scale_add,
    spread,
    squared_modulus,
    store,
    times_parts,
    total,
    truncate,
)
from poletrack.pade._pole_tests import STABLE
from poletrack.pade._short import short_pole_tests

SUB_BAND = 64
"""A window of over twice as many samples is decimated to so many for the test."""

BEYOND_NOISE = 16.0
"""White noise passes this much evidence in fewer than one window in 100,000."""

_FILTER_SPAN = 6
"""The length of the decimating filter, in decimated samples."""

_MOST_EVIDENCE, _ALLOWANCE = 7.0, 1.5
"""The evidence of one order is capped, and then reduced by about twice its mean in noise."""

_REAL_WEIGHT = 0.6
"""A real number comes near zero by chance more often than a complex one, so it counts for less."""


@kernel
def cancellation(series: Floats, count: int, is_complex: bool, centre: float) -> float:
    """Return the evidence that `count` samples, held as planes, are not independent noise.

    A long window is tested in a sub-band round `centre`, in cycles a sample.
    """
    band, length, is_real = _tested_samples(series, count, is_complex, centre)
    return _evidence(band, length, _REAL_WEIGHT if is_real else 1.0)


@kernel
def stable_share(series: Floats, count: int, is_complex: bool, centre: float) -> float:
    """Return the share of `STABLE` poles, among those of the samples that `cancellation` tests."""
    band, length, _ = _tested_samples(series, count, is_complex, centre)
    samples = np.empty(length, np.complex128)
    for k in range(length):
        samples[k] = get(band, k)
    _, distances, instabilities = short_pole_tests(samples)
    stable = 0
    for j in range(len(distances)):
        stable += distances[j] > STABLE * instabilities[j]
    return stable / len(distances)


@kernel
def _tested_samples(
    series: Floats, count: int, is_complex: bool, centre: float
) -> tuple[Floats, int, bool]:
    """Return a sub-band or a whole short window, its length, and whether it is real."""
    decimation = count // (SUB_BAND + _FILTER_SPAN)
    if decimation < 2:
        whole = planes(count)
        for k in range(0, count, WIDTH):
            store(whole, k, load(series, k))
        return whole, count, not is_complex
    if not is_complex:  # At 0 and at Nyquist the sub-band would be real again.
        margin = min(0.4 / decimation, 0.25)
        centre = min(max(centre, margin), 0.5 - margin)
    return _sub_band(series, centre, decimation), SUB_BAND, False


@kernel
def _sub_band(series: Floats, centre: float, decimation: int) -> Floats:
    """Filter and decimate. The taps, a tapered sinc, leave white noise nearly white."""
    span = _FILTER_SPAN * decimation
    taps, band = planes(span), planes(SUB_BAND)
    for k in range(0, span, WIDTH):
        t = ramp((k + 0.5 - span / 2) / decimation, 1 / decimation)
        sine = multiply(exponential(multiply(t, 1.1j * math.pi)), -1j)
        taper = exponential(multiply(t, 1j * math.pi / _FILTER_SPAN))
        shift = exponential(multiply(t, -2j * math.pi * centre * decimation))
        store(taps, k, truncate(scale_add(scale_add(shift, sine, 0j), taper, 0j), span - k))
    for k in range(span):
        taps[0, k] /= k + 0.5 - span / 2
        taps[1, k] /= k + 0.5 - span / 2
    for m in range(SUB_BAND):
        value = spread(0j)
        for k in range(0, span, WIDTH):
            value = add(value, multiply(load(series, m * decimation + k), load(taps, k)))
        put(band, m, total(value))
    return band


@kernel
def _evidence(samples: Floats, count: int, weight: float) -> float:
    """Run J_n's recurrence on the polynomials Q_k, and return the highest cumulative evidence."""
    n = count // 2
    # Element WIDTH + i is the coefficient of w^i, so loading one place back multiplies by w.
    current, previous = planes(WIDTH + n), planes(WIDTH + n)
    current[0, WIDTH] = 1
    ratio_before, error_before = 0j, 1 + 0j
    running = highest = 0.0
    for k in range(n):
        errors = following = squares = spread(0j)
        for i in range(0, k + 1, WIDTH):
            coefficients = load(current, WIDTH + i)
            terms = multiply(coefficients, load(samples, k + i))
            errors, squares = add(errors, terms), add(squares, times_parts(terms, terms))
            following = multiply_add(coefficients, load(samples, k + i + 1), following)
        error, size = total(errors), total(squares)
        share = squared_modulus(error) / (size.real + size.imag)
        if not share > 0:  # The recurrence breaks down, as it does on silence.
            break
        running = max(running + min(-weight * math.log(share), _MOST_EVIDENCE) - _ALLOWANCE, 0.0)
        highest = max(highest, running)

        ratio = total(following) * inverse(error)
        c, d = ratio - ratio_before, error * inverse(error_before)
        for i in range(WIDTH, WIDTH + k + 2, WIDTH):
            shifted = multiply_add(load(current, i), -c, load(current, i - 1))
            store(previous, i, multiply_add(load(previous, i), -d, shifted))
        current, previous = previous, current
        ratio_before, error_before = ratio, error
    return highest
