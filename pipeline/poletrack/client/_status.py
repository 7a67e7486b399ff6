"""Asking a running service for the status of its streams, and acknowledging their alarms."""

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
    """Return the status of each stream of a running service, sorted by the streams' names.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    timeout
        The number of seconds to wait for an answer before raising `ServiceError`.
    key, server_key
        The paths of your secret key file and of the service's public key file, if it uses keys.
    options
        A dict of librdkafka properties, such as those for TLS and SASL, for a ``kafka://`` address.

    Returns
    -------
    list of dict
        A dict for each stream, with these keys:

        - ``stream``: The stream's name.
        - ``state``: ``"running"``, ``"silent"``, ``"ended"`` or ``"broke off"``.
        - ``last_sample``: The time of the last analysed sample, in seconds on the stream's clock.
        - ``dated``: Whether the stream's clock is Unix time.
        - ``rate``: The sample rate, in Hz.
        - ``settings``: The stream's settings that differ from the defaults.
        - ``baseline``: ``"none"``, ``"learning"`` or ``"learnt"``.
        - ``modes``: The frequency and damping of each mode of the baseline.
        - ``former_modes``: The same for the baseline before a shift whose alarm is still active.
        - ``alarms``: The events that are active alarms.
        - ``refused``: The events that a destination of notifications has refused.
        - ``warning``: A message if the stream cannot be monitored as its settings ask, or if its
          samples arrive at a rate other than the stated rate.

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
    """Clear a stream's active alarms, and return how many were cleared.

    The alarms disappear from `status`, the live page and the metrics, but their events stay in the
    archive. An alarm is raised again if its cause recurs.

    Parameters
    ----------
    address
        The service's publish address, or ``kafka://HOST:PORT/PREFIX``.
    stream
        The stream's name.
    kind
        The only kind of alarm to clear: ``"shift"``, ``"leak"``, ``"silent"`` or ``"coincidence"``.
        By default all kinds are cleared.
    timeout
        The number of seconds to wait for an answer before raising `ServiceError`.
    key, server_key
        The paths of your secret key file and of the service's public key file, if it uses keys.
        Your key needs the role ``acknowledge``.
    options
        A dict of librdkafka properties, such as those for TLS and SASL, for a ``kafka://`` address.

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
    """Ask the service which streams are joint: their channels are analysed together.

    Return a list of [glob, is_joint] pairs. The first glob that matches a stream's name applies to
    that stream.
    """
    if is_kafka(address):
        answer = _ask(connect(address, "ask", key, server_key), timeout, "status", "status")
    else:
        answer = _ask(connect(address, "send", key, server_key), timeout, "", "welcome")
    return answer.header.get("joint") or []


def _ask(
    connection: Channel, timeout: float, question: str, answer: str, /, **fields: Any
) -> wire.Message:
    """Send a message of the type `question`, and return the reply of the type `answer`."""
    with closing(connection):
        for message in connection.answers(timeout):
            if message.type == answer:
                return message
            if message.type == "welcome":
                connection.send(wire.encode(question, **fields))
            elif message.type == "refused":
                raise refusal_error(message)
    raise connection.unanswered(timeout)
