"""Which keys are let in, and what each may do."""

import logging
from pathlib import Path

import zmq

from poletrack import SettingsError
from poletrack.client.protocol import read_key_pair, read_public_key, wire

log = logging.getLogger(__name__)

_MESSAGES = {
    "send": ("open", "samples", "end"),
    "solve": ("offer", "solved", "resign"),
    "subscribe": ("fetch", "status"),
}
"""Those of each role. Any other is for the service's own stages."""

_ROLE_OF = {kind: role for role, kinds in _MESSAGES.items() for kind in kinds}
_ROLES_AT = {"ingest": ("send", "solve"), "publish": ("subscribe",)}


class Gate:
    """Makes `router` admit the service's own `key`, and those in `folder` when they connect.

    A key in the folder itself has every role, and one in the subfolder of a role has that.
    """

    def __init__(self, router: zmq.Socket, stage: str, key: Path, folder: Path) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        own = read_key_pair(key)
        if not folder.is_dir():
            raise SettingsError(f"clients = {str(folder)!r} must be a folder of public .key files")
        self._router, self._stage, self._folder = router, stage, folder
        self._own_key = own.public.decode()
        self._roles: dict[str, set[str]] = {}
        authenticator = ThreadAuthenticator(router.context)
        authenticator.configure_curve_callback("*", self)
        authenticator.start()
        router.curve_publickey, router.curve_secretkey = own
        router.curve_server = True

    def callback(self, domain: str, key: bytes) -> bool:
        """The authenticator asks whether `key` may connect."""
        if (name := key.decode()) == self._own_key:
            return True
        roles, folder = _ROLES_AT[self._stage], self._folder
        if not _lists(folder, key):
            roles = tuple(role for role in roles if _lists(folder / role, key))
        if roles or name in self._roles:
            self._roles[name] = set(roles)
        if not roles:
            wanted = " or ".join(_ROLES_AT[self._stage])
            log.warning("turned away the key %s, which is not listed to %s", name, wanted)
        return bool(roles)

    def receive(self) -> tuple[str, wire.Frames | None]:
        """The next message if one has arrived, after the public key that it came with."""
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
        """Refuse a message of the type `kind`, unless `key` has the role for it."""
        if key == self._own_key or (role := _ROLE_OF.get(kind)) in self._roles.get(key, ()):
            return
        if role is None:
            raise wire.Refusal("forbidden", "a stage of the service must hold the service's key")
        raise wire.Refusal(
            "forbidden",
            f"this key may not {role}: add it to the folder {role!r} among the service's clients",
        )


def _lists(folder: Path, key: bytes) -> bool:
    for path in folder.glob("*.key"):
        try:
            if read_public_key(path) == key:
                return True
        except SettingsError as error:
            log.warning("%s", error)
    return False
