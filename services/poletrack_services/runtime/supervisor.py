"""The supervisor: it runs the stages as child processes, restarts them and stops them in order."""

import json
import logging
import math
import os
import selectors
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from poletrack import InputError, PoletrackError, ServiceError
from poletrack.core.settings import Config
from poletrack_services.runtime.process import check_system, usable_cores
from poletrack_services.runtime.watchdog import TICK, Watchdog

log = logging.getLogger(__name__)

_STOP_ORDER = {"sources": 15.0, "ingest": 25.0, "solve": 2.0, "publish": 5.0}
"""The stages in the order in which they are stopped, each with the seconds it has to finish.

Upstream stages stop first, so that their last results are archived. Ingest has the longest, because
it spends up to 20 s on the samples that have already arrived.
"""

_ADDRESSES = ("ingest", "publish", "metrics")

_STARTING_SECONDS = 120.0
"""The seconds that a new child has to send its first heartbeat before it is killed."""
_SETTLED_AFTER = 10.0
"""The seconds that a child must have run for its exit not to count as an early death."""
_QUICK_RESTARTS = 10
"""The number of early deaths in a row after which restarts are delayed, by 0.5 s more each time."""
_LONGEST_PAUSE = 10.0
"""The maximum delay before a restart, in seconds."""


def supervise(
    config: Config,
    watchdog: Watchdog,
    on_ready: Callable[[dict[str, str]], None],
    load: Callable[[], Config] | None = None,
) -> None:
    """Run the service until `watchdog` asks it to stop.

    `on_ready` is called with the addresses that were actually bound, once all stages are ready and
    again if a reload changes them. After a SIGHUP, `load` is called for the new config.
    """
    check_system()
    for setting in _ADDRESSES:
        config.check_exposure(setting)
    supervisor = _Supervisor(config, watchdog)
    try:
        if supervisor.start():
            on_ready(supervisor.addresses)
        while not watchdog.stopping:
            supervisor.watch(until=lambda: watchdog.stopping or watchdog.is_hung_up)
            watchdog.is_hung_up = False
            if load and not watchdog.stopping:
                from poletrack_services.runtime.reloading import reload  # A slow import.

                addresses = dict(supervisor.addresses)
                config = reload(config, load, supervisor.restart)
                if supervisor.addresses != addresses:
                    on_ready(supervisor.addresses)
        supervisor.stop()
    finally:
        supervisor.kill()


@dataclass(eq=False)
class _Child:
    """One supervised stage or solver, and its current process, which a restart replaces."""

    role: str
    process: subprocess.Popen[bytes] | None = None
    is_ready: bool = False
    is_wanted: bool = True
    started: float = 0.0
    deadline: float = math.inf
    """The monotonic time at which to kill a silent process, or to start one if there is none."""
    early_deaths: int = 0
    unread: bytes = field(default=b"", repr=False)

    def tell(self, line: str) -> None:
        """Write a line to the child process's standard input.

        The first line is the child's config. Any later line asks it to stop.
        """
        assert self.process is not None
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):
            self.process.stdin.write(f"{line}\n".encode())
            self.process.stdin.flush()


