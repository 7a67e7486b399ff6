"""Periodograms for compiled kernels, by a SIMD implementation of the FFT, as numba has none."""

import math

from poletrack._numba import (
    WIDTH,
    Complexes,
    Floats,
    add,
    exponential,
    flip,
    get,
    lean_kernel,
    load,
    multiply,
    multiply_add,
    ramp,
    spread,
    store,
    subtract,
    times_parts,
)
from poletrack.estimate.search._policy import spend
from poletrack.estimate.search._records import Budget, Out, Series, Spectrum

_ROW_COST = 40
"""The cost of one SIMD row of the FFT, for the work budget. It equals the cost of a pass over this
many samples."""


@lean_kernel
def padded_size(count: int) -> int:
    """Return the FFT size for `count` samples: a power of two that is at least twice `count`."""
    size = 4 * WIDTH
    while size < 2 * count:
        size *= 2
    return size


@lean_kernel
def periodogram(
    out: Out[Spectrum], budget: Out[Budget], source: Series, start: int, span: int, weight: int
) -> int:
    """Put the periodogram of `span` samples from `start` in ``out.power[0]``; return its size.

    Each value is the energy that a steady tone of that frequency explains, times `weight`. The size
    is a power of two that is at least twice the span. Bin k is at ``(k + 1/2) / size`` cycles per
    sample. For a real series, only the bins up to just past the Nyquist frequency are filled.
    """
    spectrum, size, is_complex = out.power[:], padded_size(span), source.is_complex
    # With the offset of half a bin, bin k of a real series is the mirror image of bin size - 1 - k.
    # So it is enough to compute the first eight of every sixteen bins.
    period = WIDTH if is_complex else 2 * WIDTH
    transform = spectrum if is_complex else out.folded.planes[:]
    fft(source.planes, start, span, size, period, out.roots[:], transform)
    scale = (1 - 1j) * (weight / span)  # This factor adds the squared real and imaginary parts.
    for k in range(0, size // period * WIDTH, WIDTH):
        power = multiply(times_parts(load(transform, k), load(transform, k)), scale)
        if is_complex:
            store(spectrum, k, power)
        elif 4 * k < size:
            store(spectrum, 2 * k, power)
        else:
            store(spectrum, size - WIDTH - 2 * k, flip(power))
    if not is_complex:
        spectrum[0, size - 1], spectrum[0, size // 2] = spectrum[0, 0], spectrum[0, size // 2 - 1]
    spend(budget, _ROW_COST * size / period / budget.pass_cost)
    return size


@lean_kernel
def summit(power: Floats, k: int) -> tuple[float, float]:
    """Return the frequency, in cycles per sample, and the height of the periodogram peak at bin k.

    Both are interpolated by a parabola through the bin and its two neighbours.
    """
    before, top, after = power[k - 1], power[k], power[(k + 1) % len(power)]
    offset = (after - before) / (2 * (2 * top - before - after) + 1e-300)
    return (k + 0.5 + offset) / len(power), top + offset * (after - before) / 4


@lean_kernel
def highest_bin(power: Floats) -> tuple[float, float]:
    """Return the interpolated frequency and height of a periodogram's highest peak.

    The frequency is in cycles per sample, from -1/2 to 1/2.
    """
    best = 0
    for k in range(len(power)):
        if power[k] > power[best]:
            best = k
    cycles, height = summit(power, best)
    return cycles - math.floor(cycles + 0.5), height


@lean_kernel
def fft(
    series: Floats,
    start: int,
    count: int,
    size: int,
    period: int,
    roots: Complexes,
    out: Out[Floats],
) -> None:
    """Write the DFT of `count` samples from `start` to `out`, at frequencies offset by half a bin.

    The samples are padded with zeros to `size`, which must be at least twice `count`. With
    ``size = period * rows``, SIMD lane j of row q gets bin ``period * q + j``. That is bin q of a
    DFT over r of

        sum_s x[r + rows * s] exp(-2 pi i (j + 1/2) (r + rows * s) / size)

    So each lane computes its own radix-4 FFT (Cooley and Tukey, 1965), and all lanes share the same
    butterflies. `roots` holds the first half of the roots of unity, of an order of at least `rows`.
    """
    rows = size // period
    down = exponential(ramp(-1j * math.pi / size, -2j * math.pi / size))
    across = exponential(ramp(-1j * math.pi / period, -2j * math.pi / period))
    across_twice = multiply(across, across)
    twiddle, place = spread(1 + 0j), 0
    for r in range(rows):
        even = odd = spread(0j)
        for s in range(period // 2 - 2, -1, -2):
            k = r + rows * s
            even = multiply_add(even, across_twice, get(series, start + k) if k < count else 0j)
            k += rows
            odd = multiply_add(odd, across_twice, get(series, start + k) if k < count else 0j)
        store(out, WIDTH * place, multiply(multiply_add(odd, across, even), twiddle))
        twiddle = multiply(twiddle, down)
        bit = rows // 2  # Increment `place` in bit-reversed order.
        while place & bit:
            place, bit = place ^ bit, bit // 2
        place |= bit

    done = 1
    if rows & 0xAAAA:  # An odd power of two needs one stage of radix 2.
        for k in range(0, rows * WIDTH, 2 * WIDTH):
            a, b = load(out, k), load(out, k + WIDTH)
            store(out, k, add(a, b))
            store(out, k + WIDTH, subtract(a, b))
        done = 2
    while done < rows:
        stride, apart = len(roots) // (2 * done), done * WIDTH
        for first in range(0, rows * WIDTH, 4 * apart):
            for r in range(done):
                k, once, twice = first + r * WIDTH, roots[r * stride], roots[2 * r * stride]
                a, b = load(out, k), multiply(load(out, k + apart), twice)
                c = multiply(load(out, k + 2 * apart), once)
                d = multiply(load(out, k + 3 * apart), once * twice)
                store(out, k, add(add(a, b), add(c, d)))
                store(out, k + 2 * apart, subtract(add(a, b), add(c, d)))
                store(out, k + apart, multiply_add(subtract(c, d), -1j, subtract(a, b)))
                store(out, k + 3 * apart, multiply_add(subtract(c, d), 1j, subtract(a, b)))
        done *= 4
