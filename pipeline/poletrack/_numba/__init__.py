"""Compilation and caching of kernels, and SIMD operations for use inside them.

A *kernel* is a function that numba compiles. No other package uses numba's internals.
"""

from poletrack._numba._helper import compiling_beside
from poletrack._numba._jit import kernel, lean_kernel, on_first_compilation
from poletrack._numba._lanes import (
    MOST_NEPERS,
    Complexes,
    Floats,
    Indices,
    add,
    add_inverses,
    exponential,
    flip,
    get,
    half_swing,
    inverse,
    load,
    multiply,
    multiply_add,
    padded,
    planes,
    put,
    ramp,
    scale_add,
    spread,
    squared_modulus,
    store,
    store_real,
    subtract,
    times_parts,
    total,
    truncate,
)
from poletrack._numba._simd import WIDTH, dots, power_sums
