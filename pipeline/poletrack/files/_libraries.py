"""Imports the optional libraries that read file formats, and translates their errors."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from poletrack.core import InputError


def need(module: str, extra: str, name: str) -> Any:
    """Import and return `module`, which the format `name` requires.

    If the module is missing, raise an `InputError` that names the `extra` to install.
    """
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} needs an optional package: pip install 'poletrack[{extra}]'"
        ) from None


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """Report any exception from a library's parser as an `InputError` about a damaged file.

    `name` is the format's name, for the message. Warnings are suppressed within the block, and the
    garbage collector is paused. A library creates several objects for each channel, and the
    collector's passes over them would make the cost grow faster than the number of channels.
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
