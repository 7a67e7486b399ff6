"""The link between a stage and whatever runs it: requests to stop, readiness and heartbeats."""

import gc
import json
import os
import signal
import socket
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

TICK = 0.25
"""The seconds between a stage's checks of its timers. Messages are handled without this delay."""

_STUCK_AFTER = 60.0
"""The seconds without a heartbeat after which the supervisor kills and restarts a stage.

This exceeds the 45 s for which the publish stage may wait for the archive's write lock.
"""
_HEARTBEAT_EVERY = 1.0
"""The minimum number of seconds between routine heartbeat reports to the supervisor."""


class Watchdog:
    """The signal handling of a process that has no supervisor.

    SIGINT or SIGTERM sets `stopping`, and a second such signal raises `KeyboardInterrupt`. SIGHUP
    is treated likewise, unless `on_hang_up` is given. In that case SIGHUP sets `is_hung_up` and
    calls `on_hang_up`.
    """

    supervised = False

    def __init__(
        self, *, hears_signals: bool = True, on_hang_up: Callable[[], None] | None = None
    ) -> None:
        self.stopping = self.is_hung_up = False
        self._addresses: dict[str, str] = {}
        self._sleeper, self._waker = socket.socketpair()  # Windows cannot poll a pipe.
        weakref.finalize(self, self._sleeper.close)
        weakref.finalize(self, self._waker.close)
        self.wake_up = self._sleeper.fileno()
        """A file descriptor that becomes readable when `stopping` is set, to wake a poll."""
        if hears_signals:
            signal.signal(signal.SIGINT, self._on_signal)
            signal.signal(signal.SIGTERM, self._on_signal)
        if hears_signals and hasattr(signal, "SIGHUP"):
            if on_hang_up:
                signal.signal(signal.SIGHUP, partial(self._on_hang_up, on_hang_up))
            elif signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # Not under nohup.
                signal.signal(signal.SIGHUP, self._on_signal)

    def stop(self) -> None:
        self.stopping = True
        self._waker.send(b"\0")

    def bound(self, **addresses: str) -> None:
        """Report the addresses on which the stage listens."""
        self._addresses = addresses

    def ready(self) -> None:
        """Report that the stage is ready, and tune the garbage collector for low latency."""
        gc.freeze()  # Otherwise a collection would scan all of numba's objects, and delay windows.
        gc.set_threshold(20_000)  # High enough that one batch does not trigger a collection.
        self._report_ready()

    def heartbeat(self, within: float = _STUCK_AFTER) -> None:
        """Tell the supervisor, if there is one, to expect the next heartbeat `within` seconds."""

    def _report_ready(self) -> None:
        announce_ready(self._addresses)

    def _on_hang_up(self, react: Callable[[], None], *_: object) -> None:
        self.is_hung_up = True
        react()

    def _on_signal(self, *_: object) -> None:
        if self.stopping:
            raise KeyboardInterrupt
        self.stop()


class SupervisedWatchdog(Watchdog):
    """The watchdog of a supervisor's child, which reports to it in JSON lines over a pipe.

    The supervisor holds the child's standard input open, and writes to it to ask the child to stop.
    If the supervisor dies for any reason, that input closes and the child exits.
    """

    supervised = True

    def __init__(self) -> None:
        self._reports = os.dup(1)
        super().__init__(on_hang_up=lambda: None)
        os.dup2(2, 1)
        self._promised = 0.0
        threading.Thread(target=self._follow_supervisor, daemon=True).start()

    def bound(self, **addresses: str) -> None:
        self.report(bound=addresses)

    def _report_ready(self) -> None:
        self.report(ready=True)

    def heartbeat(self, within: float = _STUCK_AFTER) -> None:
        due = time.monotonic() + within
        if not due <= self._promised <= due + _HEARTBEAT_EVERY:
            self._promised = due + _HEARTBEAT_EVERY
            self.report(heartbeat=within + _HEARTBEAT_EVERY)

    def report(self, **fields: Any) -> None:
        with suppress(BrokenPipeError):
            os.write(self._reports, json.dumps(fields).encode() + b"\n")

    def _on_signal(self, *_: object) -> None:
        """Report a signal to the supervisor, instead of stopping at once.

        The signal may have gone to every process, as under systemd, and the stages must stop in
        order.
        """
        self.report(signalled=True)

    def _follow_supervisor(self) -> None:
        while os.read(0, 4096):
            self.stop()
        os._exit(1)


def announce_ready(addresses: dict[str, str]) -> None:
    """Write the ``ready`` line, with the bound addresses, to standard error for waiting scripts."""
    words = ["ready", *(f"{name}={address}" for name, address in addresses.items())]
    os.write(2, " ".join(words).encode() + b"\n")
