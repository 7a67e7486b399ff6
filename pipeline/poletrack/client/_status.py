"""Asking a service how its streams are, and taking down their alarms."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any

import msgpack

from poletrack.client._connect import connect
from poletrack.client.protocol import Channel, KeyFile, refusal_error, wire
from poletrack.core import DEFAULT_PUBLISH, SettingsError, check_stream_name, is_kafka


def status(
    address: str = DEFAULT_PUBLISH,
    *,
    timeout: float = 10.0,
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """The state of each stream of a running service, in order of their names.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    timeout
        Seconds after which no answer raises `ServiceError`.
    key, server_key
        For a service with keys: the files of your secret key and of its public key.
    options
        For a ``kafka://`` address: a dict of librdkafka's properties, as for TLS and SASL.

    Returns
    -------
    list of dict
        ``stream``; its ``state``: running, silent, ended or broke off; ``last_sample``, on its own
        clock, and whether that is ``dated``; ``rate``; its ``settings``; its ``baseline``: none,
        learning or learnt; that one's ``modes``, as frequency and damping, and the
        ``former_modes`` before a shift that stands; its ``alarms``, which are events; those
        that a target has ``refused``; and a ``warning`` if it cannot be watched as its settings
        ask, or its samples come at another rate.

    Examples
    --------
    >>> streams = poletrack.status("tcp://127.0.0.1:7551")
    >>> [one["stream"] for one in streams if one["alarms"]]
    ['north main']
    """
    channel = connect(address, "ask", key, server_key, options)
    return msgpack.unpackb(_ask(channel, timeout, "status", "status").frames[0])


def acknowledge(
    address: str,
    stream: str,
    kind: str | None = None,
    *,
    timeout: float = 10.0,
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
    options: Mapping[str, Any] | None = None,
) -> int:
    """Take down a stream's alarms, and return how many there were.

    They leave `status`, the page and the metrics. Each comes again if its cause does, and the
    archive keeps their events.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    stream
        The stream's name.
    kind
        Only alarms of this kind: ``"shift"``, ``"leak"``, ``"silent"`` or ``"coincidence"``.
    timeout
        Seconds after which no answer raises `ServiceError`.
    key, server_key
        For a service with keys: the files of your secret key, which needs the role
        ``acknowledge``, and of the service's public key.
    options
        For a ``kafka://`` address: a dict of librdkafka's properties, as for TLS and SASL.

    Examples
    --------
    >>> poletrack.acknowledge("tcp://127.0.0.1:7551", "pump", "leak")  # It has none.
    0
    """
    if not isinstance(kind, str | None):
        raise SettingsError(f"`kind={kind!r}` is not valid: give a kind of event, such as 'leak'")
    fields = {"stream": check_stream_name(stream), "kind": kind}
    channel = connect(address, "ask", key, server_key, options)
    return _ask(channel, timeout, "acknowledge", "acknowledged", **fields).integer("count")


def joint_globs(
    address: str, timeout: float, key: KeyFile | None, server_key: KeyFile | None
) -> list[list[Any]]:
    """Ask which streams are joint. The answer pairs each glob with a flag."""
    if is_kafka(address):
        answer = _ask(connect(address, "ask", key, server_key), timeout, "status", "status")
    else:
        answer = _ask(connect(address, "send", key, server_key), timeout, "", "welcome")
    return answer.header.get("joint") or []


def _ask(
    connection: Channel, timeout: float, question: str, answer: str, /, **fields: Any
) -> wire.Message:
    """Send a message of the type `question`, and return the one of the type `answer`."""
    with closing(connection):
        for message in connection.answers(timeout):
            if message.type == answer:
                return message
            if message.type == "welcome":
                connection.send(wire.encode(question, **fields))
            elif message.type == "refused":
                raise refusal_error(message)
    raise connection.unanswered(timeout)
