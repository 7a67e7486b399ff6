"""``poletrack acknowledge``: clear a stream's active alarms."""

from typing import Annotated

from typer import Option

from poletrack.core import DEFAULT_PUBLISH
from poletrack_services.cli.connecting import Key, PublishAddress, ServerKey
from poletrack_services.cli.console import say


def acknowledge(
    stream: Annotated[
        str, Option(metavar="NAME", help="Clear the alarms of the stream with this name.")
    ],
    address: PublishAddress = DEFAULT_PUBLISH,
    kind: Annotated[
        str | None,
        Option(
            "--kind",
            metavar="KIND",
            help="Clear only the alarms of this kind: shift, leak, silent or coincidence.",
        ),
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Clear a stream's active alarms in a running service.

    The alarms disappear from `poletrack status`, the live page and the metrics, but their events
    stay in the archive. An alarm is raised again if its cause recurs.
    """
    from poletrack import client

    count = client.acknowledge(address, stream, kind, key=key, server_key=server_key)
    say(f"acknowledged {count or 'no'} alarm{'s' * (count != 1)} of {stream!r}")
