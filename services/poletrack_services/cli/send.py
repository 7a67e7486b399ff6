"""``poletrack send``: send recordings to a running service."""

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
"""The duration of each chunk that is sent with --realtime, in seconds."""
_STEP_SAMPLES = 8192
"""The maximum number of samples in each chunk that is sent without --realtime."""
_MEMBERS_SECONDS = 5.0
"""The maximum number of seconds to wait for a Kafka member to say which streams are joint."""


def send(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="Send these recordings. Give - to read standard input."),
    ],
    source: InputOptions,
    to: Annotated[
        str,
        Option(
            metavar="ADDR",
            help="Send to the service's ingest address, where it receives samples. For a service "
            "on Kafka, give kafka://HOST:PORT/PREFIX.",
        ),
    ] = DEFAULT_INGEST,
    stream: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Give the stream this name. If there are several streams, it is the prefix of "
            "their names. [default: the file's name]",
        ),
    ] = None,
    lines: Annotated[
        bool,
        Option(
            "--lines",
            help="Read standard input as text, and send each line as it arrives. A line holds one "
            "sample, or one for each channel. This needs --rate.",
        ),
    ] = False,
    realtime: Annotated[
        bool,
        Option(
            "--realtime",
            help="Send the samples at their sample rate, as a live sensor would. By default they "
            "are sent as fast as the service takes them.",
        ),
    ] = False,
    append: Annotated[
        bool,
        Option(
            "--append",
            help="If the service has had a stream of this name, continue that stream's clock. By "
            "default a name can be reused only with a later start time.",
        ),
    ] = False,
    reset_clock: Annotated[
        bool,
        Option(
            "--reset-clock",
            help="Accept this recording's start time even if an earlier stream of the same name "
            "reached a later time. Use this to correct a wrong clock.",
        ),
    ] = False,
    joint: Annotated[
        bool | None,
        Option(
            "--joint/--no-joint",
            help="Send all the channels of a file as one stream, to be fitted together. [default: "
            "follow the service's own setting]",
        ),
    ] = None,
    timeout: Annotated[
        float,
        Option(
            metavar="SECONDS", help="Fail if the service does not answer for this many seconds."
        ),
    ] = 20.0,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Send recordings or piped samples to a running service.

    Each channel becomes one stream. If the service fits channels jointly, each file becomes one
    stream instead. The command exits with status 0 once all the results are in the service's
    archive, or with Kafka once the brokers have the samples.

    These examples send from a microphone and from a serial port:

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
        except KeyboardInterrupt:  # Ctrl-C is the normal way to end input from a pipe.
            if any(recording.length is not None for recording in recordings):
                raise
    say(f"sent {count:,} samples of {_describe(names)}")


def _is_joint(recording: "Recording | Lines", stream: str | None, globs: list[list]) -> bool:
    name = stream or recording.streams(True)[0].name
    return next((is_joint for glob, is_joint in globs if fnmatchcase(name, glob)), False)


def _joint_globs(address: str, timeout: float, *keys: Path | None) -> list[list]:
    """Ask the service which streams have several channels that it fits jointly.

    Return pairs of a glob for stream names and a flag that is true for a joint fit. Kafka accepts
    samples even while no member is running to answer. In that case, print a note and return an
    empty list.
    """
    if not is_kafka(address):
        return joint_globs(address, timeout, *keys)
    try:
        return joint_globs(address, min(timeout, _MEMBERS_SECONDS), *keys)
    except ServiceError:
        note(
            "no member of the Kafka group answered, so each channel is sent as its own stream; "
            "add `joint` to send a file's channels as one stream"
        )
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
    """Yield (seconds, sender, chunk) for short chunks of the recording, taking channels in turn.

    The seconds run from the start of the recording to the end of the chunk.
    """
    rate, position = recording.channels[0].rate, 0
    step = max(int(rate * _REALTIME_STEP), 1) if realtime else _STEP_SAMPLES
    for block in recording.blocks():
        block = [np.column_stack(block)] if len(senders) < len(block) else block
        for start in range(0, len(block[0]), step):
            chunks = [samples[start : start + step] for samples in block]
            position += len(chunks[0])
            for sender, chunk in zip(senders, chunks, strict=True):
                yield position / rate, sender, chunk
