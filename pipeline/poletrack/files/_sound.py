"""Reads WAV, FLAC and the other formats of libsndfile. Integer samples are scaled to [-1, 1)."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from poletrack.core import InputError
from poletrack.files import _wave
from poletrack.files._source import Request, Source, block_rows

# libsndfile reads a truncated file without an error, and reports the truncation only in its log.
_SIZE_IN_LOG = re.compile(r"(?:data|ssnd|riff size|^riff|data size) +: (\d+) \(should be (\d+)\)")
_UNKNOWN_LENGTH = 2**62

_SUBTYPES = {
    (1, 1): "PCM_U8",
    (1, 2): "PCM_16",
    (1, 3): "PCM_24",
    (1, 4): "PCM_32",
    (3, 4): "FLOAT",
    (3, 8): "DOUBLE",
    (6, 1): "ALAW",
    (7, 1): "ULAW",
}
"""The libsndfile subtype for each pair of WAV format tag and bytes per sample."""
_BYTES = {subtype: size for (_, size), subtype in _SUBTYPES.items()}
_ROOM_FOR_TAGS = 1 << 16


class _Sequential(soundfile.SoundFile):
    """A sound file that claims not to be seekable.

    Otherwise soundfile seeks after every read, which makes the MP3 decoder lose samples.
    """

    def seekable(self) -> bool:
        return False


def read(request: Request) -> Source:
    with request.path.open("rb") as raw:
        wave = _wave.survey(raw)
    opened: Callable[[], AbstractContextManager[soundfile.SoundFile]] = partial(
        _whole, request.path
    )
    if wave and (wave.is_unfinished or len(wave.data) > 1):
        opened = partial(_bare_samples, request.path, wave)
    with opened() as file:
        rate, width, length = float(file.samplerate), file.channels, _length(file)
        if wave is None:
            _check_size(file, request)
    if wave and wave.is_unfinished:
        request.notices.append(
            "its header was never finished, so it is read to the end of the file"
        )
    if wave and (factor := _wave.time_expansion(wave.chunks, rate)) > 1:
        rate *= factor
        request.guess(
            f"it is time-expanded {factor:g} times, so the true rate is {rate:g} Hz", "rate"
        )

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        with opened() as file:
            yield from (block[:, list(columns)] for block in _blocks(file))

    return Source([str(column) for column in range(width)], length, blocks, rate=rate)


@contextmanager
def _whole(path: Path) -> Iterator[soundfile.SoundFile]:
    # Windows would decode a name in bytes with its code page, so pass text there. Elsewhere pass
    # bytes, because a file name need not be valid text.
    name: str | bytes | int = str(path) if os.name == "nt" else os.fsencode(path)
    with _damage(), path.open("rb") as raw:
        # Given this extension, soundfile would ignore the header.
        if path.suffix.lower() == ".raw":
            name = os.dup(raw.fileno())
        with _Sequential(name) as file:
            yield file


@contextmanager
def _bare_samples(path: Path, wave: _wave.Wave) -> Iterator[soundfile.SoundFile]:
    layout = _wave.Format.of(wave.chunks.get(b"fmt ", b""), wave.order)
    subtype = _SUBTYPES.get((layout.tag, layout.frame_bytes // max(layout.width, 1)))
    if not (subtype and layout.width and 0 < layout.rate < 2**31):
        raise InputError(
            "its header does not state the size of its compressed samples; "
            "rewrite it with 'sox --ignore-length FILE out.wav'"
        )
    endian = "BIG" if wave.order == ">" else "LITTLE"
    with _damage(), path.open("rb") as raw:
        spans = _wave.Spans(raw, wave.data)
        with _Sequential(spans, "r", layout.rate, layout.width, subtype, endian, "RAW") as file:
            yield file


def _blocks(file: soundfile.SoundFile) -> Iterator[np.ndarray]:
    while len(block := file.read(block_rows(file.channels), always_2d=True)):
        yield block


def _length(file: soundfile.SoundFile) -> int:
    """Return the number of samples in each channel, decoding the whole file if necessary.

    An MP3 header may only estimate the length, and a streamed FLAC or Ogg file may not state it.
    """
    if file.format == "MP3" or not 0 < file.frames < _UNKNOWN_LENGTH:
        return sum(map(len, _blocks(file)))
    if file.format == "FLAC":  # Read the last sample, to detect a truncated file.
        file.seek(-1, os.SEEK_END)
        file.read(1)
    return file.frames


def _check_size(file: soundfile.SoundFile, request: Request) -> None:
    for line in file.extra_info.lower().splitlines():
        match = _SIZE_IN_LOG.search(line)
        if not match or (line.startswith("riff") and file.format != "W64"):
            continue
        promised, present = int(match[1]), int(match[2])
        if promised > present + 8 and not _wave.UNKNOWN_SIZE <= promised < 2**32:
            raise _wave.truncated(present, promised)
    stated = file.frames * file.channels * _BYTES.get(file.subtype, 0)
    spare = request.path.stat().st_size - stated
    if file.subtype in _BYTES and spare > min(_ROOM_FOR_TAGS, 8192 + stated):
        request.notices.append(
            f"{spare:,} bytes lie beyond the samples that its header states; if those are samples "
            "too, rewrite it with 'sox --ignore-length FILE out.wav'"
        )


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(". ")
        raise InputError(f"it is not a sound file, or is truncated or damaged ({cause})") from None
