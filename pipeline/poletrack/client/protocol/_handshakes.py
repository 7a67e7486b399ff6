"""Telling a service that turns us away from one that is down behind a forwarder."""

import os
import socket

import zmq
from zmq.utils.monitor import parse_monitor_message

from poletrack.core import split_host_port

_REJECTIONS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANG_UPS_A_PROBE = 5
_PROBE_SECONDS = 0.5
_GREETING = b"\xff"
"""The first byte from any ZeroMQ socket."""


class Handshakes:
    """Watches those of the socket `watched`, which connects to `address`.

    A service simply hangs up on a wrong server key. So does `ssh -L` or a container's proxy on
    everybody while the service is down, but then nothing greets a plain connection.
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
        """Whether the handshakes since the last call show that we are not wanted."""
        is_rejected = False
        while self.socket.poll(0):
            event = parse_monitor_message(self.socket.recv_multipart())["event"]
            is_rejected |= bool(event & _REJECTIONS)
            self._hang_ups += 1
        if self._hang_ups >= _HANG_UPS_A_PROBE and not is_rejected:
            is_greeted = _greets(self._address)
            is_rejected = is_greeted and self._was_greeted  # The first time it may just have begun.
            self._hang_ups, self._was_greeted = 0, is_greeted
        return is_rejected

    def close(self) -> None:
        self._watched.disable_monitor()
        self.socket.close(linger=0)


def _greets(address: str) -> bool:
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
