"""What the commands tell people. It all goes to standard error, and data never does."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


def say(message: str) -> None:
    """Write one line. Control characters, which may come from a file, are shown and not obeyed."""
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


def printable(text: str) -> str:
    """Return `text` with its control characters written as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Explain the wait if code inside the block has to compile a kernel."""
    from poletrack._jit import on_first_compilation

    with on_first_compilation(lambda: say("compiling the solver for this machine (only once)")):
        yield


def compile_kernels() -> None:
    """Have every kernel in the cache, so that workers started afterwards need not compile."""
    from poletrack import stream

    with announcing_compilation():
        stream.compile_kernels()
