"""The two passes over the samples from which all fitting is built: adding waveforms, and moments.

A *wave* is a component's waveform without its amplitude. A *moment* is a sum over the window of a
power of the time t times the product of two series.
"""

import cmath

import numpy as np

from poletrack._numba import (
    MOST_NEPERS,
    WIDTH,
    Complexes,
    Floats,
    add,
    exponential,
    lean_kernel,
    load,
    multiply,
    multiply_add,
    power_sums,
    ramp,
    scale_add,
    spread,
    store,
    store_real,
    times_parts,
    total,
    truncate,
)
from poletrack.estimate.search._model import MODE, TREND, degree
from poletrack.estimate.search._policy import spend
from poletrack.estimate.search._records import ORDERS, Budget, Component, Equations, Out, Series

_RESTART = 128 * WIDTH
"""The number of samples after which the recurrence that generates a waveform restarts from exact
values. This keeps its rounding error below 1e-12."""


@lean_kernel
def add_component(
    out: Out[Series],
    equations: Out[Equations],
    budget: Out[Budget],
    source: Series,
    part: Component,
) -> float:
    """Set `out` to `source` plus the model component `part`, and return the energy of `out`."""
    spare = len(equations.waves) - 1
    fill_wave(equations, budget, spare, part, source.count)
    return add_wave(out, source, 1.0 * part.amplitude, equations.waves[spare])


@lean_kernel
def fill_wave(
    equations: Out[Equations], budget: Out[Budget], j: int, part: Component, count: int
) -> None:
    """Write the waveform of the component `part` to ``equations.waves[j]``.

    A mode's waveform is reused if its exponent is unchanged, as is common between trials.
    """
    wave, held = equations.waves[j], equations.held[j]
    is_held = (
        held.kind == part.kind == MODE and wave.count == count and degree(held) == degree(part)
    )
    for power in range(len(part.exponent)):
        is_held &= held.exponent[power] == part.exponent[power]
    if part.kind != MODE:
        copy_series(wave, equations.fixed_waves[part.kind - TREND], count)
    elif not is_held:
        put_wave(wave.planes, part, count)
    equations.held[j], wave.count = part, count
    spend(budget, 1 if degree(part) < 3 else 4)


@lean_kernel
def add_wave(out: Out[Series], source: Series, factor: complex, wave: Series) -> float:
    """Set ``out = source + factor * wave``, and return the energy of `out`.

    For a real series, only the real part of the product is added.
    """
    out.count, out.is_complex = count, is_complex = source.count, source.is_complex
    sums, terms, values = out.planes, source.planes, wave.planes
    energy = spread(0j)
    if not is_complex:  # The imaginary parts are zero throughout, and need not be touched.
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
def put_wave(values: Out[Floats], mode: Component, count: int) -> None:
    """Fill `values` with `count` samples of a mode's waveform, followed by a few zeros.

    If the exponent is linear or quadratic, most samples come from a multiplicative recurrence,
    which avoids evaluating the exponential function.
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
            # Two independent recurrences hide the latency of the multiplication.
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


@lean_kernel
def copy_series(out: Out[Series], source: Series, count: int) -> None:
    out.count, out.is_complex = count, source.is_complex
    for k in range(0, count + WIDTH, WIDTH):
        store(out.planes, k, load(source.planes, k))


@lean_kernel
def filter_series(
    out: Out[Floats], series: Floats, is_complex: bool, count: int, taps: Complexes
) -> None:
    """Apply the FIR filter `taps` to `series`, and write `count` samples and zero padding to `out`.

    out[k] = sum_j taps[j] series[k + len(taps) - 1 - j]
    """
    for k in range(0, count + WIDTH, WIDTH):
        value, last = spread(0j), k + len(taps) - 1
        for lag in range(len(taps) if k < count and is_complex else 0):
            value = multiply_add(load(series, last - lag), taps[lag], value)
        for lag in range(len(taps) if k < count and not is_complex else 0):
            value = scale_add(taps[lag].real, load(series, last - lag), value)
        store(out, k, truncate(value, count - k))


@lean_kernel
def moments(a: Floats, b: Floats, is_complex: bool, count: int, sums: Out[np.ndarray]) -> None:
    """Set ``sums[m]`` to the sum of ``t^m conj(a) b`` over the window.

    The rows of `a` and `b` hold the real and the imaginary parts. Unless `is_complex` is true, only
    the first row of `b` is used, as a real series.
    """
    for m in range(len(sums)):
        sums[m] = 0
    if is_complex:
        add_moments(sums, 1 + 0j, (a[0], a[1]), (b[0], b[1]), 1.0, count)
        add_moments(sums, 1j, (a[0], a[1]), (b[1], b[0]), -1.0, count)
    else:
        add_moments(sums, 1 + 0j, (a[0],), (b[0],), 1.0, count)
        add_moments(sums, -1j, (a[1],), (b[0],), 1.0, count)


@lean_kernel
def add_moments(
    sums: Out[np.ndarray],
    factor: complex,
    xs: tuple[Floats, ...],
    ys: tuple[Floats, ...],
    sign: float,
    count: int,
) -> None:
    """Add `factor` times the sum of ``t^m (xs[0] ys[0] + sign xs[1] ys[1])`` to each ``sums[m]``.

    The sum runs over `count` samples, whose time t goes from -1/2 to 1/2. The second product is
    omitted if the tuples hold one array each. High orders m take a second pass over the samples, so
    that each pass's accumulators fit in the registers.
    """
    if len(sums) <= 3:
        _add_scaled(sums, factor, power_sums(xs, ys, sign, count, 0, 3))
        return
    _add_scaled(sums, factor, power_sums(xs, ys, sign, count, 0, 5))
    if len(sums) > 5:
        _add_scaled(sums[5:], factor, power_sums(xs, ys, sign, count, 5, ORDERS))


@lean_kernel
def _add_scaled(sums: Out[np.ndarray], factor: complex, values: tuple[float, ...]) -> None:
    for m in range(min(len(sums), len(values))):
        sums[m] += complex(factor.real * values[m], factor.imag * values[m])


@lean_kernel
def geometric_moments(p0: complex, p1: complex, count: int, sums: Out[np.ndarray]) -> None:
    """Set ``sums[m]`` to the sum of ``t^m exp(p0 + p1 t)`` for m < 3, in O(log(count)) steps.

    The method is binary doubling: the sums of ``k^m q^k`` over ``k < n`` give those over ``k < 2n``
    and over ``k < n + 1``. Summation starts at the end of the window where the exponential is
    largest, so that no power of q overflows.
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
