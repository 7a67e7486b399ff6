"""``poletrack acknowledge``: take down a stream's alarms."""

from typing import Annotated

from typer import Option

from poletrack.core import DEFAULT_PUBLISH
from poletrack_services.cli.connecting import Key, PublishAddress, ServerKey
from poletrack_services.cli.console import say


def acknowledge(
    stream: Annotated[str, Option(metavar="NAME", help="The stream that is in alarm.")],
    address: PublishAddress = DEFAULT_PUBLISH,
    kind: Annotated[
        str | None,
        Option("--kind", metavar="KIND", help="Only this: shift, leak, silent or coincidence."),
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Take down a stream's alarms. Each comes again if its cause does."""
    from poletrack import client

    count = client.acknowledge(address, stream, kind, key=key, server_key=server_key)
    say(f"acknowledged {count or 'no'} alarm{'s' * (count != 1)} of {stream!r}")
