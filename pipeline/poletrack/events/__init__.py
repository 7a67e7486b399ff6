"""Events: bursts, their coincidences between streams, shifts, leaks and silences."""

from poletrack.events._detector import EventDetector
from poletrack.events._watch import Watch
from poletrack.tables import EVENT

__all__ = ["EVENT", "EventDetector", "Watch"]
