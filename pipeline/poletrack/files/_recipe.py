"""Describes a file and its reading options, so that another process can open it identically."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

_SAMPLED_BYTES = 1 << 16


@dataclass(frozen=True)
class Recipe:
    """A file's path and reading options, with a fingerprint to check that it is the same file."""

    path: Path
    options: dict[str, Any]
    """The keyword arguments for `open_recording`."""
    fingerprint: tuple[int, ...]

    @classmethod
    def of(cls, path: Path, options: dict[str, Any]) -> Self | None:
        """Return the recipe for a file, or None if `path` is not a regular file (a pipe, for
        example).
        """
        fingerprint = () if str(path) == "-" else _fingerprint(path)
        return cls(path.absolute(), options, fingerprint) if fingerprint else None

    def is_at_hand(self) -> bool:
        """Say whether this process finds the same file at `path`, judging by the fingerprint."""
        return _fingerprint(self.path) == self.fingerprint


def _fingerprint(path: Path) -> tuple[int, ...]:
    """Return a file's size, modification time and a checksum of both ends, or () if unreadable."""
    try:
        if not path.is_file():
            return ()
        status = path.stat()
        with path.open("rb") as file:
            head = file.read(_SAMPLED_BYTES)
            file.seek(max(status.st_size - _SAMPLED_BYTES, 0))
            return (
                status.st_size,
                int(status.st_mtime),
                zlib.crc32(head + file.read(_SAMPLED_BYTES)),
            )
    except OSError:
        return ()
