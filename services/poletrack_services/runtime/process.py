"""Setting up a process of the service: its log and its limits."""

import logging
import math
import os
import signal
import time
from contextlib import suppress
from pathlib import Path

from poletrack import ServiceError

ALWAYS = {"is_alarm": True}
"""As the ``extra`` of a line of the log, it keeps that from being left out."""

_WANTED_OPEN_FILES = 1 << 16
_QUIET_SECONDS = 10.0
_LINES_BEFORE_QUIET = 10


def prepare(role: str, level: str) -> None:
    """Log to standard error under the name `role`, and make room for many connections."""
    handler = logging.StreamHandler()
    layout = f"%(asctime)s {role} %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    handler.addFilter(_Throttle())
    logger = logging.getLogger("poletrack_services")
    logger.handlers = [handler]
    logger.setLevel(level.upper())
    allow_many_sockets()


def check_system() -> None:
    if not hasattr(signal, "SIGHUP"):
        raise ServiceError(
            "the service needs Linux or macOS: run it in WSL or Docker. Senders, subscribers and "
            "workers can connect to it from here"
        )


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Those that we may run on, or fewer if a container's quota says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # No quota is written as "max", or as -1.
            words = " ".join((cgroup / name).read_text() for name in files).split()
            quota, period = map(int, words)
            if quota > 0:
                return min(math.ceil(quota / period), cores or 1)
    return cores or 1


def allow_many_sockets() -> None:
    try:
        import resource
    except ImportError:  # Windows has no such limit.
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class _Throttle(logging.Filter):
    """Pass only a few lines of each kind at a time, so that no client can flood the log."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[str, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if hasattr(record, "is_alarm"):
            return True
        now = time.monotonic()
        since, count = self._seen.get(record.msg, (now, 0))
        if now - since > _QUIET_SECONDS:
            since, count = now, 0
        self._seen[record.msg] = since, count + 1
        if count + 1 == _LINES_BEFORE_QUIET:
            record.msg += " (more lines like this are left out for a while)"
        return count < _LINES_BEFORE_QUIET
