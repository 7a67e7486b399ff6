"""``poletrack subscribe``: write the tracks and events of a running service as tables."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from poletrack import ServiceError
from poletrack.core import DEFAULT_PUBLISH
from poletrack_services.cli.connecting import Key, OnlyStream, PublishAddress, Replay, ServerKey
from poletrack_services.cli.console import say
from poletrack_services.cli.options import Dates, EventsFile, OutputFile, ShapesFile, check_outputs

if TYPE_CHECKING:
    from poletrack.client import Subscriber

_PATIENCE = 2.0
"""The seconds to wait for a first message, before telling the user what is being waited for."""


def subscribe(
    address: PublishAddress = DEFAULT_PUBLISH,
    stream: OnlyStream = None,
    replay: Replay = False,
    until_end: Annotated[
        bool,
        Option(
            "--until-end",
            help="Exit when the stream named by --stream has ended, or without --stream when all "
            "streams have ended. By default the command runs until Ctrl-C.",
        ),
    ] = False,
    output: OutputFile = None,
    events: EventsFile = None,
    shapes: ShapesFile = None,
    dates: Dates = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Receive the tracks and events of a running service.

    The tables have the same columns as those of `poletrack analyze`. Rows go to standard output as
    CSV, unless -o names a file. Gaps in the samples and alarms are reported on standard error.

    The --events file grows as events arrive, unless it is Parquet. The other files appear when the
    command ends, or at Ctrl-C.
    """
    import numpy as np

    from poletrack.client import Subscriber
    from poletrack.core.tables import EVENT, ROW, SHAPE, as_event, check_dated, shape_table
    from poletrack.files import open_table

    check_outputs([], output, events, shapes)
    broken: set[str] = set()
    checked = check_dated if dates else lambda table: table
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        subscriber = stack.enter_context(
            Subscriber(address, stream, replay, until_end=until_end, key=key, server_key=server_key)
        )
        tracks = stack.enter_context(open_table(output, ROW, dates=dates))
        if events is not None:
            happenings = stack.enter_context(open_table(events, EVENT, is_live=True, dates=dates))
        if shapes is not None:
            shapes_file = stack.enter_context(open_table(shapes, SHAPE, dates=dates))
        for message in _messages(subscriber, address, stream):
            match message["type"]:
                case "tracks":
                    tracks.write(checked(message["rows"]))
                    if shapes is not None and "shapes" in message:
                        shapes_file.write(
                            shape_table(message["rows"], message["shapes"], message["channels"])
                        )
                case "event":
                    if events is not None:
                        happenings.write(checked(np.array([as_event(message)], EVENT)))
                    if message["kind"] != "burst":
                        say(_alarm(message))
                case "gap" if "channel" in message:
                    say(
                        f"note: {message['channel']} has a gap of {message['duration']:g} s"
                        f" at {message['time']:.6f} s (the other channels went on)"
                    )
                case "gap" if "filled" in message:
                    say(
                        f"note: {message['stream']} lacks {message['filled']:,} samples in the"
                        f" {message['duration']:g} s from {message['time']:.6f} s"
                        " (the fit spans them)"
                    )
                case "gap":
                    say(
                        f"note: {message['stream']} has a gap of {message['duration']:g} s"
                        f" at {message['time']:.6f} s ({message['reason']})"
                    )
                case "refused":
                    broken.add(message["stream"])
                    say(f"note: {message['stream']} is not analysed: {message['message']}")
                case "expired":
                    say(
                        f"note: {message['count']:,} messages were deleted from the archive before"
                        " they could be read"
                    )
                case "start":
                    broken.discard(message["stream"])
                    if changed := message.get("changed"):
                        say(f"note: {message['stream']} has new settings: {', '.join(changed)}")
                case "end" if not message["complete"]:
                    broken.add(message["stream"])
                    say(f"note: {message['stream']} broke off: its sender failed or vanished")
    if subscriber.finished and stream in broken:
        raise ServiceError(f"the stream {stream!r} is incomplete; the rows received were written")


def _alarm(message: dict[str, Any]) -> str:
    from poletrack.core import clock_text, is_unix_time
    from poletrack.core.tables import as_event, in_words

    event = as_event(message)
    when = clock_text(event.time, is_unix_time(event.time, now=time.time()))
    return f"{event.kind} in {event.stream} at {when}: {in_words(event)}"


def _messages(
    subscriber: "Subscriber", address: str, stream: str | None
) -> Iterator[dict[str, Any]]:
    if (first := subscriber.receive(_PATIENCE)) is not None:
        yield first
    elif not subscriber.answered:
        say(f"waiting for a service at {address}")
    elif subscriber.known is False:
        say(
            f"waiting for the stream {stream!r}, which is unknown: "
            "`poletrack status` lists the known streams"
        )
    elif not subscriber.finished:
        say(f"waiting for {'a stream' if stream is None else f'the stream {stream!r}'}")
    yield from subscriber
