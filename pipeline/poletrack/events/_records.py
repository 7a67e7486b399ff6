"""The row and timing records that the event detectors work on. A row is one mode of one window."""

import math
from typing import NamedTuple, Self

import numpy as np

from poletrack.core import portable
from poletrack.core.settings import Plan
from poletrack.estimate.joint import mac

_DECIBELS_A_NEPER = 10 / math.log(10)
"""The factor that converts the natural logarithm of a power ratio to decibels."""

_SAME_SHAPE = 0.8
"""The modal assurance criterion above which two overlapping peaks have the same shape."""


class Timing(NamedTuple):
    """The window length and hop of a stream, in seconds."""

    window: float
    hop: float
    patience: float
    """The maximum time between two rows that count as consecutive, in seconds."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        window, hop = plan.window / plan.stream.rate, plan.hop / plan.stream.rate
        return cls(window, hop, max(window, hop) + hop / 2)

    def slot(self, time: float) -> float:
        """Return the index of the interval, about one window long, that contains `time`.

        Each interval gives one reading of an ambient mode, from its last window. The last windows
        of two intervals share no samples.
        """
        hops = math.ceil(self.window / self.hop - 1e-6)
        return (time / self.hop + 0.3) // hops if time < math.inf else time


@portable
class Row(NamedTuple):
    """One mode of one window, with the columns of `TRACK_ROW` that event detection needs."""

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
    """The mode's complex amplitude in each channel of a joint stream, or None."""

    @property
    def energy(self) -> float:
        """The mode's energy in the window, divided by the noise variance."""
        return 10 ** (self.snr_db / 10)

    def without_shape(self) -> "Row":
        """Return the row without its shape, which would make a detector's saved state too large."""
        return self if self.shape is None else self._replace(shape=None)

    def level(self, window: float) -> float:
        """Return the mean square of the mode's envelope over `window` seconds, in dB.

        Unlike the SNR, this level does not depend on the estimate of the noise.
        """
        x = abs(self.damping) * window or 1e-300
        swell = x + math.log(-math.expm1(-2 * x) / (2 * x))  # log(sinh(x) / x)
        return 20 * math.log10(self.amplitude or 1e-300) + _DECIBELS_A_NEPER * swell

    def centre(self, window: float) -> float:
        """Return the offset in seconds from the row's `time` to the centroid of its energy.

        `window` is the window length in seconds.
        """
        x = self.damping * window
        return window / 2 * (1 / x - 1 / math.tanh(x) if abs(x) > 1e-3 else -x / 3)


def likeness(one: np.ndarray | None, other: np.ndarray | None) -> float:
    """Return the modal assurance criterion of two shapes, or 1 if they cannot be compared."""
    if one is None or other is None or len(one) != len(other):
        return 1.0
    return float(mac(one[None], other[None])[0, 0])


def without_riders(rows: list[Row]) -> list[Row]:
    """Return the ambient rows, without those that lie within a larger peak of the same shape.

    Such a row is a chance spike in the larger mode's periodogram, or a machine's line that is
    passing through the peak.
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
