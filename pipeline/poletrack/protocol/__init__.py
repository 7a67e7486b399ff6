"""The wire format, connections and keys, which the clients and the service share."""

from poletrack.protocol import wire
from poletrack.protocol._archive import APPLICATION_ID, ARCHIVE_VERSION, ROWS_A_MESSAGE
from poletrack.protocol._connection import (
    Connection,
    new_socket,
    receive_frames,
    refusal_error,
    send_frames,
    wait,
)
from poletrack.protocol._keys import KeyFile, read_key_pair, read_public_key
from poletrack.protocol._names import (
    DEFAULT_INGEST,
    DEFAULT_PUBLISH,
    check_address,
    check_channel_names,
    check_stream_name,
    is_loopback,
    split_host_port,
)

__all__ = [
    "APPLICATION_ID",
    "ARCHIVE_VERSION",
    "DEFAULT_INGEST",
    "DEFAULT_PUBLISH",
    "ROWS_A_MESSAGE",
    "Connection",
    "KeyFile",
    "check_address",
    "check_channel_names",
    "check_stream_name",
    "is_loopback",
    "new_socket",
    "read_key_pair",
    "read_public_key",
    "receive_frames",
    "refusal_error",
    "send_frames",
    "split_host_port",
    "wait",
    "wire",
]
