"""The connecting side of the wire, shared by senders, subscribers and the service's own stages."""

import math
import os
import time
from collections.abc import Iterator
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from poletrack._errors import PoletrackError, ServiceError, SettingsError
from poletrack.protocol import wire
from poletrack.protocol._keys import KeyFile, read_key_pair, read_public_key
from poletrack.protocol._names import check_address

# Plain integers: arithmetic on pyzmq's enums costs more than sending a frame.
_NOW = int(zmq.DONTWAIT)
_NOW_WITH_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)

_REJECTIONS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_HANG_UPS_BEFORE_GIVING_UP = 10


@cache
def _context(pid: int) -> zmq.Context:
    """One context for each process, since a forked child cannot use its parent's."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 1 << 15)
    return context


def new_socket(kind: int, address: str) -> zmq.Socket:
    """A socket for `address` that closes at once, and notices a peer whose machine is gone."""
    socket = _context(os.getpid()).socket(kind)
    socket.linger = 0
    socket.ipv6 = address.startswith("tcp://[")
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 10
    socket.tcp_keepalive_intvl = 5
    socket.tcp_keepalive_cnt = 4
    return socket


def send_frames(socket: zmq.Socket, frames: wire.Frames) -> None:
    """Queue one message without waiting."""
    for frame in frames[:-1]:
        socket.send(frame, _NOW_WITH_MORE)
    socket.send(frames[-1], _NOW)


def receive_frames(socket: zmq.Socket) -> wire.Frames | None:
    """The next message if one has arrived."""
    try:
        return socket.recv_multipart(_NOW)
    except zmq.Again:
        return None


def wait(sockets: list[zmq.Socket | int], seconds: float) -> bool:
    """Sleep until one of the sockets or file descriptors is readable, and say whether one is."""
    milliseconds = math.ceil(max(seconds, 0) * 1000)
    return bool(zmq.zmq_poll([(socket, _READABLE) for socket in sockets], milliseconds))


class Connection:
    """A DEALER socket on which the service sends ``welcome`` after every connection.

    Nothing is queued while the service is away. Whoever holds a connection therefore says
    everything again that is still unanswered when the next ``welcome`` arrives.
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
        self._hang_ups = 0
        try:
            self.socket = new_socket(zmq.DEALER, address)
            self._handshakes: zmq.Socket | None = self.socket.get_monitor_socket(
                _REJECTIONS | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
                f"inproc://{os.urandom(8).hex()}",
            )
        except zmq.ZMQError as error:
            raise ServiceError(f"cannot open a socket: {error}; raise `ulimit -n`") from None
        if keys:
            self.socket.curve_publickey, self.socket.curve_secretkey = keys[:2]
            self.socket.curve_serverkey = keys[2]
        self.socket.probe_router = 1
        self.socket.immediate = 1
        self.socket.sndhwm = 0  # Credits bound what is sent.
        try:
            self.socket.connect(address)
        except zmq.ZMQError:
            self.close()
            raise SettingsError(f"cannot connect to {address}: name one host and port") from None

    def send(self, frames: wire.Frames) -> bool:
        """Queue a message, and say whether the service is there to take it."""
        try:
            send_frames(self.socket, frames)
        except zmq.Again:
            return False
        return True

    def receive(self, timeout: float = 0.0) -> wire.Message | None:
        """The next message, or None if none has come after at most `timeout` seconds."""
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
            if (stage := message.header.get("stage")) != self._stage:
                raise SettingsError(
                    f"{self.address} is the service's {stage} address: give its {self._stage}"
                    " address, as shown on the line that starts with 'ready'"
                )
        return message

    def answers(self, timeout: float) -> Iterator[wire.Message]:
        """Those that come within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            if (message := self.receive(min(left, 1.0))) is not None:
                yield message

    def unanswered(self, timeout: float) -> ServiceError:
        """The exception for having waited so long in vain."""
        return ServiceError(
            f"no service has answered at {self.address} for {timeout:g} s: "
            "start `poletrack run`, or check the address"
        )

    @property
    def sockets(self) -> list[zmq.Socket | int]:
        """What to `wait` for before calling `receive`."""
        return [self.socket] if self._handshakes is None else [self.socket, self._handshakes]

    def close(self, linger: float = 0.0) -> None:
        self._stop_watching_handshakes()
        self.socket.close(linger=int(linger * 1000))

    def _check_handshakes(self) -> None:
        while self._handshakes is not None and (frames := receive_frames(self._handshakes)):
            # A service that rejects a key may simply hang up, but so does one that is killed.
            self._hang_ups += 1
            rejected = parse_monitor_message(frames)["event"] & _REJECTIONS
            if rejected or self._hang_ups >= _HANG_UPS_BEFORE_GIVING_UP:
                cure = (
                    "check that it lists your public key, and that the server key is its own"
                    if self._has_keys
                    else "if it is a poletrack service, it needs your key and its server key"
                )
                raise ServiceError(f"{self.address} did not let us in: {cure}")

    def _stop_watching_handshakes(self) -> None:
        if self._handshakes is not None:
            self.socket.disable_monitor()
            self._handshakes.close(linger=0)
            self._handshakes = None


def refusal_error(message: wire.Message) -> PoletrackError:
    """The exception for a ``refused`` message."""
    code, text = message.text("code"), f"the service refused: {message.text('message')}"
    if code == "settings":
        return SettingsError(text)
    return ServiceError(text) if code in ("full", "version") else wire.Refusal(code, text)
