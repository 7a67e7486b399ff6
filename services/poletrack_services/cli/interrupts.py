"""Turn Ctrl-C and SIGTERM into an exception, so that a command removes its unfinished files."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05
"""The delay before a signal is sent again, after Python has discarded its exception."""


@contextmanager
def as_keyboard_interrupt() -> Iterator[None]:
    """Make SIGINT or SIGTERM raise `KeyboardInterrupt` from the block, whatever code is running.

    If the signal arrives while compiled code has called back into Python, two things can go wrong.
    The exception may come out as another type, and is then converted back. Or Python may discard it
    as unraisable, and the signal is then sent again a moment later.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[int] = []

    def interrupt(number: int, _: object) -> None:
        heard.append(number)
        raise KeyboardInterrupt

    def raise_again(unraisable: Any) -> None:
        if not heard:
            usual_hook(unraisable)
        elif unraisable.exc_type is KeyboardInterrupt:
            retry = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), heard[-1]))
            retry.daemon = True
            retry.start()

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, interrupt) for number in numbers}
    usual_hook, sys.unraisablehook = sys.unraisablehook, raise_again
    try:
        yield
    except Exception:
        if heard:
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
