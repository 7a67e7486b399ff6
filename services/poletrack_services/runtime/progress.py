"""The record of how much of a stream's analysis is already in the archive."""

import math
from dataclasses import dataclass, field

from poletrack.core import portable
from poletrack.estimate.bursts import REACH, Trigger
from poletrack.stream import Holes


@portable
@dataclass
class Progress:
    """How far a stream's results have been archived.

    The publish stage saves this record and sends it to the ingest stage. After a restart, the
    ingest stage processes some samples again, and uses the record to leave out the results that are
    already archived.
    """

    done: int = 0
    """A sample index: every window that starts before it is archived or is part of a gap."""
    trigger_time: float = -math.inf
    """The time of the latest archived trigger (a candidate from the search for bursts)."""
    holes: dict[str, int] = field(default_factory=dict)
    """The sample index at which the latest archived holes (short runs of missing samples) end.

    The key is a channel's index as text, or "None" for holes in the whole stream.
    """

    def has_trigger(self, trigger: Trigger) -> bool:
        """Say whether `trigger` is already archived.

        The comparison has a tolerance, because a trigger that is found again after the filters have
        restarted may have a slightly different time.
        """
        return trigger.time < self.trigger_time + trigger.span / (2 * REACH)

    def has_holes(self, holes: Holes) -> bool:
        return holes.stop <= self.holes.get(str(holes.channel), 0)

    def note_holes(self, holes: Holes) -> None:
        self.holes[str(holes.channel)] = holes.stop
