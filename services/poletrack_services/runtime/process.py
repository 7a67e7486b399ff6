"""Set-up of a service process: logging and resource limits."""

import logging
import math
import os
import signal
import time
from contextlib import suppress
from pathlib import Path

from poletrack import ServiceError

ALWAYS = {"is_alarm": True}
"""Pass this as ``extra`` to a logging call to exempt the line from the log's rate limit."""

_WANTED_OPEN_FILES = 1 << 16
"""The limit on open files that a process asks for. Each connected sender takes a descriptor."""
_QUIET_SECONDS = 10.0
"""The period, in seconds, over which the log's rate limit counts lines of one kind."""
_LINES_BEFORE_QUIET = 10
"""The maximum number of log lines of one kind in a period, so that no client can flood the log."""


def prepare(role: str, level: str) -> None:
    """Send the log to standard error, labelled with `role`, and raise the limit on open files."""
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
    """Return the number of cores that this process may use, given its affinity and CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # An unlimited quota is written as "max" or -1.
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
    """A rate limit on the log lines that share a format string. Lines with `ALWAYS` are exempt."""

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
