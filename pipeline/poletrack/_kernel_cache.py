"""Where compiled kernels are kept, and how a damaged one is noticed."""

import hashlib
import io
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_CALLEES = {"modes": ("pade",), "ambient": ("pade", "modes"), "stream": ("pade", "modes")}
"""The packages whose kernels those of a package may call."""

_SHARED = ("_jit", "_kernel_cache", "_lanes", "_limits", "_simd")
"""The modules outside the packages that any kernel may use."""

_CHECKSUM_BYTES = 4


def open_cache(function: Callable[..., object]) -> FunctionCache | None:
    """None if no folder can be written to.

    numba misses edits to a callee in another file, so each package's folder is named after the text
    of all the kernels that it can reach.
    """
    if (folder := _folder(Path(function.__code__.co_filename).parent)) is None:
        return None
    users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        found = FunctionCache(function)
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
    found._cache_file.__class__ = _CheckedFiles
    return found


class _CheckedFiles(IndexDataCacheFile):
    """Each ends in a checksum, and counts as absent if that is wrong.

    numba does not wait for the disk, so a power cut can leave a file empty or full of holes.
    """

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # With a full disk, the kernel is compiled again next time.
            super().save(key, data)

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + _checksum(content.getvalue()))


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return content[-_CHECKSUM_BYTES:] == _checksum(content[:-_CHECKSUM_BYTES])


def _checksum(content: bytes) -> bytes:
    return zlib.adler32(content).to_bytes(_CHECKSUM_BYTES)


@cache
def _folder(package: Path) -> Path | None:
    library = Path(__file__).parent
    below = _CALLEES.get(package.name, ())
    folders = {package, *(library / name for name in below)} - {library}
    paths = [library / f"{name}.py" for name in _SHARED]
    paths += [path for folder in sorted(folders) for path in sorted(folder.glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    for root in _roots():
        folder = root / f"{package.name}-{digest[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _roots() -> Iterator[Path]:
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
