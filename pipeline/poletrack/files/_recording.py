"""A recording: the chosen channels of one file, named, with a rate, and read in blocks."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from poletrack._errors import InputError


@dataclass(frozen=True)
class Channel:
    name: str
    rate: float
    start: float
    is_complex: bool


@dataclass
class Recording:
    channels: list[Channel]
    length: int | None
    _samples: np.ndarray
    notices: list[str] = field(default_factory=list)

    def blocks(self) -> Iterator[list[np.ndarray]]:
        for start in range(0, len(self._samples), 65536):
            yield list(self._samples[start : start + 65536].T.copy())

    def read(self) -> list[np.ndarray]:
        return list(self._samples.T.copy())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass


def open_recording(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    channels: Sequence[str | int] = (),
    variable: str | None = None,
    dtype: str | None = None,
    fallback_rate: float | None = None,
) -> Recording:
    """Open a sound file or a .npy array."""
    import soundfile

    path = Path(path)
    try:
        samples, stated = (np.load(path), None) if path.suffix == ".npy" else soundfile.read(path)
    except (OSError, ValueError, EOFError, soundfile.SoundFileError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if not (rate := rate or stated or fallback_rate):
        raise InputError(f"{path} does not state its sample rate: give --rate HZ")
    is_complex = np.iscomplexobj(samples)
    samples = samples.astype(complex if is_complex else float).reshape(len(samples), -1)
    chosen = [int(channel) for channel in channels] or list(range(samples.shape[1]))
    names = [path.stem if samples.shape[1] == 1 else f"{path.stem}:{i}" for i in chosen]
    streams = [Channel(name, float(rate), 0.0, is_complex) for name in names]
    return Recording(streams, len(samples), samples[:, chosen])
