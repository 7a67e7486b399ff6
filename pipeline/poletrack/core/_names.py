"""Validation and parsing of network addresses, stream names and channel names."""

import ipaddress
import re

from poletrack.core._errors import SettingsError

DEFAULT_INGEST = "tcp://127.0.0.1:7550"
DEFAULT_PUBLISH = "tcp://127.0.0.1:7551"

DEFAULT_PARTITIONS = 12
"""The default number of partitions of a new Kafka topic."""

MAX_NAME = 200
_MAX_CHANNEL_BYTES = 1 << 15
_MAX_IPC_PATH = 107


def check_stream_name(name: object) -> str:
    """Return `name` if it is a valid name for a stream, and otherwise raise `SettingsError`."""
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME and name.isprintable()):
        raise SettingsError(
            f"a stream's name is 1 to {MAX_NAME} printable characters, not {name!r:.60}"
        )
    return name


def check_channel_names(names: object) -> tuple[str, ...]:
    """Return a stream's channel names as a tuple, or raise `SettingsError` if they are invalid."""
    if not (isinstance(names, list | tuple) and names):
        raise SettingsError(f"channels must be a list of one or more names, not {names!r:.60}")
    if sum(len(check_stream_name(name).encode()) + 3 for name in names) > _MAX_CHANNEL_BYTES:
        raise SettingsError(
            f"the channels' names take over {_MAX_CHANNEL_BYTES} bytes: shorten them"
        )
    return tuple(names)


def check_address(address: object) -> str:
    """Return `address` if it is ``tcp://HOST:PORT`` or ``ipc://PATH``."""
    scheme, _, place = str(address).partition("://")
    if not isinstance(address, str) or scheme not in ("tcp", "ipc") or not place:
        raise SettingsError(f"an address is tcp://HOST:PORT or ipc://PATH, not {address!r}")
    if scheme == "tcp":
        split_host_port(place)
    elif len(place.encode(errors="replace")) > _MAX_IPC_PATH:
        raise SettingsError(f"an ipc path holds at most {_MAX_IPC_PATH} bytes: shorten {place}")
    return address


def is_kafka(address: object) -> bool:
    return isinstance(address, str) and address.startswith("kafka://")


def split_kafka_address(address: str) -> tuple[str, str]:
    """Return the brokers and the topics' prefix in ``kafka://HOST:PORT,HOST:PORT/PREFIX``."""
    servers, _, prefix = address.removeprefix("kafka://").partition("/")
    if "@" in servers or "?" in address:  # The message must not quote a password.
        raise SettingsError("a kafka:// address holds no login: give TLS and SASL as 'options'")
    if not (is_kafka(address) and re.fullmatch("[A-Za-z0-9._-]{1,200}", prefix)):
        raise SettingsError(
            "a Kafka address is kafka://HOST:PORT/PREFIX, where the prefix of the topics is made "
            f"of letters, digits, '.', '_' and '-', and {address!r:.100} is not"
        )
    for server in servers.split(","):
        split_host_port(server)
    return servers, prefix


def is_loopback(host: str) -> bool:
    """Say whether `host` is a loopback address, which only this machine can reach."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def split_host_port(text: str) -> tuple[str, int]:
    """Split ``HOST:PORT`` into host and port. The port ``*`` gives 0, which means any free port."""
    host, _, port = text.rpartition(":")
    port = "0" if port == "*" else port
    if not host or "/" in host or not port.isdecimal() or len(port) > 5 or int(port) > 65535:
        raise SettingsError(f"give a host and a port, such as 127.0.0.1:7550, not {text!r}")
    return host.strip("[]"), int(port)
