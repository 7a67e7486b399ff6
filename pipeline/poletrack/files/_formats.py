"""Which reader a file needs. Its first bytes decide, and its extension only where they cannot."""

import io
import re
import shutil
import sys
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import cast

from poletrack.core import InputError
from poletrack.files import _comtrade, _numpy, _raw, _sigmf
from poletrack.files._foreign import refuse_if_foreign, seems_to_have_header
from poletrack.files._source import Request, Source
from poletrack.files._text.lines import is_text

_HEAD_BYTES = 1024

# These readers load a large library each, so they are imported by name when a file needs one.
_SIGNATURES = {
    "_numpy": rb"\x93NUMPY",
    "_hdf5": rb"\x89HDF\r\n|MATLAB 7\.3",
    "_matlab": rb"MATLAB 5\.0",
    "_sound": rb"RIF[FX]|RF64|fLaC|OggS|FORM\0|caff\0|NIST_1A|\.snd|riff\.\x91",
    "_excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "_parquet": rb"PAR1[\0-\x1f]",
    "_tdms": rb"TDSm",
    "_uff": rb"\s* {4}-1 *\r?\n {2,4}(15|18|55|58|82|151|164|1858|24\d\d)[b\s].*[A-DF-Za-df-z]{3}",
    "_seismic": rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}([\x07\x08].|.[\x07\x08])|MS\x03|000001V 010",
}
_SUFFIXES = {
    "_hdf5": (".h5", ".hdf5", ".hdf"),
    "_matlab": (".mat",),
    "_parquet": (".parquet",),
    "_seismic": (".mseed", ".miniseed"),
    "_sound": (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64"),
}


def read(request: Request) -> Source:
    path = request.path
    if str(path) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in; give a file, or pipe samples to the command")
        return _read_pipe(cast(io.BufferedReader, sys.stdin.buffer), request)
    if not path.exists() and (described := path.with_name(f"{path.name}.sigmf-meta")).exists():
        return _sigmf.read(replace(request, path=described))
    if path.is_dir():
        raise InputError("it is a folder; give the files in it")
    if path.exists() and not path.is_file():
        return _read_pipe(request.cleanup.enter_context(path.open("rb")), request)
    return _read_file(request)


def _read_pipe(pipe: io.BufferedReader, request: Request) -> Source:
    if request.dtype or pipe.peek(4).startswith(b"RIFF"):
        return _raw.read_pipe(pipe, request)
    # Every other format has to be seen whole.
    copy = request.scratch()
    with copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return _read_file(replace(request, path=copy))


def _read_file(request: Request) -> Source:
    path, suffix = request.path, request.path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise InputError("it is empty")
    if suffix in _sigmf.SUFFIXES and not request.dtype:
        return _sigmf.read(request)
    is_said_raw = bool(request.dtype or suffix in _raw.SUFFIXES)
    refuse_if_foreign(path, head, is_said_raw=is_said_raw)
    if head.startswith(b"PK\x03\x04") and _numpy.is_archive(path):
        return _numpy.read_archive(request)
    for module, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return _read_with(module, request)
    if _comtrade.is_record(path):
        return _comtrade.read(request)
    if is_said_raw:
        if seems_to_have_header(head):
            request.notices.append("it begins with text, and that header is read as samples too")
        return _raw.read(request)
    for module, suffixes in _SUFFIXES.items():
        if suffix in suffixes:
            return _read_with(module, request)
    if suffix in (".npy", ".npz"):
        raise InputError("it is not a numpy file, whatever its name says")
    if is_text(path):
        return _read_with("_text.reader", request)
    if head.startswith(b"\x1f\x8b"):
        raise InputError("it is gzipped, and not text; unpack it first")
    # Other bytes can pass for MPEG audio, whose decoder then complains on standard error.
    if head[0] != 0xFF:
        with suppress(InputError):
            return _read_with("_sound", request)
    if seems_to_have_header(head):
        raise InputError("it has the header of a format that is not known; export it as CSV or WAV")
    raise InputError(
        "it is in no known format; if it holds raw samples and no header, give their type, as in "
        "`dtype='int16'`"
    )


def _read_with(module: str, request: Request) -> Source:
    return import_module(f"poletrack.files.{module}").read(request)
