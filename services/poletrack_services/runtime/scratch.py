"""A temporary service that runs for one ``with`` block, for the demo and the benchmarks."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from poletrack.core.settings import load_config
from poletrack_services.runtime.supervisor import supervise
from poletrack_services.runtime.watchdog import Watchdog


@contextmanager
def scratch_service(**settings: Any) -> Iterator[dict[str, str]]:
    """Run the real stages on free loopback ports and a temporary archive. Yield the addresses."""
    watchdog = Watchdog(hears_signals=False)
    ready: Future[Any] = Future()
    with TemporaryDirectory() as folder, ThreadPoolExecutor(1) as thread:
        places = {"ingest": "tcp://127.0.0.1:*", "publish": "tcp://127.0.0.1:*"}
        places |= {"metrics": "127.0.0.1:*", "archive": str(Path(folder) / "archive.sqlite")}
        config = load_config(None, log_level="warning", **places | settings)
        service: Future[Any] = thread.submit(supervise, config, watchdog, ready.set_result)
        try:
            wait([ready, service], return_when=FIRST_COMPLETED)
            if ready.done():
                yield ready.result()
        finally:
            watchdog.stop()
            service.result()
