"""``poletrack watch``: serve a live web page that shows a running service."""

from contextlib import suppress
from importlib.util import find_spec
from typing import Annotated

from typer import Option

from poletrack import SettingsError
from poletrack.core import DEFAULT_PUBLISH, is_loopback, split_host_port
from poletrack_services.cli.connecting import Key, OnlyStream, PublishAddress, Replay, ServerKey
from poletrack_services.cli.console import say


def watch(
    address: PublishAddress = DEFAULT_PUBLISH,
    stream: OnlyStream = None,
    replay: Replay = False,
    history: Annotated[
        int,
        Option(
            metavar="ROWS",
            min=1,
            max=100_000,
            help="Keep and plot at most this many of each stream's latest rows. Fewer are kept if "
            "all streams together would exceed a million rows.",
        ),
    ] = 3000,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Serve the page at this address.")
    ] = "127.0.0.1:7553",
    insecure: Annotated[
        bool,
        Option(
            "--insecure",
            help="Allow a --listen address that other machines can reach. The page has no "
            "password, so anybody who can connect can see it.",
        ),
    ] = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Show a running service on a live web page.

    The command prints the page's address, to open in a browser. The page lists every stream with
    its state and alarms, and plots the frequency, damping and events of the stream that you choose.
    This needs the extra poletrack[watch].
    """
    from poletrack.client import Subscriber

    host, port = split_host_port(listen)
    if not (is_loopback(host) or insecure):
        raise SettingsError(
            f"the page has no password, and {listen} is open to other machines: "
            "listen on 127.0.0.1 and use an SSH tunnel, or give --insecure"
        )
    if find_spec("bokeh") is None:
        raise SettingsError("watch needs bokeh: pip install 'poletrack[watch]'")
    subscriber = Subscriber(address, stream, replay, key=key, server_key=server_key)
    with subscriber, suppress(KeyboardInterrupt):
        from poletrack_services.dashboard import RecentMessages, feed, serving

        recent = RecentMessages(history)
        with serving(recent, host, port, is_local=is_loopback(host)) as url:
            say(f"ready: open {url} (Ctrl-C stops)")
            feed(recent, subscriber, stream, address=address, key=key, server_key=server_key)
