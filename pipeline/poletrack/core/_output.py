"""Atomic writing of output files, so that a failure never leaves a partial file."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from poletrack.core._errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file's path, and rename that file to `path` if the block succeeds.

    The temporary file is created at once, so that a bad path is refused before any work is done. If
    `path` is a pipe or a device, it cannot be replaced, so `path` itself is yielded.
    """
    given = Path(path)
    if given.is_dir():
        raise InputError(f"cannot write {given}: it is a folder; give the name of a file")
    if given.exists() and not given.is_file():
        yield given
        return
    target = given.resolve()
    draft = target.with_name(f".{target.stem[:50]}-{secrets.token_hex(4)}{given.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        cause = "its folder does not exist" if not target.parent.exists() else error.strerror
        raise InputError(f"cannot write {given}: {cause}") from None
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
