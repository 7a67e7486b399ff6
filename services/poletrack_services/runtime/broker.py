"""Connections to an MQTT broker, for a source or a notification target."""

import select
from importlib.util import find_spec
from typing import TYPE_CHECKING

from poletrack import SettingsError
from poletrack.core.settings import Login

if TYPE_CHECKING:
    from paho.mqtt.client import Client


def new_client(login: Login, session: str = "", *, is_5: bool = False) -> "Client":
    """Return an unconnected MQTT client, for version 5 if `is_5` and otherwise for 3.1.1.

    A `session` identifier asks for a persistent session, in which the broker keeps each message
    until the client's `ack` is called.
    """
    if find_spec("paho") is None:
        raise SettingsError("MQTT needs an extra: pip install 'poletrack[mqtt]'")
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

    client = Client(
        CallbackAPIVersion.VERSION2,
        session,
        clean_session=None if is_5 else not session,
        protocol=MQTTProtocolVersion.MQTTv5 if is_5 else MQTTProtocolVersion.MQTTv311,
        manual_ack=bool(session),
        reconnect_on_failure=False,
    )
    try:
        if login.username is not None:
            file = login.password_file
            client.username_pw_set(
                login.username, file.read_text().rstrip("\r\n") if file else None
            )
        if login.tls or login.ca_file:
            client.tls_set(str(login.ca_file) if login.ca_file else None)
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot set up the login to an MQTT broker: {error}") from None
    return client


def take_turn(client: "Client", timeout: float) -> bool:
    """Run one round of an MQTT client's network I/O, and say whether it is still connected.

    The call waits at most `timeout` seconds. It replaces paho's own loop, whose `select` fails in a
    process with over 1,023 file descriptors.
    """
    if (connection := client.socket()) is None:
        return False
    is_buffered = getattr(connection, "pending", int)() > 0  # TLS may have read ahead.
    poll = select.poll()
    poll.register(connection, select.POLLIN | select.POLLOUT * client.want_write())
    events = sum(event for _, event in poll.poll(0 if is_buffered else 1000 * timeout))
    if (is_buffered or events & ~select.POLLOUT) and client.loop_read():
        return False
    return not ((client.want_write() and client.loop_write()) or client.loop_misc())
