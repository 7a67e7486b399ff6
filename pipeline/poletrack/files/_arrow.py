"""pyarrow, which parses the cells of text tables and reads Parquet."""

import os

import numpy as np

# Its own allocator takes 1 GB of address space at once, which `ulimit -v` may not leave it.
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
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def floats(array: pa.Array) -> np.ndarray:
    """With NaN for null. Text that is no number raises `pa.ArrowInvalid`."""
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def seconds(times: pa.Array, origin: int) -> np.ndarray:
    """Since the second `origin`. Since 1970, too few digits would be left for a fast clock."""
    ticks = _TICKS[times.type.unit]
    return floats(pc.subtract(times.cast(pa.int64()), origin * ticks)) / ticks
