"""Using the libraries that read formats for us."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from poletrack.core import InputError


def need(module: str, extra: str, name: str) -> Any:
    """Import the library of the format `name`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{name} needs an extra: pip install 'poletrack[{extra}]'") from None


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """A library lets through whatever its parser trips on. Blame that on the file.

    The garbage collector is paused meanwhile. A library makes several objects for each channel, and
    the collector's passes over them would make the cost grow faster than the number of channels.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"it is not {name}, or is truncated or damaged ({cause})") from None
    finally:
        if was_collecting:
            gc.enable()
