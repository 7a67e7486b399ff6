"""The wire format, connections and keys, which the clients and the service share."""

from poletrack.client.protocol._archive import APPLICATION_ID, ARCHIVE_VERSION, ROWS_A_MESSAGE
from poletrack.client.protocol._channel import Channel
from poletrack.client.protocol._connection import (
    Connection,
    new_socket,
    receive_frames,
    refusal_error,
    send_frames,
    wait,
)
from poletrack.client.protocol._keys import KeyFile, read_key_pair, read_public_key
