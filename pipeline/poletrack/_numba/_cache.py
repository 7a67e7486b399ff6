"""The disk cache of compiled kernels: the user's own cache, and the kernels in the wheel."""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*|.*)", re.MULTILINE)
_LIBRARY = Path(__file__).parents[1]
_CHECKSUM_BYTES = 4

SHIPPED = Path(__file__).with_name("compiled")
"""The folder of the kernels that `make wheel` compiles for x86-64-v3 processors. A source checkout
has no such kernels.
"""

_PORTABLE = "x86-64-v3"
_PORTABLE_FEATURES = "cx16 sahf popcnt sse4.2 ssse3 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"


class KernelCache(NullCache):
    """A disk cache that keeps one file for each signature of a kernel.

    A file's name is a hash of everything that the machine code depends on. That includes the source
    text of the kernel's module, and of every module of this library that it imports from, directly
    or indirectly. Each file ends in a checksum. A file with a wrong checksum, as after a power cut,
    is ignored.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        triple, _, features = host = target_context.codegen().magic_tuple()
        paths = [root / self._name(sig, host) for root in _roots()]
        if set(features.split(",")) >= {f"+{name}" for name in _PORTABLE_FEATURES.split()}:
            paths.append(SHIPPED / self._name(sig, (triple, _PORTABLE, "")))
        for path in paths:
            with suppress(OSError):
                content = path.read_bytes()
                if content[-_CHECKSUM_BYTES:] == _checksum(content[:-_CHECKSUM_BYTES]):
                    # Loading a kernel needs only numba's runtime, not its compiler.
                    rtsys.initialize(target_context)
                    return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (root := writable_root()) is None or self._function.__closure__:
            return
        content = serialize.dumps(cres._replace(type_annotation="")._reduce())
        path = root / self._name(sig, cres.codegen.magic_tuple())
        draft = path.with_suffix(f".{os.urandom(4).hex()}")
        with suppress(OSError):  # With a full disk, the kernel is compiled again next time.
            try:
                draft.write_bytes(content + _checksum(content))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _name(self, signature: Any, target: tuple[str, ...]) -> str:
        function, tools = self._function, (sys.implementation.cache_tag, numba.__version__)
        source = _digest(Path(function.__code__.co_filename))
        key = repr((function.__module__, function.__qualname__, source, signature, target, tools))
        return f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"


def _checksum(content: bytes) -> bytes:
    return zlib.adler32(content).to_bytes(_CHECKSUM_BYTES)


@cache
def _digest(source: Path) -> str:
    """Return a hash of the text of `source` and of all the local modules that it depends on."""
    reached, waiting = {source}, [source]
    while waiting:
        new = _imported(waiting.pop()) - reached
        reached, waiting = reached | new, [*waiting, *new]
    return hashlib.sha256("".join(sorted(map(_text, reached))).encode()).hexdigest()[:16]


@cache
def _imported(source: Path) -> frozenset[Path]:
    """Return the files that `source` imports from, within this library or within its own folder."""
    homes = (_home(source.parent, module, name) for module, name in _imports(source))
    return frozenset(filter(None, homes))


def _imports(source: Path) -> list[tuple[str, str]]:
    """Return a (module, name) pair for each name that is imported at the top level of `source`."""
    found = _IMPORT.findall(_text(source))
    return [(module, name) for module, names in found for name in re.findall(r"[\w.]+", names)]


def _home(folder: Path, module: str, name: str) -> Path | None:
    """Return the file that defines `name` in `module`, following re-exports by packages.

    Return None if the module is neither in this library nor in `folder`.
    """
    root = _LIBRARY.parent if f"{module or name}.".startswith(f"{_LIBRARY.name}.") else folder
    for dotted in filter(None, (f"{module}.{name}", module)):
        path = root.joinpath(*dotted.split("."))
        if (file := path.with_suffix(".py")).is_file():
            return file
        if (file := path / "__init__.py").is_file():
            passed_on = [pair for pair in _imports(file) if pair[1] == name and dotted == module]
            return _home(folder, *passed_on[0]) if passed_on else file
    return None


@cache
def _text(source: Path) -> str:
    try:
        return source.read_text(encoding="utf-8")
    except OSError:
        return ""


@cache
def writable_root() -> Path | None:
    """Return the first cache folder that can be written to, or None if there is none."""
    for root in _roots():
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            return root
    return None


def _roots() -> Iterator[Path]:
    """Yield the possible cache folders, in order of preference.

    They are NUMBA_CACHE_DIR, the user's cache folder, and a folder in the temporary directory. The
    cache holds executable code, so the last is used only if no other user has access to it.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        with suppress(OSError):
            Path(chosen).mkdir(parents=True, exist_ok=True)
        yield Path(chosen)
        if os.access(chosen, os.W_OK):
            return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute():
        yield home / "poletrack"
    if hasattr(os, "getuid"):
        try:
            private = Path(tempfile.gettempdir()) / f"poletrack-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
