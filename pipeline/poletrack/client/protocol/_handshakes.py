"""Distinguishing a service that rejects a client from a service that is down behind a proxy."""

import os
import socket

import zmq
from zmq.utils.monitor import parse_monitor_message

from poletrack.core import split_host_port

_REJECTIONS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANG_UPS_A_PROBE = 5
_PROBE_SECONDS = 0.5
_GREETING = b"\xff"
"""The first byte that any ZeroMQ socket sends on a new connection."""


class Handshakes:
    """Monitor the failed handshakes of the socket `watched`, which connects to `address`.

    A service closes the connection without explanation if the client has the wrong server key. An
    SSH tunnel or a container's proxy does the same while the service behind it is down. To
    distinguish the two, a plain connection is opened after repeated failures: only a running
    service answers it with ZeroMQ's greeting.
    """

    def __init__(self, watched: zmq.Socket, address: str) -> None:
        self._watched, self._address = watched, address
        self._hang_ups, self._was_greeted = 0, False
        self.socket = watched.context.socket(zmq.PAIR)
        self.socket.rcvhwm = 0  # Unread events would block every socket of the process.
        name = f"inproc://{os.urandom(8).hex()}"
        watched.monitor(name, _REJECTIONS | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
        self.socket.connect(name)

    def were_rejected(self) -> bool:
        """Say whether the handshakes since the last call show that this client is rejected."""
        is_rejected = False
        while self.socket.poll(0):
            event = parse_monitor_message(self.socket.recv_multipart())["event"]
            is_rejected |= bool(event & _REJECTIONS)
            self._hang_ups += 1
        if self._hang_ups >= _HANG_UPS_A_PROBE and not is_rejected:
            is_greeted = _greets(self._address)
            # Require two greetings, since at the first the service may only just have started.
            is_rejected = is_greeted and self._was_greeted
            self._hang_ups, self._was_greeted = 0, is_greeted
        return is_rejected

    def close(self) -> None:
        self._watched.disable_monitor()
        self.socket.close(linger=0)


def _greets(address: str) -> bool:
    """Say whether a plain connection to `address` receives the first byte of ZeroMQ's greeting."""
    scheme, _, place = address.partition("://")
    try:
        with (
            socket.socket(socket.AF_UNIX)
            if scheme == "ipc"
            else socket.create_connection(split_host_port(place), _PROBE_SECONDS)
        ) as probe:
            if scheme == "ipc":
                probe.settimeout(_PROBE_SECONDS)
                probe.connect(f"\0{place[1:]}" if place.startswith("@") else place)
            return probe.recv(1) == _GREETING
    except OSError:
        return False
