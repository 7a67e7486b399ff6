"""Connecting to an MQTT broker, for a source or a notifier."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from poletrack import SettingsError
from poletrack.core.settings import Login

if TYPE_CHECKING:
    from paho.mqtt.client import Client


def new_client(login: Login, session: str = "") -> "Client":
    """With the id of a `session`, the broker keeps each message until `ack` is called."""
    if find_spec("paho") is None:
        raise SettingsError("MQTT needs an extra: pip install 'poletrack[mqtt]'")
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    client = Client(
        CallbackAPIVersion.VERSION2, session, clean_session=not session, manual_ack=bool(session)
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
