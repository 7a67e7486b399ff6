"""The ``@kernel`` of this package, which rounds exactly as its source is written."""

from collections.abc import Callable
from typing import TypeVar

from poletrack import _jit

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile `function` without fast math.

    numba optimises a callee again inside each caller. If it may reorder arithmetic, the copies
    round differently, and which one runs depends on whether they came from the cache.
    """
    compiled = _jit.kernel(function)
    compiled.targetoptions["fastmath"] = False  # type: ignore[attr-defined]
    return compiled
