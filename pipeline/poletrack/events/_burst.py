"""A burst as it waits for a coincidence, whether it was found in the rows or in the samples."""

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
    """A burst's event, and what is needed to compare it with others."""

    event: Event
    window: float
    """The window's length in seconds, which limits how well time and frequency are known."""
    observed: float
    """The seconds of its stream that were analysed since its previous burst."""
    trigger: Trigger | None = None
    """If it was found in the samples, and not in the rows."""

    @classmethod
    def of(cls, stream: str, trigger: Trigger) -> Self:
        """With only the time and strength in its event. Most triggers are noise."""
        snr_db, unknown = 10 * math.log10(trigger.energy), math.nan
        event = Event("burst", stream, trigger.time, unknown, unknown, snr_db)
        return cls(event, trigger.span / (2 * REACH), trigger.searched, trigger)

    @property
    def band(self) -> tuple[float, float]:
        margin = 0.5 / self.window
        return self.event.frequency_low - margin, self.event.frequency_high + margin

    @property
    def size(self) -> int:
        """The bytes of its trigger."""
        return self.trigger.size if self.trigger else 0


def template_event(stream: str, trigger: Trigger, peak: np.void) -> Event:
    """The burst that one of a trigger's peaks describes."""
    duration, frequency, low, high = extent(trigger, peak)
    snr_db = 10 * math.log10(peak["energy"])
    return Event("burst", stream, float(peak["time"]), duration, frequency, snr_db, low, high)