class _Supervisor:
    """The owner of the child processes.

    A child that crashes or hangs is restarted. A child that reports an error stops the service.
    """

    def __init__(self, config: Config, watchdog: Watchdog) -> None:
        self.addresses: dict[str, str] = {}
        self._config = config
        self._bound: dict[tuple[str, str], str] = {}  # Keyed by (setting, requested address).
        self._watchdog = watchdog
        self._children: list[_Child] = []
        self._selector = selectors.DefaultSelector()
        self._selector.register(watchdog.wake_up, selectors.EVENT_READ)
        self._is_starting = True

    def start(self) -> bool:
        """Start the stages that are not running, and wait until all are ready.

        Return False if a request to stop came first.
        """

        def reach(condition: Callable[[], object]) -> bool:
            self.watch(until=lambda: self._watchdog.stopping or bool(condition()))
            return not self._watchdog.stopping

        self._is_starting, running = True, {child.role for child in self._children}
        if "ingest" not in running:
            self.addresses["ingest"] = ""
            self._add("ingest")
        if not reach(lambda: self.addresses["ingest"]):
            return False
        if "publish" not in running:
            self._add("publish")
        # Ingest compiles the kernels, so that the solvers find them in the cache.
        if not reach(lambda: any(x.is_ready for x in self._children if x.role == "ingest")):
            return False
        workers = (
            max(usable_cores() - 1, 1) if self._config.workers is None else self._config.workers
        )
        for _ in range(workers * ("solve" not in running)):
            self._add("solve")
        has_sources = self._config.sources or any(self._config.spools.glob("*.sqlite"))
        if has_sources and "sources" not in running:
            self._add("sources")
        is_up = reach(lambda: all(child.is_ready for child in self._children))
        self._is_starting = False
        return is_up

    def restart(self, config: Config, roles: set[str]) -> None:
        self.stop(roles)
        self._config = config
        self.start()

    def watch(self, until: Callable[[], bool]) -> None:
        """Read the children's reports, and kill or restart children, until `until` returns true."""
        while not until():
            # Take the time first: after a suspension (Ctrl-Z), heartbeats are still unread.
            listened_since = time.monotonic()
            for key, _ in self._selector.select(TICK):
                if key.data is None:
                    self._selector.unregister(key.fd)
                else:
                    self._listen(key.data, key.fd)
            for child in self._children:
                if child.process is None:
                    if time.monotonic() >= child.deadline:
                        self._spawn(child)
                elif listened_since >= child.deadline:
                    log.error("%s (pid %d) is stuck: killing it", child.role, child.process.pid)
                    child.process.kill()
                    child.deadline = math.inf

    def stop(self, roles: Collection[str] = tuple(_STOP_ORDER)) -> None:
        """Stop the stages in `roles`, upstream first, so that results in flight are archived."""
        self._is_starting = False
        for role, seconds in _STOP_ORDER.items():
            if role in roles:
                self._stop_role([child for child in self._children if child.role == role], seconds)
        self._children = [child for child in self._children if child.role not in roles]

    def kill(self) -> None:
        for child in self._children:
            if child.process is not None:
                child.process.kill()
                self._reap(child)
        self._selector.close()

    def _stop_role(self, children: list[_Child], seconds: float) -> None:
        for child in children:
            child.is_wanted, child.deadline = False, math.inf
            if child.process is None:
                continue
            if child.is_ready:
                child.tell("stop")
                child.deadline = time.monotonic() + seconds
            else:
                child.process.kill()
        self.watch(until=lambda: all(child.process is None for child in children))

    def _add(self, role: str) -> _Child:
        self._children.append(child := _Child(role))
        self._spawn(child)
        return child

    def _spawn(self, child: _Child) -> None:
        # A separate session shields the child from Ctrl-C, so the supervisor can stop it in order.
        child.process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.child", child.role],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert process.stdout is not None
        child.is_ready, child.unread = False, b""
        child.started = time.monotonic()
        child.deadline = child.started + _STARTING_SECONDS
        self._selector.register(process.stdout, selectors.EVENT_READ, child)
        asked = ((key, getattr(self._config, key)) for key in _ADDRESSES)
        real = {pair[0]: self._bound[pair] for pair in asked if pair in self._bound}
        child.tell(self._config.model_copy(update=real).model_dump_json(exclude_unset=True))

    def _listen(self, child: _Child, descriptor: int) -> None:
        if not (data := os.read(descriptor, 1 << 16)):
            self._on_exit(child)
            return
        *lines, child.unread = (child.unread + data).split(b"\n")
        for line in lines:
            self._hear(child, json.loads(line))

    def _hear(self, child: _Child, report: dict[str, Any]) -> None:
        if "error" in report and (child.is_wanted or self._watchdog.stopping):
            kind: type[PoletrackError] = InputError if report["is_input"] else ServiceError
            raise kind(report["error"])
        if "heartbeat" in report and child.is_wanted:
            child.deadline = time.monotonic() + report["heartbeat"]
        if "signalled" in report and not self._watchdog.stopping:
            child.tell("stop")
        if "ready" in report:
            child.is_ready = True
        if "bound" in report:
            # A restarted stage must reuse the bound address, even if the config has a wildcard.
            self.addresses |= report["bound"]
            for key in report["bound"].keys() & set(_ADDRESSES):
                self._bound[key, getattr(self._config, key)] = report["bound"][key]

    def _on_exit(self, child: _Child) -> None:
        pid, status = self._reap(child)
        child.deadline = math.inf
        if not child.is_wanted:
            return
        fate = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        if self._is_starting and not child.is_ready:
            raise ServiceError(f"the {child.role} stage {fate} while starting")
        is_early = time.monotonic() - child.started < _SETTLED_AFTER
        child.early_deaths = child.early_deaths + 1 if is_early else 0
        pause = min(max(child.early_deaths - _QUICK_RESTARTS, 0) * 0.5, _LONGEST_PAUSE)
        child.deadline = time.monotonic() + pause
        log.warning("%s (pid %d) %s: restarting it", child.role, pid, fate)

    def _reap(self, child: _Child) -> tuple[int, int]:
        process, child.process = child.process, None
        assert process is not None
        assert process.stdout is not None
        self._selector.unregister(process.stdout)
        with suppress(BrokenPipeError), process:
            process.wait()
        return process.pid, process.returncode
