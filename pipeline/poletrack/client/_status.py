"""Asking a service how its streams are."""

from contextlib import closing
from typing import Any

import msgpack

from poletrack.client.protocol import Connection, KeyFile, refusal_error, wire
from poletrack.core import DEFAULT_PUBLISH


def status(
    address: str = DEFAULT_PUBLISH,
    *,
    timeout: float = 10.0,
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
) -> list[dict[str, Any]]:
    """The state of each stream of a running service, in order of their names.

    Parameters
    ----------
    address
        The service's publish address.
    timeout
        Seconds after which no answer raises `ServiceError`.
    key, server_key
        For a service with keys: the files of your secret key and of its public key.

    Returns
    -------
    list of dict
        ``stream``; its ``state``: running, silent, ended or broke off; ``last_sample``, on its own
        clock, and whether that is ``dated``; ``rate``; its ``settings``; its ``baseline``: none,
        learning or learnt; that one's ``modes``, as frequency and damping, and the
        ``former_modes`` before a shift that stands; its ``alarms``, which are events; and a
        ``warning`` if it cannot be watched as its settings ask.

    Examples
    --------
    >>> streams = poletrack.status("tcp://127.0.0.1:7551")
    >>> [one["stream"] for one in streams if one["alarms"]]
    ['north main']
    """
    with closing(Connection(address, "publish", key, server_key)) as connection:
        for message in connection.answers(timeout):
            if message.type == "welcome":
                connection.send(wire.encode("status"))
            elif message.type == "status":
                return msgpack.unpackb(message.frames[0])
            elif message.type == "refused":
                raise refusal_error(message)
    raise connection.unanswered(timeout)
