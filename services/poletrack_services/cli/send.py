"""``poletrack send``: feed recordings to a running service."""

import heapq
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

from poletrack import InputError, ServiceError
from poletrack.client import joint_globs
from poletrack.core import DEFAULT_INGEST, is_kafka
from poletrack_services.cli.connecting import Key, ServerKey
from poletrack_services.cli.console import note, say
from poletrack_services.cli.options import InputOptions

if TYPE_CHECKING:
    from poletrack.client import Sender
    from poletrack.core.settings import Stream
    from poletrack.files import Recording
    from poletrack_services.cli.lines import Lines

_REALTIME_STEP = 0.01
_STEP_SAMPLES = 8192
_MEMBERS_SECONDS = 5.0


def send(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Recordings, or - for raw samples on standard input."),
    ],
    source: InputOptions,
    to: Annotated[
        str, Option(metavar="ADDR", help="The ingest address, or kafka://HOST:PORT/PREFIX.")
    ] = DEFAULT_INGEST,
    stream: Annotated[
        str | None, Option(metavar="NAME", help="The stream's name. [default: the file's]")
    ] = None,
    lines: Annotated[
        bool, Option("--lines", help="Standard input is text: a sample or a row on each line.")
    ] = False,
    realtime: Annotated[
        bool, Option("--realtime", help="Send at the pace of the recording.")
    ] = False,
    append: Annotated[
        bool, Option("--append", help="If the name was used before, carry its clock on.")
    ] = False,
    reset_clock: Annotated[
        bool, Option("--reset-clock", help="Take the start even if the name has had a later one.")
    ] = False,
    joint: Annotated[
        bool | None,
        Option(
            "--joint/--no-joint",
            help="Send a file's channels as one stream. [default: as the service]",
        ),
    ] = None,
    timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up on a service that is silent so long.")
    ] = 20.0,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Feed recordings or a pipe to a running service.

    Each channel is a stream, or for a joint service each file. The status is 0 once all is in the
    archive. To feed a microphone, or a serial port:

    \b
      arecord -t raw -f S16_LE -r 8000 | poletrack send - --dtype int16 --rate 8000 --stream mic
      poletrack send - --lines --rate 100 --stream probe < /dev/ttyUSB0
    """
    from poletrack.client import Sender
    from poletrack_services.cli.lines import Lines
    from poletrack_services.runtime.process import allow_many_sockets

    allow_many_sockets()
    with ExitStack() as stack:
        if lines and list(map(str, files)) != ["-"]:
            raise InputError("--lines reads standard input: give - as the only file")
        recordings: list[Recording | Lines] = [Lines(source)] if lines else []
        recordings += [] if lines else stack.enter_context(source.open(files))
        globs = [["*", bool(joint)]]
        if joint is None and any(len(recording.channels) > 1 for recording in recordings):
            globs = _joint_globs(to, timeout, key, server_key)
        groups = [one.streams(_is_joint(one, stream, globs)) for one in recordings]
        names = _names(groups, stream)
        unused = iter(names)
        turns = []
        for recording, group in zip(recordings, groups, strict=True):
            senders = []
            for channel in group:
                sender = Sender(
                    to,
                    next(unused),
                    channel.rate,
                    start=channel.start,
                    append=append,
                    reset_clock=reset_clock,
                    channels=channel.channels or None,
                    timeout=timeout,
                    key=key,
                    server_key=server_key,
                )
                senders.append(stack.enter_context(sender))
            turns.append(_chunks(recording, senders, realtime=realtime))

        started, count = time.monotonic(), 0
        try:
            for due, sender, chunk in heapq.merge(*turns, key=itemgetter(0)):
                if realtime:
                    time.sleep(max(started + due - time.monotonic(), 0))
                sender.send(chunk)
                count += len(chunk)
        except KeyboardInterrupt:  # For a pipe, this is the usual way to end.
            if any(recording.length is not None for recording in recordings):
                raise
    say(f"sent {count:,} samples of {_describe(names)}")


def _is_joint(recording: "Recording | Lines", stream: str | None, globs: list[list]) -> bool:
    name = stream or recording.streams(True)[0].name
    return next((is_joint for glob, is_joint in globs if fnmatchcase(name, glob)), False)


def _joint_globs(address: str, timeout: float, *keys: Path | None) -> list[list]:
    """Ask which streams are joint. Kafka takes samples even while no member is there to answer."""
    if not is_kafka(address):
        return joint_globs(address, timeout, *keys)
    try:
        return joint_globs(address, min(timeout, _MEMBERS_SECONDS), *keys)
    except ServiceError:
        note("no member says which streams are joint: each channel is a stream, unless `joint`")
        return []


def _names(groups: "Sequence[Sequence[Stream]]", stream: str | None) -> list[str]:
    names = [one.name for group in groups for one in group]
    if stream is None:
        return names
    if len(names) == 1:
        return [stream]
    labels = [name.split(":", 1)[-1] for name in names] if len(groups) == 1 else names
    return [f"{stream}:{label}" for label in labels]


def _describe(names: list[str]) -> str:
    if len(names) == 1:
        return f"the stream {names[0]!r}"
    return f"{len(names)} streams, {names[0]!r} to {names[-1]!r}"


def _chunks(
    recording: "Recording | Lines", senders: "list[Sender]", *, realtime: bool
) -> "Iterator[tuple[float, Sender, np.ndarray]]":
    """Short chunks of each channel in turn, with the seconds after which each is complete."""
    rate, position = recording.channels[0].rate, 0
    step = max(int(rate * _REALTIME_STEP), 1) if realtime else _STEP_SAMPLES
    for block in recording.blocks():
        block = [np.column_stack(block)] if len(senders) < len(block) else block
        for start in range(0, len(block[0]), step):
            chunks = [samples[start : start + step] for samples in block]
            position += len(chunks[0])
            for sender, chunk in zip(senders, chunks, strict=True):
                yield position / rate, sender, chunk
