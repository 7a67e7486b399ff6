"""Ctrl-C and SIGTERM, which must both unwind a command so that its drafts are removed."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


@contextmanager
def as_keyboard_interrupt() -> Iterator[None]:
    """Have either signal leave the block as `KeyboardInterrupt`, wherever it strikes.

    Where compiled code has called back into Python, the exception may come out as another, or be
    dropped as unraisable. A dropped one is raised again a moment later.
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
