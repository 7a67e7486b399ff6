"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from poletrack.core._errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft to write, which becomes `path` only if the block succeeds.

    The draft is created at once, so that a bad path is refused before any work is done. A pipe or
    a device cannot be replaced, and is yielded as it is.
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
