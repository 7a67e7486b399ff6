"""How the archive's files share `retain_size`, and the disk space that is held in reserve."""

import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

_LARGEST_UNIT, _LEAST_UNIT = 8 << 20, 1 << 15
_UNITS = 16
"""In `retain_size`, or in the disk's room, if that is less."""

_RESERVE, _BESIDE_TABLES = 2, 5
"""Units: the reserve, and with it the log at its fullest and the growth in one commit."""
_UNWRITTEN = 8 << 20
"""Twice the bytes of an open transaction that may still be in memory, and not in the log."""
_LARGEST_ITEM = 200_000
"""Bytes by which one batch of windows may overrun a commit."""


class Space:
    """Removing messages takes room in the log, so a full disk could not be cured by retention.

    A file of reserve is therefore given up at each start, and taken again after the trimming.
    """

    def __init__(self, archive: Path, most_bytes: int | None) -> None:
        self._archive, self._reserve = archive, Path(f"{archive}-reserve")
        room = min(most_bytes or math.inf, self._free() + self._taken())
        self.unit = int(min(max(room / _UNITS, _LEAST_UNIT), _LARGEST_UNIT))
        """The bytes in the log at which it is copied into the archive."""
        self.uncommitted = 0
        """About the bytes that the open transaction has written. Its writers count them."""
        self.for_tables = (most_bytes or math.inf) - _BESIDE_TABLES * self.unit - _LARGEST_ITEM

    @property
    def is_commit_due(self) -> bool:
        """Whether any more in this transaction would overfill the log."""
        return self.uncommitted > self.unit // 2

    @property
    def is_tight(self) -> bool:
        return self._free() < _BESIDE_TABLES * self.unit

    @property
    def fits_log(self) -> bool:
        """Whether the disk has room to copy the log into the archive, and then to work."""
        log = Path(f"{self._archive}-wal")
        size = log.stat().st_size if log.exists() else 0
        return self._free() > size + _UNWRITTEN + _BESIDE_TABLES * self.unit

    def release_reserve(self) -> None:
        self._reserve.unlink(missing_ok=True)

    def take_reserve(self) -> None:
        """Take as much of it as leaves room to work."""
        size = min(_RESERVE * self.unit, self._free() // 2)
        with suppress(OSError), self._reserve.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.write(bytes(size))

    def advice(self) -> str:
        """The retention that would cure a full disk, as the second half of a sentence."""
        megabytes = int(0.9 * self._taken() / 1e6)
        return f", or set retain_size to '{megabytes}MB' or less" if megabytes else ""

    def _free(self) -> int:
        return shutil.disk_usage(self._archive.parent).free

    def _taken(self) -> int:
        files = (self._archive, Path(f"{self._archive}-wal"), self._reserve)
        return sum(file.stat().st_size for file in files if file.exists())
