"""The `Signal` class: samples in memory, with their rate, start time and channel names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core._cells import printable
from poletrack.core._clocks import as_time, clock_origin
from poletrack.core._errors import InputError
from poletrack.core._samples import as_numbers, as_rate

_MOST_NAMES = 8


class Signal:
    """Evenly spaced samples of one or more channels, with their rate, start time and names.

    `read` returns a signal, and `track` accepts a signal as its source.

    Parameters
    ----------
    samples
        A real or complex array of the shape (time,) or (time, channels). NaN marks a missing
        sample.
    rate
        The sample rate, in Hz.
    start
        The time of the first sample, in seconds or as a date. A date is converted to Unix time, and
        is taken as UTC if it has no time zone.
    names
        A name for each channel, which becomes the name of its stream in the results of `track`. The
        default is ``samples`` for one channel, and ``samples:0``, ``samples:1`` and so on for
        several.

    Attributes
    ----------
    samples
        The samples, always of the shape (time, channels).
    rate
        The sample rate, in Hz.
    start
        The time of the first sample, in seconds.
    names
        The list of the channels' names.
    notes
        A list of messages that say what `read` assumed or changed while reading the file.

    Examples
    --------
    >>> signal = poletrack.Signal(np.zeros((500, 2)), 100, names=["north", "east"])
    >>> signal
    Signal: 500 samples (5 s) at 100 Hz, in 2 channels: north, east
    >>> signal.times[:3]
    array([0.  , 0.01, 0.02])
    """

    def __init__(
        self,
        samples: ArrayLike,
        rate: float,
        start: Any = 0.0,
        names: Sequence[str] | str | None = None,
    ) -> None:
        array = as_numbers(samples)
        if array.ndim not in (1, 2):
            raise InputError(f"samples have the shape {array.shape}: give (time, channels)")
        self.samples = array[:, None] if array.ndim == 1 else array
        self.rate = as_rate(rate)
        self.start, self._is_dated = as_time(start)
        width = self.samples.shape[1]
        if names is None:
            names = ["samples"] if width == 1 else [f"samples:{k}" for k in range(width)]
        self.names = [names] if isinstance(names, str) else [str(name) for name in names]
        if len(self.names) != width:
            raise InputError(
                f"there are {len(self.names)} names for samples of the shape {array.shape}: "
                "give one for each column"
            )
        self.notes: list[str] = []
        # The channels that are real, although stored in one array with complex channels.
        self._real_names: set[str] = set()

    @property
    def times(self) -> np.ndarray:
        """The time of each sample, in seconds."""
        return self.start + np.arange(len(self)) / self.rate

    def __len__(self) -> int:
        return len(self.samples)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.samples, dtype, copy=copy)

    def __repr__(self) -> str:
        kind = "complex " if self.samples.dtype.kind == "c" else ""
        start = clock_origin(self.start, True)[1] if self._is_dated else f"{self.start:.15g} s"
        names = [
            *map(printable, self.names[:_MOST_NAMES]),
            *["..."] * (len(self.names) > _MOST_NAMES),
        ]
        channels = "1 channel" if len(self.names) == 1 else f"{len(self.names)} channels"
        head = (
            f"Signal: {len(self):,} {kind}samples ({len(self) / self.rate:.6g} s) at "
            f"{self.rate:.9g} Hz{f' from {start}' if self.start else ''}, "
            f"in {channels}: {', '.join(names)}"
        )
        return "\n".join([head, *(f"note: {printable(note)}" for note in self.notes)])
