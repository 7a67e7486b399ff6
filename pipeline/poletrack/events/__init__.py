"""Events from tracks: bursts, their coincidences between streams, and shifts from a baseline."""

from poletrack.events._detector import EventDetector
from poletrack.events._records import EVENT

__all__ = ["EVENT", "EventDetector"]
