"""Access control: which client keys may connect, and which messages each key may send."""

import logging
import os
from pathlib import Path

import zmq

from poletrack import SettingsError
from poletrack.client.protocol import read_key_pair, read_public_key, wire

log = logging.getLogger(__name__)

_MESSAGES = {
    "send": ("open", "samples", "end"),
    "solve": ("offer", "solved", "resign"),
    "subscribe": ("fetch", "status"),
    "acknowledge": ("acknowledge",),
}
"""The message types that each role may send. Only the service's own stages may send other types."""

_Stamp = tuple[int, ...]

_ROLE_OF = {kind: role for role, kinds in _MESSAGES.items() for kind in kinds}
_ROLES_AT: dict[str, tuple[str, ...]] = {
    "ingest": ("send", "solve"),
    "publish": ("subscribe", "acknowledge"),
}


class Gate:
    """CURVE authentication and role checks for the ROUTER socket of one stage.

    The socket admits the service's own `key`, and any public key that is in `folder` at the time of
    connecting. A key directly in `folder` has every role. A key in a subfolder named after a role
    has that role.
    """

    def __init__(self, router: zmq.Socket, stage: str, key: Path, folder: Path) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        own = read_key_pair(key)
        if not folder.is_dir():
            raise SettingsError(f"clients = {str(folder)!r} must be a folder of public .key files")
        self._router, self._stage = router, stage
        self._folders = {role: _KeyFolder(folder / role) for role in ("", *_ROLES_AT[stage])}
        self._own_key = own.public.decode()
        self._roles: dict[str, set[str]] = {}
        authenticator = ThreadAuthenticator(router.context)
        authenticator.configure_curve_callback("*", self)
        authenticator.start()
        router.curve_publickey, router.curve_secretkey = own
        router.curve_server = True

    def callback(self, domain: str, key: bytes) -> bool:
        """Say whether the public `key` may connect, and record its roles. ZeroMQ calls this."""
        if (name := key.decode()) == self._own_key:
            return True
        roles = _ROLES_AT[self._stage]
        if not self._folders[""].lists(key):
            roles = tuple(role for role in roles if self._folders[role].lists(key))
        if roles or name in self._roles:
            self._roles[name] = set(roles)
        if not roles:
            wanted = " or ".join(_ROLES_AT[self._stage])
            log.warning("rejected the client key %s, which has no permission to %s", name, wanted)
        return bool(roles)

    def receive(self) -> tuple[str, wire.Frames | None]:
        """Return the sender's public key and the frames of the next message, or ("", None)."""
        try:
            frames = self._router.recv_multipart(zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return "", None
        try:
            key = str(frames[-1].get("User-Id"))
        except zmq.ZMQError:
            key = ""
        return key, [frame.bytes for frame in frames]

    def check(self, key: str, kind: str) -> None:
        """Raise a `Refusal` unless `key` has the role that a message of the type `kind` needs."""
        if key == self._own_key or (role := _ROLE_OF.get(kind)) in self._roles.get(key, ()):
            return
        if role is None:
            raise wire.Refusal(
                "forbidden", "only the service's own key may send this type of message"
            )
        raise wire.Refusal(
            "forbidden",
            f"this key may not {role}: add its public key file to the subfolder {role!r} of the "
            "service's `clients` folder",
        )


class _KeyFolder:
    """The public keys in a folder. A file is read again only when it has changed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, tuple[_Stamp, bytes]] = {}
        self._paths: dict[bytes, str] = {}

    def lists(self, key: bytes) -> bool:
        if (path := self._paths.get(key)) is None or self._files[path][0] != _stamp(path):
            self._files = {path: self._entry(path) for path in map(str, self._folder.glob("*.key"))}
            self._paths = {key: path for path, (_, key) in self._files.items()}
        return key in self._paths

    def _entry(self, path: str) -> tuple[_Stamp, bytes]:
        stamp, known = _stamp(path), self._files.get(path)
        if known and known[0] == stamp:
            return known
        try:
            return stamp, read_public_key(path)
        except SettingsError as error:
            log.warning("%s", error)
            return stamp, b""


def _stamp(path: str) -> _Stamp:
    """Return a file's inode, size and change time, to detect a change, or () if it is missing."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_ctime_ns
