"""WAV, FLAC and whatever else libsndfile reads. Integer samples are scaled to [-1, 1)."""

import os
import re
from collections.abc import Iterator, Sequence

import numpy as np
import soundfile

from poletrack._errors import InputError
from poletrack.files._source import Request, Source, block_rows

# libsndfile reads what there is of a truncated file, and mentions it only in its log.
_SIZE_IN_LOG = re.compile(r"(?:data|ssnd|riff size|^riff|data size) +: (\d+) \(should be (\d+)\)")
_UNKNOWN_SIZE = 0x7FFF0000  # A recorder that writes to a pipe claims about 2 or 4 GB.


def read(request: Request) -> Source:
    path = os.fsencode(request.path)
    try:
        with soundfile.SoundFile(path) as file:
            rate, width, length = file.samplerate, file.channels, file.frames
            _check_size(file)
    except soundfile.LibsndfileError as error:
        raise _damaged(error) from None

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        try:
            with soundfile.SoundFile(path) as file:
                while len(block := file.read(block_rows(width), always_2d=True)):
                    yield block[:, list(columns)]
        except soundfile.LibsndfileError as error:
            raise _damaged(error) from None

    return Source([str(column) for column in range(width)], length, blocks, rate=float(rate))


def _check_size(file: soundfile.SoundFile) -> None:
    for line in file.extra_info.lower().splitlines():
        match = _SIZE_IN_LOG.search(line)
        if not match or (line.startswith("riff") and file.format != "W64"):
            continue
        promised, present = int(match[1]), int(match[2])
        if promised > present + 8 and not _UNKNOWN_SIZE <= promised < 2**32:
            raise InputError(
                f"it is truncated, with {present} of {promised} bytes; copy it again, "
                "or rewrite what is left with a tool such as sox"
            )
    if file.format == "FLAC" and file.frames:
        file.seek(-1, os.SEEK_END)
        file.read(1)


def _damaged(error: soundfile.LibsndfileError) -> InputError:
    cause = error.error_string.rstrip(". ")
    return InputError(f"it is not a sound file, or a truncated or damaged one ({cause})")
