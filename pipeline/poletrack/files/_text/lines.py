"""From bytes to lines, whatever the encoding and the line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from poletrack._errors import InputError

_SNIFFED = 2**16
_LONGEST_LINE = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def is_text(path: Path) -> bool:
    head = _head(path)
    text = head.decode(_encoding(head), errors="replace").rstrip("\0")
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) // 1000


def read_lines(path: Path) -> Iterator[str]:
    """Yield each line. All end in a newline, except a last one that has none in the file."""
    with io.TextIOWrapper(_open(path), _encoding(_head(path)), errors="replace") as file:
        try:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise InputError("it has a line of over 16 MB; put each sample on its own line")
                yield line
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise _damaged(error) from None


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if compressed else path.open("rb")


def _head(path: Path) -> bytes:
    try:
        with _open(path) as file:
            return file.read(_SNIFFED)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"it is truncated or damaged ({error})")


def _encoding(head: bytes) -> str:
    """Digits are the same in every legacy code page, so a wrong one can only garble a name."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
