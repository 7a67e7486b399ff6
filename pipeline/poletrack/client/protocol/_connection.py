"""The client side of a ZeroMQ connection, used by senders, subscribers and the service's stages."""

import logging
import math
import os
import time
from contextlib import suppress
from functools import cache
from typing import cast

import zmq

from poletrack.client.protocol import wire
from poletrack.client.protocol._channel import Channel
from poletrack.client.protocol._handshakes import Handshakes
from poletrack.client.protocol._keys import KeyFile, read_key_pair, read_public_key
from poletrack.core import PoletrackError, ServiceError, SettingsError, check_address

log = logging.getLogger("poletrack")

# Plain integers: arithmetic on pyzmq's enums costs more than sending a frame.
_NOW = int(zmq.DONTWAIT)
_NOW_WITH_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE, _WRITABLE, _EVENTS = int(zmq.POLLIN), int(zmq.POLLOUT), int(zmq.EVENTS)

_UNACKNOWLEDGED_MS = 30_000
_REDIAL_SECONDS = 1.0


@cache
def _context(pid: int) -> zmq.Context:
    """Return the ZeroMQ context of process `pid`. A forked child cannot use its parent's."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, min(1 << 15, context.get(zmq.SOCKET_LIMIT)))
    return context


def new_socket(kind: int, address: str) -> zmq.Socket:
    """Return a socket for `address` that closes without lingering, and detects dead TCP peers."""
    socket = _context(os.getpid()).socket(kind)
    socket.linger = 0
    socket.ipv6 = address.startswith("tcp://[")
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 10
    socket.tcp_keepalive_intvl = 5
    socket.tcp_keepalive_cnt = 4
    socket.tcp_maxrt = _UNACKNOWLEDGED_MS  # Keepalive pauses while data is unacknowledged.
    return socket


def send_frames(socket: zmq.Socket, frames: wire.Frames) -> None:
    """Queue one message without waiting."""
    for frame in frames[:-1]:
        socket.send(frame, _NOW_WITH_MORE)
    socket.send(frames[-1], _NOW)


def receive_frames(socket: zmq.Socket) -> wire.Frames | None:
    """Return the frames of the next message without waiting, or None if no message has arrived."""
    try:
        frame = socket.recv(_NOW, copy=False)
    except zmq.Again:
        return None
    frames = [frame.bytes]
    while frame.more:  # This is faster than `recv_multipart`, which queries the socket each time.
        frame = socket.recv(_NOW, copy=False)
        frames.append(frame.bytes)
    return frames


def wait(sockets: list[zmq.Socket | int], seconds: float) -> bool:
    """Wait up to `seconds` for a socket or file descriptor to be readable. Say whether any is."""
    milliseconds = math.ceil(max(seconds, 0) * 1000)
    return bool(zmq.zmq_poll([(socket, _READABLE) for socket in sockets], milliseconds))


class Connection(Channel):
    """A ZeroMQ DEALER connection to the service, which sends ``welcome`` after every reconnection.

    No message is queued while the service is unreachable. So after each ``welcome``, the caller
    must resend every request that has not been answered.

    If the service rejects this client's keys before it has ever admitted the client, `receive`
    raises `ServiceError`. A later rejection is only logged, and the connection keeps retrying.
    """

    def __init__(
        self, address: str, stage: str, key: KeyFile | None, server_key: KeyFile | None
    ) -> None:
        self.address = check_address(address)
        self._stage = stage
        if (key is None) != (server_key is None):
            raise SettingsError("give both keys: your own secret one and the service's public one")
        keys = key and server_key and (*read_key_pair(key), read_public_key(server_key))
        self._has_keys = bool(keys)
        self._was_welcome = self._is_turned_away = False
        self._redial_at = math.inf
        try:
            self.socket = new_socket(zmq.DEALER, address)
            self._handshakes: Handshakes | None = Handshakes(self.socket, address)
        except zmq.ZMQError as error:
            raise ServiceError(f"cannot open a socket: {error}; raise `ulimit -n`") from None
        if keys:
            self.socket.curve_publickey, self.socket.curve_secretkey = keys[:2]
            self.socket.curve_serverkey = keys[2]
        self.socket.probe_router = 1
        self.socket.immediate = 1
        self.socket.sndhwm = 0  # No queue limit is needed, as the service's credit sets one.
        try:
            self.socket.connect(address)
        except zmq.ZMQError:
            self.close()
            raise SettingsError(f"cannot connect to {address}: name one host and port") from None

    def send(self, frames: wire.Frames) -> bool:
        try:
            send_frames(self.socket, frames)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0) -> wire.Message | None:
        if timeout > 0:
            wait(self.sockets, timeout)
        frames = receive_frames(self.socket)
        if frames is None:
            self._check_handshakes()
            return None
        try:
            message = wire.decode(frames)
        except wire.Refusal as error:
            raise ServiceError(f"cannot read the answer from {self.address}: {error}") from None
        if message.type == "welcome":
            self._stop_watching_handshakes()
            self._was_welcome, self._is_turned_away, self._redial_at = True, False, math.inf
            if (stage := message.header.get("stage")) != self._stage:
                raise SettingsError(
                    f"{self.address} is the service's {stage} address: give its {self._stage}"
                    " address, as shown on the line that starts with 'ready'"
                )
        return message

    def unanswered(self, timeout: float) -> ServiceError:
        if self._is_turned_away:
            return ServiceError(self._rejection())
        return ServiceError(
            f"no service has answered at {self.address} for {timeout:g} s: "
            "start `poletrack run`, or check the address"
        )

    @property
    def sockets(self) -> list[zmq.Socket | int]:
        """The sockets to pass to `wait` before calling `receive`."""
        return [self.socket] if self._handshakes is None else [self.socket, self._handshakes.socket]

    def close(self, linger: float = 0.0) -> None:
        self.is_closed = True
        self._stop_watching_handshakes()
        self.socket.close(linger=int(linger * 1000))

    def _check_handshakes(self) -> None:
        """Detect rejected handshakes, and reconnect after a rejection.

        Handshakes are monitored only while disconnected, as a monitor takes two file descriptors.
        """
        now = time.monotonic()
        if self._handshakes is None:
            if not cast(int, self.socket.get(_EVENTS)) & _WRITABLE:
                self._handshakes = Handshakes(self.socket, self.address)
                self._redial_at = now + _REDIAL_SECONDS  # A rejection may have gone unseen.
        elif self._handshakes.were_rejected():
            if not self._was_welcome:
                raise ServiceError(self._rejection())
            if not self._is_turned_away:
                log.warning("%s. The connection will keep retrying", self._rejection())
            self._is_turned_away = True
            self._redial_at = min(self._redial_at, now + _REDIAL_SECONDS)
        if now >= self._redial_at:  # ZeroMQ does not reconnect by itself after a rejection.
            self._redial_at = math.inf
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.address)
            self.socket.connect(self.address)

    def _rejection(self) -> str:
        cure = (
            "check that it lists your public key for this role, and that the server key is its own"
            if self._has_keys
            else "if it is a poletrack service, it needs your key and its server key"
        )
        return f"{self.address} did not let us in: {cure}"

    def _stop_watching_handshakes(self) -> None:
        if self._handshakes is not None:
            self._handshakes.close()
            self._handshakes = None


def refusal_error(message: wire.Message) -> PoletrackError:
    """Return the exception to raise for a ``refused`` message from the service."""
    code, text = message.text("code"), f"the service refused: {message.text('message')}"
    if code == "settings":
        return SettingsError(text)
    return (
        ServiceError(text) if code in ("full", "version", "forbidden") else wire.Refusal(code, text)
    )
