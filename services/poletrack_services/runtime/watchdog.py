"""What ties a stage to whoever runs it: the request to stop, and signs of life."""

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
"""Seconds between a stage's looks at its timers. No message ever waits for a tick."""

_STUCK_AFTER = 60.0
_HEARTBEAT_EVERY = 1.0


class Watchdog:
    """The watchdog of a stage that runs alone. A signal to end sets `stopping`.

    SIGHUP is one, unless there is `on_hang_up` to call. Then it sets `is_hung_up`.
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
        """A descriptor that becomes readable with `stopping`, to wake a sleeping loop."""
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
        """Report that the stage works."""
        gc.freeze()  # A collection that walked all that numba has loaded would stall a window.
        gc.set_threshold(20_000)  # The objects of one batch come and go without a collection.
        self._report_ready()

    def heartbeat(self, within: float = _STUCK_AFTER) -> None:
        """Promise another heartbeat `within` so many seconds."""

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
    """The watchdog of a supervisor's child, which writes one JSON report a line to a pipe.

    The supervisor holds the child's standard input open, and writes to it to ask for a stop.
    However the supervisor dies, that input ends, and the child follows.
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
        """The whole service may have got it, as from systemd, so the supervisor decides."""
        self.report(signalled=True)

    def _follow_supervisor(self) -> None:
        while os.read(0, 4096):
            self.stop()
        os._exit(1)


def announce_ready(addresses: dict[str, str]) -> None:
    """Write the line for which scripts wait."""
    words = ["ready", *(f"{name}={address}" for name, address in addresses.items())]
    os.write(2, " ".join(words).encode() + b"\n")
