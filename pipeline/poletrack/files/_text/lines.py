"""Decodes a text file into blocks of whole lines, whatever its encoding and line endings."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import numpy as np

from poletrack.core import InputError
from poletrack.files._source import Request, check_expansion

_SNIFFED = 2**16
_BLOCK_BYTES = 2**22
_LONGEST_LINE = 2**24
"""The maximum number of characters in a line (about 16 MB). A line must be held in memory whole."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_USUAL_PAGE = "cp1252"
_OTHER_PAGES = ("cp1251", "cp1250", "cp1253", "cp1254", "gbk", "cp932", "cp949", "big5", "cp866")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")

_MOST_BREAKS = 16
"""The maximum number of line breaks in a row's quoted cells.

The limit stops a stray quote from swallowing the rest of the file.
"""
_QUOTED = r'(?<![^,;\t|\n ])"(?:[^"]|""){0,2000}+"(?![^,;\t|\n ])'
_RECORD = re.compile(rf'(?m)^(?:[^"\n]++|{_QUOTED})++$')


def is_text(path: Path) -> bool:
    with _opened(path) as file:
        head = file.read(_SNIFFED)
    text = head.decode(_evident_encoding(head) or _USUAL_PAGE, errors="replace").rstrip("\0")
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) // 1000 + (len(text) > 200)


def read_blocks(request: Request) -> Iterator[str]:
    """Yield the file's decoded text in blocks of whole lines.

    Every block ends in a newline, except the last if the file does not end in one.
    """
    with _opened(path := request.path) as raw:
        encoding = chosen_encoding(raw.read(_SNIFFED), request)
        while isinstance(raw, gzip.GzipFile) and raw.read(_BLOCK_BYTES):
            check_expansion(raw.tell(), path.stat().st_size)
        raw.seek(0)
        decoder, held = codecs.getincrementaldecoder(encoding)("replace"), ""
        while data := raw.read(_BLOCK_BYTES):
            text = held + decoder.decode(data)
            if "\r" in text:  # A CR at the very end may be the first half of a CRLF.
                text = text.replace("\r\n", "\n")
                text = text[:-1].replace("\r", "\n") + text[-1]
            end = _last_record_end(text)
            if len(held := text[end:]) > _LONGEST_LINE:
                raise InputError("it has a line of over 16 MB; put each sample on its own line")
            if end:
                yield _unbroken(text[:end])
        if held := (held + decoder.decode(b"", final=True)).replace("\r", "\n"):
            yield _unbroken(held)


def chosen_encoding(head: bytes, request: Request) -> str:
    """Return the encoding of a text that begins with `head`.

    Digits are the same in every legacy code page, so a wrong choice can only garble names. If the
    user gives a non-ASCII channel name, choose a code page in which that name appears in `head`.
    """
    if encoding := request.encoding or _evident_encoding(head):
        return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    names = [name for name in (*request.channels, request.time_column or "") if not name.isascii()]
    for page in (_USUAL_PAGE, *_OTHER_PAGES) if names else ():
        if all(name in head.decode(page, errors="replace") for name in names):
            return page
    text = head.decode(_USUAL_PAGE, errors="replace")
    if word := re.search(r"\w*[^\0-\x7f°µ²³±]\w*", text):  # Those signs are in most code pages.
        request.guess(
            f"it is not Unicode, and {word[0][:20]!r} is read as {_USUAL_PAGE}", "encoding"
        )
    return _USUAL_PAGE


def _evident_encoding(head: bytes) -> str | None:
    """Return the Unicode encoding of these bytes, or None if they are not Unicode."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return None
    return "utf-8"


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        try:
            is_packed = file.peek(2).startswith(b"\x1f\x8b")
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_packed else file
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise InputError(f"it is truncated or damaged ({error})") from None


def _last_record_end(text: str) -> int:
    """Return the position after the last line break in `text` that is not inside quotes.

    If there is none among the last `_MOST_BREAKS` lines, return the position after the last break.
    """
    last = end = text.rfind("\n") + 1
    is_open = '"' in text and text.count('"', 0, end) % 2
    for _ in range(_MOST_BREAKS):
        if not is_open:
            return end
        before = text.rfind("\n", 0, max(end - 1, 0)) + 1
        is_open, end = is_open ^ text.count('"', before, end) % 2, before
    return last


def _unbroken(text: str) -> str:
    """Join the lines of each row that has line breaks inside a quoted cell.

    One comment line is added for each removed break, so that later line numbers stay correct.
    """
    if '"' not in text:
        return text
    data = np.frombuffer(text.encode(), np.uint8)
    quotes, ends = (np.flatnonzero(data == ord(mark)) for mark in '"\n')
    if not (np.searchsorted(quotes, ends) % 2).any():
        return text

    def mended(record: re.Match[str]) -> str:
        breaks = record[0].count("\n")
        if breaks > _MOST_BREAKS:
            return record[0]
        return record[0].replace("\n", " ") + "\n#" * breaks

    return _RECORD.sub(mended, text)
