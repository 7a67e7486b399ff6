"""The division of `retain_size` among the archive's files, and the reserve of disk space.

Sizes are planned in *units*. One unit is the size that SQLite's write-ahead log reaches before it
is copied into the database. The log usually takes about one unit, and at times two.
"""

import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

_LARGEST_UNIT, _LEAST_UNIT = 8 << 20, 1 << 15
"""The maximum and the minimum size of a unit, in bytes."""
_UNITS = 16
"""The number of units in `retain_size`, or in the available disk space if that is less.

The unit thus shrinks for a small archive, so that the tables still get most of the space.
"""

_RESERVE, _BESIDE_TABLES = 2, 5
"""The units in the reserve file, and the total units that the tables may not use.

The total covers the reserve (two), the write-ahead log at its largest (two), and the growth during
one commit (one).
"""
_UNWRITTEN = 8 << 20
"""Twice the bytes of an open transaction that SQLite may hold in memory, outside its log."""
_LARGEST_ITEM = 200_000
"""The bytes by which one batch of windows may exceed the planned size of a commit."""


class Space:
    """The disk budget of the archive, and its reserve file.

    Deleting messages needs room in the write-ahead log, so retention could not run on a full disk.
    The reserve file holds that room. It is deleted at each start, and created again after the
    archive has been trimmed.
    """

    def __init__(self, archive: Path, most_bytes: int | None) -> None:
        self._archive, self._reserve = archive, Path(f"{archive}-reserve")
        room = min(most_bytes or math.inf, self._free() + self._taken())
        self.unit = int(min(max(room / _UNITS, _LEAST_UNIT), _LARGEST_UNIT))
        """The size, in bytes, at which the write-ahead log is copied into the database."""
        self.uncommitted = 0
        """An estimate of the bytes in the open transaction. Code that writes adds to it."""
        self.for_tables = (most_bytes or math.inf) - _BESIDE_TABLES * self.unit - _LARGEST_ITEM
        """The maximum bytes that the tables may use: `retain_size` less five units and 0.2 MB."""

    @property
    def is_commit_due(self) -> bool:
        """Whether the open transaction must be committed now to keep the write-ahead log small."""
        return self.uncommitted > self.unit // 2

    @property
    def is_tight(self) -> bool:
        """Whether the disk is nearly full.

        It then lacks room for SQLite's write-ahead log, one commit, and the reserve file that sets
        space aside for deleting messages.
        """
        return self._free() < _BESIDE_TABLES * self.unit

    @property
    def fits_log(self) -> bool:
        """Whether the disk has room to copy the write-ahead log into the database and carry on."""
        log = Path(f"{self._archive}-wal")
        size = log.stat().st_size if log.exists() else 0
        return self._free() > size + _UNWRITTEN + _BESIDE_TABLES * self.unit

    def release_reserve(self) -> None:
        self._reserve.unlink(missing_ok=True)

    def take_reserve(self) -> None:
        """Create the file that sets disk space aside for deleting messages when the disk is full.

        It takes at most half of the free disk space.
        """
        size = min(_RESERVE * self.unit, self._free() // 2)
        with suppress(OSError), self._reserve.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.write(bytes(size))

    def advice(self) -> str:
        """Return the advice to lower `retain_size` that ends the error message for a full disk.

        Return "" if the archive is too small for that to help.
        """
        megabytes = int(0.9 * self._taken() / 1e6)
        return f", or set retain_size to '{megabytes}MB' or less" if megabytes else ""

    def _free(self) -> int:
        return shutil.disk_usage(self._archive.parent).free

    def _taken(self) -> int:
        files = (self._archive, Path(f"{self._archive}-wal"), self._reserve)
        return sum(file.stat().st_size for file in files if file.exists())
