"""How a process on another machine can open the same file in the same way."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

_SAMPLED_BYTES = 1 << 16


@dataclass(frozen=True)
class Recipe:
    path: Path
    options: dict[str, Any]
    """Those of `open_recording`."""
    fingerprint: tuple[int, ...]

    @classmethod
    def of(cls, path: Path, options: dict[str, Any]) -> Self | None:
        """Return None for what is not a plain file, such as a pipe."""
        fingerprint = () if str(path) == "-" else _fingerprint(path)
        return cls(path.absolute(), options, fingerprint) if fingerprint else None

    def is_at_hand(self) -> bool:
        """Whether this process sees that file, and not another of the same name."""
        return _fingerprint(self.path) == self.fingerprint


def _fingerprint(path: Path) -> tuple[int, ...]:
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
