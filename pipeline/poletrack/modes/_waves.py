"""The two passes over the samples that make up all fitting: adding a wave, and taking moments."""

import cmath

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack._lanes import (
    MOST_NEPERS,
    WIDTH,
    Complexes,
    Floats,
    add,
    exponential,
    load,
    multiply,
    multiply_add,
    ramp,
    scale_add,
    spread,
    store,
    store_real,
    times_parts,
    total,
    truncate,
)
from poletrack.modes._model import MODE, degree
from poletrack.modes._workspace import Workspace, spend

_RESTART = 128 * WIDTH
"""A recurrence starts again from exact values this often, which keeps its rounding below 1e-12."""


@subroutine
def add_wave(
    work: Workspace, out: int, source: int, sign: float, component: np.record, wave: int
) -> float:
    """Set the series ``out = source + sign * amplitude * wave``, and return its energy.

    The component's `wave` is filled too. Real windows take the real part of the sum.
    """
    count, values = work.count, work.series[wave]
    if component.kind == MODE:
        put_wave(values, component, count)
    else:
        copy_series(work, wave, component.kind)
    spend(work, 1 if degree(component) < 3 else 4)

    sums, terms, factor = work.series[out], work.series[source], sign * component.amplitude
    energy = spread(0j)
    if not work.is_complex:  # The imaginary parts are zero throughout, and need not be touched.
        for k in range(0, count + WIDTH, WIDTH):
            summed = multiply_add(load(values, k), factor, load(terms, k))
            store_real(sums, k, summed)
            energy = scale_add(summed, summed, energy)
        return total(energy).real
    for k in range(0, count + WIDTH, WIDTH):
        summed = multiply_add(load(values, k), factor, load(terms, k))
        store(sums, k, summed)
        energy = add(energy, times_parts(summed, summed))
    squares = total(energy)
    return squares.real + squares.imag


@lean_kernel
def put_wave(values: Floats, mode: np.record, count: int) -> None:
    """Fill `values` with a mode's wave, and a few zeros after it.

    A linear or quadratic exponent needs few exponentials: the rest follow by multiplication.
    """
    p, highest, spacing = mode.exponent, degree(mode), 1 / count
    is_recurrent = highest < 3 and abs(p[1].real) + abs(p[2].real) < MOST_NEPERS
    run, stride = _RESTART if is_recurrent else WIDTH, WIDTH * spacing
    for start in range(0, count, run):
        t, value = ramp((start + 0.5) * spacing - 0.5, spacing), spread(p[highest])
        for power in range(highest - 1, -1, -1):
            value = scale_add(value, t, p[power])
        value, stop = exponential(value), min(start + run, count)
        if not is_recurrent:
            store(values, start, value)
        elif highest == 1:
            leap = cmath.exp(p[1] * stride)
            # Two chains, so that neither waits.
            following, leap = multiply(value, leap), leap * leap
            for k in range(start, stop, 2 * WIDTH):
                store(values, k, value)
                store(values, k + WIDTH, following)
                value, following = multiply(value, leap), multiply(following, leap)
        else:
            ratio = exponential(scale_add(2 * p[2] * stride, t, (p[1] + p[2] * stride) * stride))
            sweep = cmath.exp(2 * p[2] * stride**2)
            for k in range(start, stop, WIDTH):
                store(values, k, value)
                value, ratio = multiply(value, ratio), multiply(ratio, sweep)
    store(values, count, spread(0j))
    store(values, count + WIDTH, spread(0j))


@subroutine
def copy_series(work: Workspace, out: int, source: int) -> None:
    for k in range(0, work.count + WIDTH, WIDTH):
        store(work.series[out], k, load(work.series[source], k))


@lean_kernel
def filter_series(out: Floats, series: Floats, count: int, taps: Complexes) -> None:
    """``out[k] = sum_j taps[j] series[k + len(taps) - 1 - j]`` for k < `count`, then zeros."""
    for k in range(0, count + WIDTH, WIDTH):
        value = spread(0j)
        for lag in range(len(taps) if k < count else 0):
            value = multiply_add(load(series, k + len(taps) - 1 - lag), taps[lag], value)
        store(out, k, truncate(value, count - k))


@lean_kernel
def moments(a: Floats, b: Floats, is_complex: bool, count: int, sums: np.ndarray) -> None:
    """Set ``sums[m]`` to the sum of ``t^m conj(a) b``. Unless `is_complex`, b is its first row.

    A pass takes three orders or six, so `sums` needs room up to the next multiple of three.
    """
    spacing = 1 / count
    for first in range(0, len(sums), 6):
        t, takes_six = ramp(spacing / 2 - 0.5, spacing), len(sums) > first + 3
        s0 = s1 = s2 = s3 = s4 = s5 = spread(0j)
        for k in range(0, count, WIDTH):
            if is_complex:
                term = multiply(load(a, k), times_parts(load(b, k), 1 - 1j))
            else:
                term = scale_add(load(a, k), load(b, k), 0j)
            square = times_parts(t, t)
            cube = times_parts(square, t)
            if first:
                term = scale_add(term, times_parts(cube, cube), 0j)
            s0, s1, s2 = add(s0, term), scale_add(term, t, s1), scale_add(term, square, s2)
            if takes_six:
                term = scale_add(term, cube, 0j)
                s3, s4, s5 = add(s3, term), scale_add(term, t, s4), scale_add(term, square, s5)
            t = add(t, WIDTH * spacing)
        sums[first], sums[first + 1], sums[first + 2] = total(s0), total(s1), total(s2)
        if takes_six:
            sums[first + 3], sums[first + 4], sums[first + 5] = total(s3), total(s4), total(s5)
    for m in range(len(sums)):
        sums[m] = sums[m].conjugate()


@lean_kernel
def geometric_moments(p0: complex, p1: complex, count: int, sums: np.ndarray) -> None:
    """Set ``sums[m]`` to the sum of ``t^m exp(p0 + p1 t)`` for m < 3, in log(count) steps.

    The sums over ``k < n`` of ``k^m q^k`` give those over ``k < 2n``, and those over ``k < n + 1``.
    They run from the larger end, so that no power of q overflows.
    """
    sign = 1.0 if p1.real <= 0 else -1.0
    q, end = cmath.exp(sign * p1 / count), sign * (0.5 / count - 0.5)
    s0 = s1 = s2 = 0j
    power, n, bit = 1 + 0j, 0.0, 1
    while 2 * bit <= count:
        bit *= 2
    while bit:
        s2 += power * (s2 + 2 * n * s1 + n * n * s0)
        s1 += power * (s1 + n * s0)
        s0 += power * s0
        power, n = power * power, 2 * n
        if count & bit:
            s0, s1, s2 = s0 + power, s1 + n * power, s2 + n * n * power
            power, n = power * q, n + 1
        bit //= 2
    first, step = cmath.exp(p0 + p1 * end), sign / count
    sums[0], sums[1] = first * s0, first * (end * s0 + step * s1)
    sums[2] = first * (end * end * s0 + 2 * end * step * s1 + step * step * s2)
