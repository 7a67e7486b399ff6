"""The clients of the service: sending samples, subscribing, asking for status and exporting.

The subpackage `protocol` holds the code that the clients share with the service.
"""

from poletrack.client._export import export, open_archive
from poletrack.client._relay_sender import RelaySender
from poletrack.client._sender import Sender
from poletrack.client._status import acknowledge, joint_globs, status
from poletrack.client._subscriber import Subscriber, latest_messages
