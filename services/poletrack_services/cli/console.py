"""What the commands tell people. It all goes to standard error, and data never does."""

import re
import sys
from collections.abc import Container, Iterator
from contextlib import contextmanager

from poletrack.core import printable

_COMMANDS = {"track": "`poletrack analyze`", "find_modes": "`poletrack modes`"}
_SETTING = r"([a-z]+(?:_[a-z]+)*)(?:=(\([^)`]*\)|'[^'`]*'|[^,`]*))?"


def say(message: str) -> None:
    """Write one line. Control characters, which may come from a file, are shown and not obeyed."""
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


def note(message: str) -> None:
    say(f"note: {as_flags(message)}")


def as_flags(message: str) -> str:
    """Turn the settings that a message of the library names, in backticks, into flags.

    `span=(0, 5), iq=False` becomes --span 0 5 --no-iq.
    """

    def flags(quoted: re.Match[str]) -> str:
        return _COMMANDS.get(quoted[1]) or " ".join(
            _flag(*s) for s in re.findall(_SETTING, quoted[1])
        )

    return re.sub(rf"`({_SETTING}(?:, {_SETTING})*)`", flags, message)


def _flag(name: str, value: str) -> str:
    name = name.replace("_", "-")
    if value in ("", "True", "False"):
        return f"--no-{name}" if value == "False" else f"--{name}"
    words = value.strip("()").replace(",", "") if value[0] == "(" else value.strip("'")
    return f"--{name} {words}"


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Explain the wait if code inside the block has to compile a kernel."""
    from poletrack.stream import on_first_compilation

    with on_first_compilation(lambda: say("compiling the solver for this machine (only once)")):
        yield


def compile_kernels(settings: Container[str] = (), cutting: bool = True) -> None:
    """Have every kernel in the cache, so that workers started afterwards need not compile."""
    from poletrack import stream

    with announcing_compilation():
        stream.compile_kernels(settings, cutting)
