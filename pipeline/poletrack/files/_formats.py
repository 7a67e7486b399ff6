"""Chooses the reader for a file: by its first bytes, or by its extension if those do not decide."""

import io
import re
import shutil
import sys
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import cast

from poletrack.core import InputError
from poletrack.files import _comtrade, _numpy, _raw
from poletrack.files._foreign import refuse_if_foreign, seems_to_have_header
from poletrack.files._libraries import need
from poletrack.files._registry import FORMATS, SPECIAL_OPTIONS, FileFormat, readable_formats
from poletrack.files._source import Request, Source
from poletrack.files._text.lines import is_text

_HEAD_BYTES = 1024


def read(request: Request) -> Source:
    path = request.path
    if str(path) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in; give a file, or pipe samples to the command")
        return _read_pipe(cast(io.BufferedReader, sys.stdin.buffer), request)
    if not path.exists() and (described := path.with_name(f"{path.name}.sigmf-meta")).exists():
        return _read_file(replace(request, path=described))
    if path.is_dir():
        raise InputError("it is a folder; give the files in it")
    if path.exists() and not path.is_file():
        return _read_pipe(request.cleanup.enter_context(path.open("rb")), request)
    return _read_file(request)


def _read_pipe(pipe: io.BufferedReader, request: Request) -> Source:
    if request.dtype or pipe.peek(4).startswith(b"RIFF"):
        return _raw.read_pipe(pipe, request)
    # The other formats need the whole file, so copy the pipe to a temporary file.
    copy = request.scratch()
    with copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return _read_file(replace(request, path=copy))


def _read_file(request: Request) -> Source:
    with request.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise InputError("it is empty")
    if key := _identify(request, head):
        return _read_as(FORMATS[key], request)
    if head.startswith(b"\x1f\x8b"):
        raise InputError("it is gzipped, which is supported only for text; unpack it first")
    # Try libsndfile last, unless the first byte is 0xFF. It may mistake such a file for MPEG audio,
    # and the decoder then prints warnings on standard error.
    if head[0] != 0xFF:
        with suppress(InputError):
            return _read_as(FORMATS["sound"], request)
    if seems_to_have_header(head):
        raise InputError(
            "it has the header of an unknown format; export it as one of these: "
            + readable_formats()
        )
    raise InputError(
        "it is in no known format; if it holds raw samples and no header, give their type, as in "
        f"`dtype='int16'`. The formats are: {readable_formats()}"
    )


def _identify(request: Request, head: bytes) -> str | None:
    """Return the key in `FORMATS` of the file's format, or None if it is not recognised.

    Raise `InputError` for a format that is recognised but not supported.
    """
    path, suffix = request.path, request.path.suffix.lower()
    if suffix in FORMATS["sigmf"].suffixes and not request.dtype:
        return "sigmf"
    is_said_raw = bool(request.dtype or suffix in _raw.SUFFIXES)
    refuse_if_foreign(path, head, is_said_raw=is_said_raw)
    if _numpy.is_archive(path):
        return "numpy"
    for key, one in FORMATS.items():
        if one.signature and re.match(one.signature, head, re.DOTALL):
            return key
    if _comtrade.is_record(path):
        return "comtrade"
    if is_said_raw:
        return "raw"
    named = (key for key, one in FORMATS.items() if suffix in one.suffixes)
    return next(named, "text" if is_text(path) else None)


def _read_as(kind: FileFormat, request: Request) -> Source:
    if kind.library:
        need(kind.library, kind.extra, kind.name)
    source = import_module(f"poletrack.files.{kind.module}").read(request)
    for option in SPECIAL_OPTIONS:
        if getattr(request, option) is not None and option not in kind.options:
            request.notices.append(f"`{option}` is ignored, as it does not apply to {kind.name}")
    return source
