"""The record of a burst, which is kept so that it can be matched with other streams' bursts.

A burst is a short, strong signal. It comes either from a cluster of rows (modes fitted to windows)
or from a trigger (a detection by the matched-filter search of the samples).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from poletrack.core import portable
from poletrack.core.tables import Event
from poletrack.estimate.bursts import REACH, Trigger, extent


@portable
@dataclass(frozen=True, slots=True)
class Burst:
    """A burst's event, with the data needed to test it for coincidence with other bursts."""

    event: Event
    window: float
    """The window length in seconds, which limits the resolution in time and frequency."""
    observed: float
    """The number of seconds of the stream that were analysed since its previous burst."""
    trigger: Trigger | None = None
    """The matched-filter detection behind the burst, or None if the burst was made from rows."""

    @classmethod
    def of(cls, stream: str, trigger: Trigger) -> Self:
        """Make a burst from a matched-filter trigger, filling in only its time and SNR.

        The duration and frequency are left as NaN, because most triggers are noise and are never
        reported.
        """
        snr_db, unknown = 10 * math.log10(trigger.energy), math.nan
        event = Event("burst", stream, trigger.time, unknown, unknown, snr_db)
        return cls(event, trigger.span / (2 * REACH), trigger.searched, trigger)

    @property
    def band(self) -> tuple[float, float]:
        """The burst's frequency range in Hz, widened by half an FFT bin on each side."""
        margin = 0.5 / self.window
        return self.event.frequency_low - margin, self.event.frequency_high + margin

    @property
    def size(self) -> int:
        """The memory that the burst's trigger takes, in bytes, or 0 if it has no trigger."""
        return self.trigger.size if self.trigger else 0


def template_event(stream: str, trigger: Trigger, peak: np.void) -> Event:
    """Return the burst event for a `peak` of a trigger's matched-filter output.

    Each peak is the match of one template with the samples.
    """
    duration, frequency, low, high = extent(trigger, peak)
    snr_db = 10 * math.log10(peak["energy"])
    return Event("burst", stream, float(peak["time"]), duration, frequency, snr_db, low, high)
