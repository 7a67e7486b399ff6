"""Pools that run tasks in the calling thread, in several threads, or on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from poletrack.core import ServiceError, SettingsError

_Label = TypeVar("_Label")
_Argument = TypeVar("_Argument")
_Answer = TypeVar("_Answer")

_PATIENCE = 10  # Seconds to wait for a scheduler, and then for its first worker.


@dataclass(frozen=True)
class Pool:
    """A `concurrent.futures` executor, with the number and the kind of its workers."""

    executor: Executor
    workers: Callable[[], int]
    """A function that returns the current number of workers. 0 means that the caller does the
    work."""
    has_processes: bool = False
    """Whether the workers are separate processes. They then run Python code in parallel, so it pays
    to give them whole streams."""

    def in_order(
        self,
        function: Callable[[_Argument], _Answer],
        tasks: Iterable[tuple[_Label, _Argument]],
        each: int,
    ) -> Generator[tuple[_Label, _Answer], None, None]:
        """Apply `function` to each task's argument, and yield (label, result) in the tasks' order.

        At most `each` tasks per worker are in flight at a time.
        """
        flying: deque[tuple[_Label, Future[_Answer]]] = deque()
        try:
            for label, argument in tasks:
                flying.append((label, self.executor.submit(function, argument)))
                most = max(each * self.workers(), 1)
                while len(flying) >= most:
                    yield flying[0][0], flying.popleft()[1].result()
            while flying:
                yield flying[0][0], flying.popleft()[1].result()
        finally:
            for _, future in flying:
                future.cancel()


def open_pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    """Open a pool: the Dask cluster at `scheduler`, or `workers` threads, or the calling thread."""
    if scheduler:
        return _cluster(scheduler)
    if workers and workers > 1:
        return _threads(workers)
    return nullcontext(HERE)


class _Here(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


HERE = Pool(_Here(), lambda: 0)


@contextmanager
def _threads(workers: int) -> Iterator[Pool]:
    """Open a pool of threads. The kernels release the GIL, so windows are fitted in parallel."""
    executor = ThreadPoolExecutor(workers, "poletrack")
    try:
        yield Pool(executor, lambda: workers)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import get_address_host_port
    except ImportError:
        raise SettingsError("`scheduler` needs Dask: pip install 'poletrack[dask]'") from None

    for name in ("distributed", "distributed.client"):  # They log errors that they also raise.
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
        _check_releases(client, address)
        try:
            yield Pool(client.get_executor(pure=False), _Threads(client), has_processes=True)
        except KilledWorker:
            raise ServiceError(
                "one task killed several Dask workers: check their memory, and that they have "
                "this release of poletrack"
            ) from None
        except CancelledError:
            raise ServiceError(f"lost the connection to the Dask scheduler at {address}") from None


def _check_releases(client: Any, address: str) -> None:
    """Raise `ServiceError` unless the scheduler and all workers have this release of poletrack.

    The scheduler needs it too, in order to unpickle tasks.
    """

    def release() -> str:  # A local function is pickled by value, so it needs no poletrack.
        from importlib import metadata, util

        if util.find_spec("poletrack") is None:
            return "no poletrack"
        names = (f"poletrack {one.version}" for one in metadata.distributions(name="poletrack"))
        return next(names, "an unreleased poletrack")

    found = {"scheduler": client.run_on_scheduler(release)}
    found |= {f"worker {name}": one for name, one in client.run(release).items()}
    ours = release()
    for who, theirs in found.items():
        if theirs != ours:
            raise ServiceError(
                f"the Dask {who} at {address} has {theirs}, and this is {ours}: "
                "install the same version here, on the scheduler and on every worker"
            )


class _Threads:
    """A callable that counts a cluster's threads, and recounts periodically as workers change."""

    def __init__(self, client: Any) -> None:
        self._client, self._calls, self._count = client, 0, 1

    def __call__(self) -> int:
        if self._calls % 64 == 0:
            self._count = max(sum(self._client.nthreads().values()), 1)
        self._calls += 1
        return self._count
