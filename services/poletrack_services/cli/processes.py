"""The worker pool of ``poletrack analyze``.

The workers are processes if whole streams can be shared out among them. Otherwise they are threads
or Dask workers.
"""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from poletrack import ServiceError
from poletrack_services.cli.console import compile_kernels

if TYPE_CHECKING:
    from poletrack.core.settings import Config
    from poletrack.offline import Plans, Pool


def open_pool(
    config: "Config", plans: "Plans", *, together: bool
) -> AbstractContextManager["Pool"]:
    """Open a pool of forked processes if that suits the work, or else of threads or Dask workers.

    Processes are used on Linux only. Only forked processes start quickly enough to be faster than
    threads, and forking is safe only on Linux.
    """
    from poletrack import offline

    workers = config.workers or 1
    may_fork = workers > 1 and not config.scheduler and sys.platform == "linux"
    if may_fork and offline.suits_shares(plans, workers, together=together):
        compile_kernels(config.in_use)
        return _processes(min(workers, sum(map(len, plans.values()))))
    return offline.open_pool(config.workers, config.scheduler)


@contextmanager
def _processes(workers: int) -> Iterator["Pool"]:
    import multiprocessing
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    from poletrack.offline import Pool

    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _begin_worker)
    try:
        # Forking is safe here: the only other threads are the libraries' idle thread pools.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            executor.submit(int)  # This forks all the workers before any output file is open.
        yield Pool(executor, lambda: workers, has_processes=True)
    except BrokenProcessPool:
        raise ServiceError(
            "a worker was killed, perhaps for lack of memory: try fewer `workers`"
        ) from None
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


def _begin_worker() -> None:
    """Set up a worker process to ignore Ctrl-C, and to exit whenever its parent process ends."""
    import multiprocessing

    from threadpoolctl import threadpool_limits

    def follow_command() -> None:
        if command := multiprocessing.parent_process():
            command.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threadpool_limits(1)
    threading.Thread(target=follow_command, daemon=True).start()
