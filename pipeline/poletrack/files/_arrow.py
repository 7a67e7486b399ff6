"""Imports pyarrow, which parses text tables and reads Parquet, and converts its arrays to numpy."""

import os

import numpy as np

# Use the system allocator. Arrow's default allocator reserves 1 GB of address space at once, which
# can exceed a limit set with `ulimit -v`.
_POOL = "ARROW_DEFAULT_MEMORY_POOL"
_was_chosen = _POOL in os.environ
os.environ.setdefault(_POOL, "system")
try:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv as csv

    pa.default_memory_pool()
finally:
    if not _was_chosen:
        del os.environ[_POOL]

__all__ = ["csv", "flags", "floats", "pa", "pc", "seconds"]

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def flags(array: pa.Array) -> np.ndarray:
    """Convert a boolean Arrow array to numpy, with False for null."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def floats(array: pa.Array) -> np.ndarray:
    """Convert an Arrow array to float64, with NaN for null.

    Text that is not a number raises `pa.ArrowInvalid`.
    """
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def seconds(times: pa.Array, origin: int) -> np.ndarray:
    """Convert Arrow times to seconds since `origin`, which is itself in whole seconds.

    The origin is subtracted in integers, because a float of seconds since 1970 is too coarse for
    high sample rates.
    """
    ticks = _TICKS[times.type.unit]
    return floats(pc.subtract(times.cast(pa.int64()), origin * ticks)) / ticks
