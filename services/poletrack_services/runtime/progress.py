"""How much of a stream the archive has."""

import math
from dataclasses import dataclass, field

from poletrack.core import portable
from poletrack.estimate.bursts import REACH, Trigger
from poletrack.stream import Holes


@portable
@dataclass
class Progress:
    """Publish keeps it, and tells ingest, which cuts some samples again after a restart."""

    done: int = 0
    """Every window that starts before this sample is accounted for."""
    trigger_time: float = -math.inf
    """That of the latest trigger."""
    holes: dict[str, int] = field(default_factory=dict)
    """Where the latest holes stop, for the stream and for each channel that had its own."""

    def has_trigger(self, trigger: Trigger) -> bool:
        """One that is found again after a filter's new warm-up may have moved a little."""
        return trigger.time < self.trigger_time + trigger.span / (2 * REACH)

    def has_holes(self, holes: Holes) -> bool:
        return holes.stop <= self.holes.get(str(holes.channel), 0)

    def note_holes(self, holes: Holes) -> None:
        self.holes[str(holes.channel)] = holes.stop
