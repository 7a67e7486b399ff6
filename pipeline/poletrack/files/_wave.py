"""Parses the chunks of a WAV file, to find where its samples really are and their true rate.

libsndfile trusts the sizes in the header. They are wrong if the recorder was interrupted or wrote
to a pipe, or if the file exceeds 4 GiB. KiwiSDR also spreads its samples over many data chunks.
"""

import io
import re
import struct
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import accumulate
from typing import IO, Any, NamedTuple

from poletrack.core import InputError

CHUNK_NAME = re.compile(rb"[A-Za-z_][\w -]{3}")
TAGS = (b"ID3", b"TAG", b"APETAGEX", b"<?xml")
"""The first bytes of metadata tags that programs append after the last chunk."""
USEFUL = (b"fmt ", b"ds64", b"guan", b"wamd")
"""The names of the chunks that give the format, the 64-bit sizes and bat-detector metadata."""
UNKNOWN_SIZE = 0x7FFF0000
"""The smallest data size, in bytes, that may be a placeholder.

A recorder that writes to a pipe cannot know the size, and states at least this value.
"""

_FEWEST_BYTES = 64
"""The minimum number of bytes after the last chunk that can be samples. Fewer are padding."""
_TRUE_ULTRASOUND = 100_000
"""The sample rate, in Hz, from which a header is assumed to state the true rate already, so that no
time-expansion factor is applied.
"""
_METADATA = (b"LIST", b"id3 ", b"bext", b"iXML", b"cue ", b"JUNK", b"guan")
_MOST_METADATA = 1 << 20
_WAMD_EXPANSION = 0x0F


class Format(NamedTuple):
    tag: int
    width: int
    rate: int
    frame_bytes: int
    bits: int

    @classmethod
    def of(cls, body: bytes, order: str = "<") -> "Format":
        try:
            tag, width, rate, _, frame_bytes, bits = struct.unpack_from(f"{order}HHIIHH", body)
            if tag == 0xFFFE:
                (tag,) = struct.unpack_from(f"{order}H", body, 24)
        except struct.error:
            raise InputError("its WAV header is truncated or damaged") from None
        return cls(tag, width, rate, frame_bytes, bits)


@dataclass
class Wave:
    order: str
    data: list[range] = field(default_factory=list)
    """The byte ranges of the file that hold samples."""
    is_unfinished: bool = False
    """Whether the file has more samples than its header states."""
    chunks: dict[bytes, bytes] = field(default_factory=dict)
    """The contents of the chunks listed in `USEFUL`, by name."""


