"""What the detectors read, one record at a time."""

import math
from typing import NamedTuple, Self

import numpy as np

from poletrack.core import portable
from poletrack.core.settings import Plan
from poletrack.estimate.joint import mac

_DECIBELS_A_NEPER = 10 / math.log(10)
"""Of a power."""

_SAME_SHAPE = 0.8


class Timing(NamedTuple):
    """A stream's windows, in seconds."""

    window: float
    hop: float
    patience: float
    """Rows are consecutive if no further apart than this, so that their windows touch."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        window, hop = plan.window / plan.stream.rate, plan.hop / plan.stream.rate
        return cls(window, hop, max(window, hop) + hop / 2)

    def slot(self, time: float) -> float:
        """Return the number of the ambient reading at a time. Two readings share no samples."""
        hops = math.ceil(self.window / self.hop - 1e-6)
        return (time / self.hop + 0.3) // hops if time < math.inf else time


@portable
class Row(NamedTuple):
    """The columns of a track's row that events depend on."""

    track: int
    time: float
    frequency: float
    frequency_std: float
    damping: float
    damping_std: float
    amplitude: float
    chirp_rate: float
    snr_db: float
    shape: np.ndarray | None = None
    """Its complex amplitude in each channel, if the stream is joint."""

    @property
    def energy(self) -> float:
        """Over the noise variance."""
        return 10 ** (self.snr_db / 10)

    def without_shape(self) -> "Row":
        """Return the row as a detector keeps it, since shapes would swell the saved state."""
        return self if self.shape is None else self._replace(shape=None)

    def level(self, window: float) -> float:
        """Its mean square over a window of that length in dB, which the noise has no part in."""
        x = abs(self.damping) * window or 1e-300
        swell = x + math.log(-math.expm1(-2 * x) / (2 * x))  # log(sinh(x) / x)
        return 20 * math.log10(self.amplitude or 1e-300) + _DECIBELS_A_NEPER * swell

    def centre(self, window: float) -> float:
        """The seconds from `time` to the centre of the mode's energy in a window of that length."""
        x = self.damping * window
        return window / 2 * (1 / x - 1 / math.tanh(x) if abs(x) > 1e-3 else -x / 3)


def likeness(one: np.ndarray | None, other: np.ndarray | None) -> float:
    """Return the modal assurance criterion of two shapes, or 1 if they cannot be compared."""
    if one is None or other is None or len(one) != len(other):
        return 1.0
    return float(mac(one[None], other[None])[0, 0])


def without_riders(rows: list[Row]) -> list[Row]:
    """Drop the ambient rows that ride on a larger peak of the same shape.

    Such a row is a chance spike of that mode's periodogram, or a machine's line that is passing.
    """
    return [
        row
        for row in rows
        if not any(
            other.amplitude > row.amplitude
            and abs(other.frequency - row.frequency)
            < max(other.damping / math.pi, 2 * other.frequency_std)
            and likeness(other.shape, row.shape) > _SAME_SHAPE
            for other in rows
        )
    ]
