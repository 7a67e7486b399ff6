"""Fill the kernel cache from a second process, because numba compiles on only one core."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from poletrack._numba._cache import writable_root
from poletrack._numba._jit import on_first_compilation


@contextmanager
def compiling_beside(function: Callable[[], None]) -> Iterator[None]:
    """Run `function` in a second process if the ``with`` block has to compile a kernel.

    The second process fills the cache in parallel, and the block waits for it on exit. It only
    saves time: any kernel that it fails to compile is compiled later, when the kernel is needed.
    """
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        if cores < 2 or not (root := writable_root()) or hasattr(sys, "frozen"):
            return
        code = f"from {function.__module__} import {function.__name__} as run; run()"
        places = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": str(root)}
        nothing, environment = subprocess.DEVNULL, os.environ | places
        with suppress(OSError):
            command = [sys.executable, "-P", "-c", code]
            helpers.append(
                subprocess.Popen(
                    command, stdin=nothing, stdout=nothing, stderr=nothing, env=environment
                )
            )

    try:
        with on_first_compilation(start):
            yield
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
