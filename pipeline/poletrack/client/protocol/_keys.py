"""CURVE keys, kept in ZeroMQ's certificate files."""

import struct
from os import PathLike
from typing import NamedTuple

from zmq.utils import z85

from poletrack.core import SettingsError

KeyFile = str | PathLike[str]

_KEY_LENGTH = 40


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes


def read_public_key(path: KeyFile) -> bytes:
    return _read(path)[0]


def read_key_pair(path: KeyFile) -> KeyPair:
    public, secret = _read(path)
    if secret is None:
        raise SettingsError(f"{path} holds only a public key: give the .key_secret file")
    return KeyPair(public, secret)


def _read(path: KeyFile) -> tuple[bytes, bytes | None]:
    from zmq.auth.certs import load_certificate

    try:
        public, secret = load_certificate(path)
        for key in (public, public if secret is None else secret):
            if len(key) != _KEY_LENGTH:
                raise ValueError
            z85.decode(key)
    except OSError as error:
        cause = error.strerror or "no such file"
        raise SettingsError(f"cannot read the key {path}: {cause}") from None
    except (ValueError, LookupError, struct.error):
        raise SettingsError(f"{path} is not a key file: make one with `poletrack keys`") from None
    return public, secret
