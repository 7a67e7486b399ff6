"""A test that tells noise from a sum of so many spectral lines that it looks like noise.

The test is this project's own. It runs the recurrence of the tridiagonal matrix J_n, but finds no
roots. The recurrence's polynomial Q_k cancels the first 2k samples exactly. Its error on the next
sample is::

    m_k = sum_i Q_k[i] s[k + i]

If the samples are independent, m_k is about as large as the terms of this sum, whatever the
samples' envelope. If the samples are fewer than k exponentials plus weaker noise, the terms cancel
down to the level of that noise. So each order k gives the evidence
``-log(|m_k|^2 / sum_i |Q_k[i] s[k + i]|^2)`` against noise. The cumulative sum (CUSUM) of Page
(1954) adds up the evidence over the orders.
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
"""The number of samples in the decimated sub-band on which a long window is tested. A window that
is too short to decimate by 2, which means under 140 samples, is tested whole.
"""

BEYOND_NOISE = 16.0
"""The threshold on the result of `cancellation` above which samples are not noise. White noise
exceeds it in fewer than one window in 100,000.
"""

_FILTER_SPAN = 6
"""The length of the decimating filter, in decimated samples."""

_MOST_EVIDENCE, _ALLOWANCE = 7.0, 1.5
"""The evidence of each order is capped at `_MOST_EVIDENCE`, so that one chance cancellation cannot
decide the test. The CUSUM then subtracts `_ALLOWANCE`, about twice the mean evidence in noise.
"""

_REAL_WEIGHT = 0.6
"""The factor on the evidence from real samples. It is below 1 because a real sum comes near zero by
chance more often than a complex sum.
"""


@kernel
def cancellation(series: Floats, count: int, is_complex: bool, centre: float) -> float:
    """Return the evidence that `count` samples are a sum of exponentials, not independent noise.

    `series` holds the real and imaginary parts in two rows, as made by `planes`. A long window is
    tested only in a sub-band around the frequency `centre`, in cycles per sample.
    """
    band, length, is_real = _tested_samples(series, count, is_complex, centre)
    return _evidence(band, length, _REAL_WEIGHT if is_real else 1.0)


@kernel
def stable_share(series: Floats, count: int, is_complex: bool, centre: float) -> float:
    """Return the fraction of the samples' Padé poles that are stable, as signal poles are.

    A pole is stable if the nearest zero is more than `STABLE` times as far away as the pole moves
    when samples are removed. A long window is tested only in a sub-band around the frequency
    `centre`.
    """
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
    """Return the samples to test for being noise, their number, and whether they are real-valued.

    The samples are a sub-band around `centre`, or the whole window if the window is short.
    """
    decimation = count // (SUB_BAND + _FILTER_SPAN)
    if decimation < 2:
        whole = planes(count)
        for k in range(0, count, WIDTH):
            store(whole, k, load(series, k))
        return whole, count, not is_complex
    if not is_complex:  # A sub-band centred on 0 or on Nyquist would still be real.
        margin = min(0.4 / decimation, 0.25)
        centre = min(max(centre, margin), 0.5 - margin)
    return _sub_band(series, centre, decimation), SUB_BAND, False


@kernel
def _sub_band(series: Floats, centre: float, decimation: int) -> Floats:
    """Return `SUB_BAND` band-passed and decimated samples from around the frequency `centre`.

    The filter is a tapered sinc, which leaves white noise nearly white after decimation.
    """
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
    """Return the evidence that the samples are a sum of exponentials, and not independent noise.

    The recurrence of J_n gives a linear predictor Q_k of each order k. An unusually small
    prediction error adds evidence. The result is the peak of the cumulative sum (CUSUM) over the
    orders.
    """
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
