"""Notes, errors and other messages for the user. They go to standard error; data never does."""

import re
import sys
from collections.abc import Container, Iterator
from contextlib import contextmanager

from poletrack.core import printable

_COMMANDS = {"track": "`poletrack analyze`", "find_modes": "`poletrack modes`"}
_SETTING = r"([a-z]+(?:_[a-z]+)*)(?:=(\([^)`]*\)|'[^'`]*'|[^,`]*))?"


def say(message: str) -> None:
    """Write one line to standard error, with control characters made visible and harmless.

    A message may quote text from a file, and such text must not control the terminal.
    """
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


def note(message: str) -> None:
    say(f"note: {as_flags(message)}")


def as_flags(message: str) -> str:
    """Rewrite the settings that a library message names in backticks as command-line flags.

    For example, `span=(0, 5), iq=False` becomes --span 0 5 --no-iq.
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
    """Print a message that explains the delay, if code in the block has to compile a kernel."""
    from poletrack.stream import on_first_compilation

    with on_first_compilation(lambda: say("compiling the solver for this machine (only once)")):
        yield


def compile_kernels(settings: Container[str] = (), cutting: bool = True) -> None:
    """Compile and cache the numba kernels, so that workers started later need not compile them.

    `settings` names the settings in use, since some need kernels of their own. If `cutting` is
    true, also compile the kernels that prepare samples and cut them into windows.
    """
    from poletrack import stream

    with announcing_compilation():
        stream.compile_kernels(settings, cutting)