def survey(file: IO[bytes]) -> Wave | None:
    """Scan the chunks of a WAV file and return its layout, or None if the file is not a WAV."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if (head := file.read(12))[:4] not in (b"RIFF", b"RIFX", b"RF64") or head[8:] != b"WAVE":
        return None
    wave, position = Wave(">" if head.startswith(b"RIFX") else "<"), 12
    while (chunk := _chunk_at(file, position, wave.order)) is not None:
        name, length, start = *chunk, position + 8
        if name == b"data":
            if length == 0xFFFFFFFF and len(sizes := wave.chunks.get(b"ds64", b"")) >= 16:
                length = int.from_bytes(sizes[8:16], "little")
            if not wave.data:
                stated, length = length, _true_length(file, start, length, size, wave.order)
                wave.is_unfinished = length > stated
            if start + length > size + 8 and not UNKNOWN_SIZE <= length < 2**32:
                raise truncated(size - start, length)
            wave.data.append(range(start, min(start + length, size)))
        elif name in USEFUL:
            wave.chunks[name] = file.read(min(length, _MOST_METADATA))
        position = _after(file, start + length, wave.order)
    return wave


def truncated(present: int, promised: int) -> InputError:
    return InputError(
        f"it is truncated, with {present} of {promised} bytes; copy it again, "
        "or rewrite what is left with a tool such as sox"
    )


def time_expansion(chunks: dict[bytes, bytes], rate: float) -> float:
    """Return the factor by which a bat detector slowed the sound, or 1 if it did not.

    The factor comes from a GUANO chunk or from a Wildlife Acoustics WAMD chunk.
    """
    if not 0 < rate < _TRUE_ULTRASOUND:
        return 1.0
    guano = dict(re.findall(rb"(?m)^ *(TE|Samplerate) *: *(\d+\.?\d*)", chunks.get(b"guan", b"")))
    if float(guano.get(b"TE", 1)) > 1:  # GUANO's Samplerate, if present, is the true rate.
        return max(float(guano.get(b"Samplerate", 0)) / rate or float(guano[b"TE"]), 1.0)
    fields, position = chunks.get(b"wamd", b""), 0
    while position + 8 <= len(fields):
        key, length, value = struct.unpack_from("<HIH", fields, position)
        if key == _WAMD_EXPANSION:
            return max(float(value), 1.0)
        position += 6 + length
    return 1.0


class Spans(io.RawIOBase):
    """A read-only file that presents several byte ranges of another file, joined end to end."""

    def __init__(self, file: io.BufferedReader, spans: list[range]) -> None:
        self._file, self._spans, self._position = file, spans, 0
        self._ends = list(accumulate(map(len, spans)))

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._ends[-1])[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer), 0
        while done < len(view) and self._position < self._ends[-1]:
            k = bisect_right(self._ends, self._position)
            left = self._ends[k] - self._position
            self._file.seek(self._spans[k].stop - left)
            if not (count := self._file.readinto(view[done : done + left])):
                break
            done, self._position = done + count, self._position + count
        return done


def _chunk_at(file: IO[bytes], position: int, order: str) -> tuple[bytes, int] | None:
    file.seek(position)
    if len(head := file.read(8)) < 8 or not CHUNK_NAME.match(head):
        return None
    return head[:4], struct.unpack(f"{order}I", head[4:])[0]


def _after(file: IO[bytes], end: int, order: str) -> int:
    """Return the position of the chunk that follows a chunk ending at `end`.

    A chunk of odd length should be followed by a padding byte, but many writers omit it.
    """
    return end + (end % 2 and _chunk_at(file, end, order) is None)


def _true_length(file: IO[bytes], start: int, stated: int, size: int, order: str) -> int:
    """Return the true length, in bytes, of the WAV data chunk whose samples begin at `start`.

    The `stated` length is accepted if only chunks, metadata tags or padding follow it. That length
    plus multiples of 4 GiB is also tried, because the 32-bit size may have overflowed. Otherwise
    the samples extend to a final metadata chunk or to the end of the file.
    """

    if start + stated > size:
        return stated
    for length in () if stated == 2**32 - 1 else range(stated, size - start + 1, 2**32):
        position = _after(file, start + length, order)
        while (chunk := _chunk_at(file, position, order)) and position + 8 + chunk[1] <= size + 1:
            if chunk[0] == b"data":
                return length
            position = _after(file, position + 8 + chunk[1], order)
        if (chunk and chunk[0] in _METADATA) or _is_trailer(file, position, size, length):
            return length
    return _last_metadata(file, start, size, order) - start


def _last_metadata(file: IO[bytes], start: int, size: int, order: str) -> int:
    """Return the position of a metadata chunk that ends the file, or the file's size if
    none does.
    """
    first = file.seek(max(size - _MOST_METADATA, start))
    for match in re.finditer(b"(?:%s)(....)" % b"|".join(_METADATA), file.read(), re.DOTALL):
        if 0 <= size - first - match.end() - struct.unpack(f"{order}I", match[1])[0] <= 1:
            return first + match.start()
    return size


def _is_trailer(file: IO[bytes], position: int, size: int, length: int) -> bool:
    """Say whether the bytes at `position` in a WAV file are a trailer instead of more samples.

    A trailer is padding, a metadata tag (such as ID3) or text. `size` is the file's size, and
    `length` is the number of sample bytes before `position`.
    """
    file.seek(position)
    head = file.read(_MOST_METADATA)
    is_padding = length and position + len(head) >= size and not head.strip(head[:1])
    is_text = head[:_FEWEST_BYTES].isascii() and len(re.findall(rb"[A-Za-z]{3}", head[:256])) > 3
    is_text = is_text and not re.search(rb"[\0-\x08]", head[:_FEWEST_BYTES])
    return bool(len(head) < _FEWEST_BYTES or head.startswith(TAGS) or is_padding or is_text)
