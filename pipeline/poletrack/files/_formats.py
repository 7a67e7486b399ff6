"""Which reader a file needs. Its first bytes decide, and its extension only where they cannot."""

import io
import shutil
import sys
from dataclasses import replace
from importlib import import_module
from typing import cast

from poletrack._errors import InputError
from poletrack.files import _numpy, _raw, _sigmf, _text
from poletrack.files._source import Request, Source
from poletrack.files._text.lines import is_text

# These readers load a large library each, so they are imported by name when a file needs one.
_SIGNATURES = {
    "_hdf5": (b"\x89HDF\r\n", b"MATLAB 7.3"),
    "_matlab": (b"MATLAB 5.0",),
    "_sound": (
        b"RIFF",
        b"RIFX",
        b"RF64",
        b"fLaC",
        b"OggS",
        b"FORM\0",
        b"caff\0",
        b"NIST_1A",
        b".snd",
        b"riff.\x91",
    ),
}
_SUFFIXES = {
    "_hdf5": (".h5", ".hdf5", ".hdf"),
    "_matlab": (".mat",),
    "_sound": (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64"),
}
_FOREIGN = {b"PAR1": "Parquet", b"TDSm": "TDMS", b"\xd0\xcf\x11\xe0": "an Office document"}
_FORMATS = "sound, text, .npy, MATLAB, HDF5 or SigMF"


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
    suffix = request.path.suffix.lower()
    with request.path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise InputError("it is empty")
    if suffix in _sigmf.SUFFIXES and not request.dtype:
        return _sigmf.read(request)
    if head.startswith(b"\x93NUMPY"):
        return _numpy.read(request)
    if head.startswith(b"PK\x03\x04"):
        return _numpy.read_archive(request)
    for module, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return _read_with(module, request)
    if request.dtype or suffix in _raw.SUFFIXES:
        return _raw.read(request)
    if foreign := _FOREIGN.get(head[:4]):
        raise InputError(f"it is {foreign}, which cannot be read; save it as CSV")
    for module, suffixes in _SUFFIXES.items():
        if suffix in suffixes:
            return _read_with(module, request)
    if suffix in (".npy", ".npz"):
        raise InputError("it is not a numpy file, whatever its name says")
    if is_text(request.path):
        return _text.read(request)
    try:
        # Other bytes can pass for MPEG audio, whose decoder then complains on standard error.
        if head[0] != 0xFF:
            return _read_with("_sound", request)
    except InputError:
        pass
    raise InputError(
        f"it is not {_FORMATS}; if it holds raw samples, give their type, as in `dtype='int16'`"
    )


def _read_with(module: str, request: Request) -> Source:
    return import_module(f"poletrack.files.{module}").read(request)
