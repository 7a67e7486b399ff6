"""``poletrack status``: list the streams of a running service."""

import sys
from typing import Any

from poletrack.core import DEFAULT_PUBLISH
from poletrack_services.cli.connecting import Key, PublishAddress, ServerKey
from poletrack_services.cli.console import note

_HEADINGS = ("stream", "state", "last sample", "settings", "baseline", "alarms")
_SHOWN = ("window", "hop", "band", "whiten", "joint", "ambient")


def status(
    address: PublishAddress = DEFAULT_PUBLISH, key: Key = None, server_key: ServerKey = None
) -> None:
    """List the streams of a running service, with their alarms.

    Each line shows a stream's state, the time of its last analysed sample, its settings, its
    baseline (the usual frequency and damping of its modes) and its active alarms.
    """
    from poletrack import client

    lines = [_cells(one) for one in client.status(address, key=key, server_key=server_key)]
    if not lines:
        note("the service has received no stream yet")
        return
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *lines, strict=True)]
    for line in (_HEADINGS, *lines):
        sys.stdout.write("  ".join(map(str.ljust, line, widths)).rstrip() + "\n")


def _cells(stream: dict[str, Any]) -> tuple[str, ...]:
    from poletrack.core import clock_text, printable
    from poletrack.core.tables import as_event, in_words

    settings = [_setting(name, stream["settings"].get(name)) for name in _SHOWN]
    alarms = [
        f"{one['kind']}: {in_words(as_event(one))} (at {clock_text(one['time'], stream['dated'])})"
        for one in stream["alarms"]
    ]
    if refused := stream.get("refused"):
        alarms.append(printable(f"{len(refused)} refused by {refused[0]['reason']}"))
    count = len(stream["modes"]) if stream["baseline"] == "learnt" else None
    return (
        printable(stream["stream"]),
        stream["state"],
        clock_text(stream["last_sample"], stream["dated"]),
        ", ".join([f"{stream['rate']:g} Hz", *filter(None, settings)]),
        stream["baseline"] if count is None else f"{count} mode{'s' * (count != 1)}",
        "; ".join(filter(None, [*alarms, stream["warning"]])) or "none",
    )


def _setting(name: str, value: Any) -> str:
    if isinstance(value, list):
        return f"{name} {value[0]:g} to {value[1]:g}"
    return "" if not value else name if value is True else f"{name} {value}"
