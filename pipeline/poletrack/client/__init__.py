"""The two ends of the wire that users hold: `Sender` and `Subscriber`."""

from poletrack.client._sender import Sender
from poletrack.client._subscriber import Subscriber

__all__ = ["Sender", "Subscriber"]
