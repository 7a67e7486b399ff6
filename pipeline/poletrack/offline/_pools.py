"""Where windows are solved. Each place is a `concurrent.futures` executor."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from poletrack._errors import ServiceError, SettingsError

_TASKS_A_WORKER = 4  # Enough that a worker has more to do while its results are linked.
_PATIENCE = 10  # Seconds to wait for a scheduler, and then for its first worker.


@dataclass(frozen=True)
class Pool:
    executor: Executor
    depth: Callable[[], int]
    """How many tasks to keep in flight now."""


def open_pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    """Solve on a Dask cluster if there is a `scheduler`, else in `workers` threads, else here."""
    if scheduler:
        return _cluster(scheduler)
    if workers and workers > 1:
        return _threads(workers)
    return nullcontext(Pool(_Here(), lambda: 1))


class _Here(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


@contextmanager
def _threads(workers: int) -> Iterator[Pool]:
    """The kernels release the interpreter's lock, so threads use as many cores as processes."""
    executor = ThreadPoolExecutor(workers, "poletrack")
    try:
        yield Pool(executor, lambda: _TASKS_A_WORKER * workers)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import get_address_host_port
    except ImportError:
        raise SettingsError("`scheduler` needs Dask: pip install 'poletrack[dask]'") from None

    for name in ("distributed", "distributed.client"):  # They log what they also raise.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        get_address_host_port(address)
    except ValueError:
        raise SettingsError(f"`scheduler={address!r}` is not valid: give tcp://HOST:PORT") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except OSError:
        raise ServiceError(f"no Dask scheduler answers at {address}: start one there") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise ServiceError(
                f"the Dask scheduler at {address} has no workers: add some"
            ) from None
        try:
            threads = _Threads(client)
            yield Pool(client.get_executor(pure=False), lambda: _TASKS_A_WORKER * threads())
        except KilledWorker:
            raise ServiceError(
                "one task killed several Dask workers: check their memory, and that they have "
                "this release of poletrack"
            ) from None
        except CancelledError:
            raise ServiceError(f"the Dask scheduler at {address} went away") from None


class _Threads:
    """A cluster's threads, counted again now and then because workers come and go."""

    def __init__(self, client: Any) -> None:
        self._client, self._calls, self._count = client, 0, 1

    def __call__(self) -> int:
        if self._calls % 64 == 0:
            self._count = max(sum(self._client.nthreads().values()), 1)
        self._calls += 1
        return self._count
