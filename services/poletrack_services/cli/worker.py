"""``poletrack worker``: add one solver process to a running service."""

from typing import Annotated

from typer import Option

from poletrack.core import DEFAULT_INGEST
from poletrack_services.cli.connecting import Key, ServerKey
from poletrack_services.cli.console import compile_kernels, say


def worker(
    connect: Annotated[
        str,
        Option(
            metavar="ADDR",
            help="Connect to the service at this address, which is its ingest address.",
        ),
    ] = DEFAULT_INGEST,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Add one solver process to a running service.

    A worker fits windows for the service, on this machine or another. It may join and leave while
    streams are running. It must have the same release of poletrack as the service.
    """
    from poletrack.client.protocol import Connection

    connection = Connection(connect, "ingest", key, server_key)

    from poletrack_services import solve
    from poletrack_services.runtime.watchdog import Watchdog

    compile_kernels({"ambient"}, cutting=False)  # The service may send any kind of window.
    say(f"connecting to {connect}")
    solve.run(connection, Watchdog())
