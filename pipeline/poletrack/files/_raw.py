"""Reads headerless samples of a stated type from a file, and raw or WAV samples from a pipe."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from poletrack.core import InputError
from poletrack.files import _wave
from poletrack.files._foreign import seems_to_have_header
from poletrack.files._source import Request, Source, block_rows, sliced

SUFFIXES = {".cfile": "cf32", ".fc32": "cf32", ".sc16": "ci16"} | {
    f".{name}": name for name in ("f32", "f64", "s16", "cf32", "cf64", "cs16", "cs8", "cu8")
}
"""The sample type that each raw-file extension implies."""

_HEAD_BYTES = 1024
_LARGEST_CHUNK = 2**24
_SHORT_NAME = re.compile(r"([rc]?)([fisu])(8|16|32|64)(?:_?([lb])e)?")
_WAVE_TYPES = {(1, 8): "u8", (1, 16): "i16", (1, 32): "i32", (3, 32): "f32", (3, 64): "f64"}


@dataclass(frozen=True)
class Encoding:
    """How rows of `width` interleaved channels are laid out in bytes."""

    part: np.dtype
    is_complex: bool
    width: int
    zero: float = 0.0
    scale: float = 1.0

    @classmethod
    def named(cls, name: str, width: int) -> "Encoding":
        """Parse a sample type as SigMF (``ci16_le``), ALSA (``S16_LE``) or numpy names it."""
        try:
            # Short names count bits, but numpy's count bytes. "f8" is read as numpy's float64,
            # because there are no 8-bit floats. "i8" is read as an 8-bit integer.
            if (match := _SHORT_NAME.fullmatch(name.lower())) and name != "f8":
                kind, size = match[2].replace("s", "i"), int(match[3]) // 8
                dtype = np.dtype(f"{'>' if match[4] == 'b' else '<'}{kind}{size}")
                is_complex = match[1] == "c"
            else:
                dtype = np.dtype(name)
                if is_complex := dtype.kind == "c":
                    dtype = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
        except (TypeError, ValueError, SyntaxError):
            dtype = np.dtype(object)
        if dtype.kind not in "fiu":
            raise InputError(
                f"{name!r} is not a type of sample; give one such as int16, float32, complex64, "
                "ci16_le or rf32_be"
            )
        # Receivers centre unsigned I/Q samples on mid-scale. Remove that offset, which would
        # otherwise appear as a mode at 0 Hz.
        zero = np.iinfo(dtype).max / 2 if is_complex and dtype.kind == "u" else 0.0
        return cls(dtype, is_complex, width, zero)

    @property
    def row_bytes(self) -> int:
        return self.part.itemsize * (1 + self.is_complex) * self.width

    def decode(self, data: bytes) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            parts = (np.frombuffer(data, self.part).astype(float) - self.zero) * self.scale
        return (parts.view(complex) if self.is_complex else parts).reshape(-1, self.width)

    def count(self, size: int) -> int:
        """Return the number of rows in `size` bytes.

        Raise `InputError` if it is not a whole number.
        """
        if size < 0 or size % self.row_bytes:
            raise InputError(
                f"its {size} bytes are not a whole number of {self.row_bytes}-byte samples; "
                "it is truncated, or its samples have another type"
            )
        return size // self.row_bytes

    def source(self, path: Path, length: int, offset: int = 0) -> Source:
        """Return a source of the `length` rows that start at byte `offset` of a file."""

        def rows(wanted: slice) -> np.ndarray:
            with path.open("rb") as file:
                file.seek(offset + wanted.start * self.row_bytes)
                return self.decode(file.read((wanted.stop - wanted.start) * self.row_bytes))

        columns = range(self.width)
        blocks = sliced(rows, length, self.width)
        return Source([*map(str, columns)], length, blocks, columns if self.is_complex else ())


def read(request: Request) -> Source:
    name = request.dtype or SUFFIXES[request.path.suffix.lower()]
    encoding = Encoding.named(name, request.interleaved)
    source = encoding.source(request.path, encoding.count(request.path.stat().st_size))
    with request.path.open("rb") as file:
        if _has_header(file.read(_HEAD_BYTES), encoding):
            request.guess("it seems to begin with a header, which is read as samples too", "span")
    return replace(source, found=f"{source.length} raw samples")


def _has_header(head: bytes, encoding: Encoding) -> bool:
    """Say whether the first bytes of a raw file look like a header.

    One sign is readable words. If the samples are floats, another sign is subnormal (tiny) values,
    which is how a header's integers look when read as floats.
    """
    if encoding.part.kind != "f" or encoding.part.itemsize < 4:
        return seems_to_have_header(head)
    sizes = abs(np.frombuffer(head, encoding.part, len(head) // encoding.part.itemsize))
    is_subnormal = (sizes > 0) & (sizes < np.finfo(encoding.part).tiny)
    return seems_to_have_header(head) or bool(is_subnormal[:64].any() and is_subnormal.mean() < 0.5)


def read_pipe(pipe: io.BufferedReader, request: Request) -> Source:
    """Read raw samples or a WAV stream from a pipe. Each block is yielded as soon as it arrives."""
    if request.dtype is None or pipe.peek(4).startswith(b"RIFF"):
        encoding, rate, size = _wave_header(pipe)
    else:
        encoding, rate, size = Encoding.named(request.dtype, request.interleaved), None, None

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        pending, total = b"", 0
        for data in _sample_bytes(pipe, size, block_rows(encoding.width) * encoding.row_bytes):
            pending, total = pending + data, total + len(data)
            whole = len(pending) - len(pending) % encoding.row_bytes
            yield encoding.decode(pending[:whole])[:, list(columns)]
            pending = pending[whole:]
        if not encoding.count(total):
            raise InputError("it is empty")

    described = encoding.source(request.path, 0)
    return replace(described, length=None, blocks=blocks, rate=rate, found="raw samples")


def _sample_bytes(pipe: io.BufferedReader, size: int | None, most: int) -> Iterator[bytes]:
    """Yield the sample bytes from a pipe, at most `most` bytes at a time.

    `size` is the stated size of a WAV's first data chunk, or None to read everything. Later data
    chunks are read too, and other chunks are skipped. Bytes after a data chunk that begin neither a
    chunk nor a metadata tag (such as ID3) are treated as more samples.
    """
    is_data = True
    while size is not None:
        padding = size % 2
        while size and (data := pipe.read1(min(most, size))):
            size -= len(data)
            if is_data:
                yield data
        head = pipe.read(padding + 8)
        if len(head) < padding + 8 or head.startswith(_wave.TAGS, padding):
            return
        if _wave.CHUNK_NAME.match(head, padding):
            is_data, size = head[padding:-4] == b"data", int.from_bytes(head[-4:], "little")
            if is_data or size < _LARGEST_CHUNK:
                continue
        elif not is_data:
            return
        size = None
        yield head
    while data := pipe.read1(most):
        yield data


def _wave_header(pipe: io.BufferedReader) -> tuple[Encoding, float, int | None]:
    """Consume a WAV header; return the encoding, the rate and, if it is stated, the data's size."""
    try:
        pipe.read(12)
        chunks: dict[bytes, bytes] = {}
        while (chunk := struct.unpack("<4sI", pipe.read(8)))[0] != b"data":
            body = pipe.read(min(chunk[1] + chunk[1] % 2, _LARGEST_CHUNK))
            chunks |= {chunk[0]: body} if chunk[0] in _wave.USEFUL else {}
    except struct.error:
        raise InputError("its WAV header is truncated or damaged") from None
    tag, width, rate, _, bits = _wave.Format.of(chunks.get(b"fmt ", b""))
    if (tag, bits) not in _WAVE_TYPES or not width:
        raise InputError("a piped WAV must hold floats, or integers of 8, 16 or 32 bits")
    encoding = Encoding.named(_WAVE_TYPES[tag, bits], width)
    if tag == 1:
        encoding = replace(encoding, zero=128.0 * (bits == 8), scale=2.0 ** (1 - bits))
    size = chunk[1] if 0 < chunk[1] < _wave.UNKNOWN_SIZE else None
    return encoding, rate * _wave.time_expansion(chunks, rate), size
