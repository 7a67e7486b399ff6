"""The server side of the wire protocol: binding a socket, admitting clients and answering them."""

import enum
import errno
import logging
import os
import socket
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq

from poletrack import ServiceError
from poletrack.client.protocol import new_socket, receive_frames, send_frames, wire
from poletrack.core.settings import Config
from poletrack_services.runtime.gate import Gate

log = logging.getLogger(__name__)

Peer = bytes
Handler = Callable[[Peer, wire.Message], None]

_MESSAGES_AT_ONCE = 256
"""The maximum number of messages that one call of `serve` reads, so that other work gets a turn."""
_BACKLOG = 4096


class Delivery(enum.Enum):
    """The outcome of a send: the message is queued, the peer's queue is full, or the peer left."""

    QUEUED = enum.auto()
    FULL = enum.auto()
    GONE = enum.auto()


class Listener:
    """The ZeroMQ ROUTER socket on which one stage of the service listens for clients.

    `stage` is the name of the setting that holds the address. With `movable`, a free port is used
    instead if the default address is already in use.
    """

    def __init__(self, stage: str, config: Config, *, movable: bool) -> None:
        config.check_exposure(stage)
        address: str = getattr(config, stage)
        self.refused: Counter[str] = Counter()
        """The number of refused messages by refusal code. The stage reports and clears it."""
        self._welcome = wire.encode("welcome", stage=stage, joint=config.joint_globs)
        self.socket = new_socket(zmq.ROUTER, address)
        self.socket.router_mandatory = 1
        self.socket.maxmsgsize = wire.MAX_FRAME_BYTES
        self.socket.backlog = _BACKLOG
        with ExitStack() as on_failure:
            on_failure.callback(self.socket.close)
            self._gate = None
            if config.key is not None and config.clients is not None:
                self._gate = Gate(self.socket, stage, config.key, config.clients)
            try:
                self.address = self._bind(address)
            except (zmq.ZMQError, OSError) as error:
                if not (movable and may_move(stage, error, config)):
                    raise bind_error(stage, address, error) from None
                self.address = self._bind("tcp://127.0.0.1:*")
            on_failure.pop_all()

    def serve(self, handlers: Mapping[str, Handler]) -> bool:
        """Pass waiting messages to the handler for their type. Say whether none is left waiting."""
        for _ in range(_MESSAGES_AT_ONCE):
            key, frames = self._gate.receive() if self._gate else ("", receive_frames(self.socket))
            if frames is None:
                return True
            peer, *frames = frames
            if frames == [b""]:
                self.send(peer, self._welcome)
                continue
            message = None
            try:
                message = wire.decode(frames)
                if message.type not in handlers:
                    raise wire.Refusal(
                        "unknown_type",
                        f"{message.type!r:.40} messages are not accepted at this address",
                    )
                if self._gate:
                    self._gate.check(key, message.type)
                handlers[message.type](peer, message)
            except wire.Refusal as refusal:
                self.refuse(peer, refusal, message and message.header.get("stream"))
        return False

    def refuse(self, peer: Peer, refusal: wire.Refusal, stream: object) -> None:
        self.refused[refusal.code] += 1
        if refusal.code != "not_open":
            log.warning("refused a message: %s", refusal)
        about = {"stream": stream[:1000]} if isinstance(stream, str) else {}
        self.send(peer, wire.encode("refused", code=refusal.code, message=str(refusal), **about))

    def send(self, peer: Peer, frames: wire.Frames) -> Delivery:
        try:
            send_frames(self.socket, [peer, *frames])
        except zmq.Again:
            return Delivery.FULL
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return Delivery.GONE
        return Delivery.QUEUED

    def close(self) -> None:
        """Stop listening, after up to half a second for sending the queued messages."""
        self.socket.close(linger=500)
        if self.address.startswith("ipc://") and not self.address.startswith("ipc://@"):
            with suppress(OSError):
                Path(self.address.removeprefix("ipc://")).unlink()

    def _bind(self, address: str) -> str:
        scheme, _, place = address.partition("://")
        if address == "ipc://*":
            place = f"{tempfile.gettempdir()}/poletrack-{os.urandom(8).hex()}"
        elif scheme == "ipc":
            _check_ipc_is_free(place)
        elif place.startswith("localhost:"):
            place = place.replace("localhost", "127.0.0.1")
        self.socket.bind(f"{scheme}://{place}")
        return self.socket.getsockopt_string(zmq.LAST_ENDPOINT)


def may_move(setting: str, error: zmq.ZMQError | OSError, config: Config) -> bool:
    """Say whether a free port may be used after a failed bind, and log a warning if so.

    That is allowed if the address is in use and `setting` was left at its default.
    """
    movable = error.errno == errno.EADDRINUSE and setting not in config.model_fields_set
    if movable:
        log.warning("the default %s address is in use: taking a free port instead", setting)
    return movable


def bind_error(setting: str, address: str, error: zmq.ZMQError | OSError) -> ServiceError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return ServiceError(f"cannot listen on {address}: {cause}; choose another --{setting}")


def local_address(address: str) -> str:
    """Return the address at which this machine can connect to a socket bound to `address`."""
    for anywhere, here in (("*", "127.0.0.1"), ("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]")):
        address = address.replace(f"tcp://{anywhere}:", f"tcp://{here}:")
    return address


def _check_ipc_is_free(path: str) -> None:
    """Raise `OSError` if `path` is a socket in use, or a file that is not a socket.

    ZeroMQ would otherwise delete it when it binds there.
    """
    if not Path(path).exists():
        return
    if not Path(path).is_socket():
        raise OSError(errno.EEXIST, path)
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(path) == 0:
            raise OSError(errno.EADDRINUSE, path)
