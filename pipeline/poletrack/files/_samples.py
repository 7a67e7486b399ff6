"""Writes samples in blocks, as floating-point WAV, as .npy, or as a table with a time column."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from poletrack.core import InputError, replacing
from poletrack.files._table import FORMATS, open_table

if TYPE_CHECKING:
    from poletrack.core.settings import Stream

_Write = Callable[[Sequence[np.ndarray]], None]


def open_samples(
    path: str | os.PathLike[str] | None, streams: Sequence["Stream"], length: int
) -> AbstractContextManager[_Write]:
    """Open a file for `length` samples of each stream, and yield a function that writes one block.

    A block is a list of one array for each stream. Except in .npy, a complex stream is written as
    two channels. If `path` is None, CSV is written to standard output.
    """
    suffix = Path(path or "").suffix.lower()
    if path and suffix == ".npy":
        return _array(Path(path), streams, length)
    if path and suffix == ".wav":
        return _wave(Path(path), streams, length)
    if suffix not in FORMATS:
        raise InputError(f"cannot write samples as {suffix}: end {path} with .wav, .npy or .csv")
    return _table(path, streams)


def _parts(block: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [
        part for one in block for part in ((one.real, one.imag) if np.iscomplexobj(one) else (one,))
    ]


@contextmanager
def _array(path: Path, streams: Sequence["Stream"], length: int) -> Iterator[_Write]:
    dtype = "<c16" if any(stream.is_complex for stream in streams) else "<f8"
    shape = (length, len(streams)) if len(streams) > 1 else (length,)

    def write(block: Sequence[np.ndarray]) -> None:
        file.write(np.column_stack(block).astype(dtype).tobytes())

    with replacing(path) as draft, draft.open("wb") as file:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield write


@contextmanager
def _wave(path: Path, streams: Sequence["Stream"], length: int) -> Iterator[_Write]:
    import soundfile

    rate = streams[0].rate
    if not rate.is_integer():
        raise InputError(f"a WAV file cannot state a rate of {rate:.9g} Hz; write .npy or .csv")
    width = sum(1 + stream.is_complex for stream in streams)
    container = "WAV" if 4 * width * length < 2**31 else "RF64"
    with (
        replacing(path) as draft,
        soundfile.SoundFile(draft, "w", int(rate), width, "FLOAT", format=container) as file,
    ):
        yield lambda block: file.write(np.column_stack(_parts(block)))


@contextmanager
def _table(path: str | os.PathLike[str] | None, streams: Sequence["Stream"]) -> Iterator[_Write]:
    ends = {False: [""], True: [" real", " imag"]}
    names = ["time (s)", *(one.name + end for one in streams for end in ends[one.is_complex])]
    columns = np.dtype([(name, float) for name in names])
    done = 0

    def write(block: Sequence[np.ndarray]) -> None:
        nonlocal done
        times = streams[0].start + (done + np.arange(len(block[0]))) / streams[0].rate
        table.write(np.rec.fromarrays([times, *_parts(block)], columns))
        done += len(times)

    with open_table(path, columns) as table:
        yield write
