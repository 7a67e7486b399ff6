"""A second process that fills the cache, since numba compiles on one core."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from poletrack._numba._cache import writable_root
from poletrack._numba._jit import on_first_compilation


@contextmanager
def compiling_beside(function: Callable[[], None]) -> Iterator[None]:
    """If the block has to compile, have another process call `function` meanwhile.

    That one only saves time: whatever it fails to compile is compiled when it is needed.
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
