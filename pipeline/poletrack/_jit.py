"""How kernels are compiled and cached."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk wherever that is possible.

    A kernel may call only kernels of its own package. numba misses edits to a callee in another
    file, so each package's cache folder is named after the text of all its kernels.

    Fast math stays off. numba optimises a callee again inside each caller, so the copies would
    round differently, and which of them runs depends on whether they came from the cache.
    """
    folder = _cache_folder(Path(inspect.getfile(function)).parent)
    compile_lazily = numba.njit(cache=folder is not None, nogil=True, error_model="numpy")
    users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return cast(_Function, compile_lazily(function))
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled, and not if all come from the cache."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@cache
def _cache_folder(package: Path) -> Path | None:
    shared = [Path(__file__), Path(__file__).with_name("_simd.py")]
    sources = [path.read_bytes() for path in (*shared, *sorted(package.glob("*.py")))]
    compiled = (text for text in sources if b"@kernel" in text or b"@intrinsic" in text)
    digest = hashlib.sha256(b"".join(compiled)).hexdigest()
    for root in _cache_roots():
        folder = root / f"{package.name}-{digest[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_roots() -> Iterator[Path]:
    """Folders to try, in order. The cache holds machine code, so none is open to other users."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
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
