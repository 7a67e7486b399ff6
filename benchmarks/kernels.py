"""Whether the solver's hot loops are vectorised, and their share of the core's peak."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache

from benchmarks._report import Report, complex_noise, cpu_seconds
from poletrack._numba import WIDTH, load, multiply_add, store
from poletrack.pade import _jacobi, _polynomials, _vandermonde
from poletrack.pade._short import _roots

N = 512
# Fused multiply-adds of doubles, on x86-64 and on ARM.
PACKED = re.compile(r"vfn?m(?:add|sub)\d+pd|fml[as](?:\.2d|\s+v\d+\.2d)")
SCALAR = re.compile(r"vfn?m(?:add|sub)\d+sd|v?(?:mul|add|sub|div)sd|f(?:madd|mul|add|sub)\s+d")


@numba.njit
def peak_loop(values: np.ndarray, steps: int) -> None:
    """Nothing but fused multiply-adds in registers, in enough chains to hide their latency."""
    a, b, c = load(values, 0), load(values, WIDTH), load(values, 2 * WIDTH)
    factor = values[-1]
    for _ in range(steps):
        a = multiply_add(a, factor, factor)
        b = multiply_add(b, factor, factor)
        c = multiply_add(c, factor, factor)
    store(values, 0, multiply_add(a, b, c))


def hottest_loop(kernel: Any, arguments: tuple[Any, ...]) -> tuple[int, int]:
    """Count the packed FMAs and scalar operations in the innermost loop with the most FMAs."""
    fresh = type(kernel)(kernel.py_func, allocates=kernel.targetoptions["_nrt"])
    fresh._cache = NullCache()  # Cached code cannot be inspected.
    fresh(*arguments)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    counts = [(0, 0)]
    for label in re.finditer(r"^(\.?LBB\w+):", assembly, re.MULTILINE):
        jump = re.compile(rf"\s{re.escape(label[1])}$", re.MULTILINE).search(assembly, label.end())
        body = assembly[label.end() : jump.start()] if jump else ""
        if not re.search(r"^\.?LBB\w+:", body, re.MULTILINE):
            counts.append((len(PACKED.findall(body)), len(SCALAR.findall(body))))
    return max(counts)


def gigaflops(call: Callable[[], object], flops: float) -> float:
    call()
    return flops / cpu_seconds(call) / 1e9


def run(report: Report) -> None:
    samples = complex_noise(2 * N)
    c, d = _jacobi.jacobi_matrix(samples)
    q = _jacobi.characteristic_polynomial(c, d)
    ring = np.exp(2j * np.pi * np.arange(N) / N)
    others = np.tile(ring, N // WIDTH)
    loops: dict[str, tuple[Any, tuple[Any, ...], float]] = {
        "J_n": (_jacobi.jacobi_matrix, (samples,), 16 * N**2),
        "Q_n": (_jacobi.characteristic_polynomial, (c, d), 8 * N**2),
        # Horner's rule overwrites its points, and zeros stay finite however often it does.
        "Q_n and Q_n' at the roots": (_polynomials.horner, (0 * q, ring.copy(), 0 * q), 16 * N**2),
        "repulsion": (_roots.sum_inverse_distances, (ring, others, 0 * q), 12 * N**2),
        "convolution": (_polynomials.convolve, (q, samples, N), 4 * N**2),
        "reconstruction": (_vandermonde.reconstruct, (ring, ring, 2 * N), 16 * N**2),
    }
    steps = 100_000
    values = np.full(3 * WIDTH + 1, 0.3 + 0.4j)
    peak = gigaflops(partial(peak_loop, values, steps), steps * 3 * WIDTH * 8)
    rows, vectorised = [], 0
    for name, (kernel, arguments, flops) in loops.items():
        packed, scalar = hottest_loop(kernel, arguments)
        rate = gigaflops(partial(kernel, *arguments), flops)
        vectorised += packed > scalar
        rows.append((name, packed, scalar, rate, f"{rate / peak:.0%}"))
    share = f"share of the peak, {peak:.1f}"
    report.table((f"loop, n = {N}", "packed FMAs", "scalar operations", "GFLOP/s", share), rows)
    report.at_least("vectorised loops", vectorised, len(loops))
