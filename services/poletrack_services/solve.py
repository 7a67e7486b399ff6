"""The solve stage, which fits modes to the windows that ingest sends. It keeps no state."""

import os
import socket
import time
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from poletrack import estimate
from poletrack.client.protocol import Connection, refusal_error, wait, wire
from poletrack_services.runtime import internal
from poletrack_services.runtime.watchdog import TICK, Watchdog

_IDLE_STUCK_AFTER = 5.0
"""The seconds without a heartbeat after which an idle solver counts as hung."""


def run(
    connection: Connection,
    watchdog: Watchdog,
    solve: Callable[[estimate.Batch], estimate.Solved] = estimate.solve,
) -> None:
    """Solve the jobs that ingest sends, until `watchdog` asks for a stop.

    Compile the kernels before calling this, so that compilation does not count against a job's time
    limit.
    """
    threadpool_limits(1)
    name = f"{socket.gethostname()}:{os.getpid()}"
    offer = wire.encode("offer", name=name, release=internal.RELEASE)
    hired = False
    try:
        while not watchdog.stopping:
            watchdog.heartbeat(within=_IDLE_STUCK_AFTER)
            is_quiet = not wait([*connection.sockets, watchdog.wake_up], 2 * TICK)
            message = connection.receive()
            if message is None:
                if is_quiet:
                    connection.send(offer)
            elif message.type == "solve":
                watchdog.heartbeat(within=message.number("lease"))
                answers = [_answer(fields, solve) for fields in internal.entries_of(message)]
                connection.send(internal.encode_list("solved", answers, job=message.text("job")))
            elif message.type == "welcome":
                connection.send(offer)
            elif message.type == "hired" and not hired:
                hired = True
                watchdog.ready()
            elif message.type == "refused":
                raise refusal_error(message)
        connection.send(wire.encode("resign"))
    finally:
        connection.close(linger=0.5)


def _answer(
    fields: list[Any], solve: Callable[[estimate.Batch], estimate.Solved]
) -> tuple[list[Any], float] | str:
    """Solve one batch. Return its packed modes and the seconds taken, or the text of an error."""
    started = time.perf_counter()
    try:
        batch = internal.unpacked(estimate.Batch, fields)
        batch.check()
        solved = solve(batch)
    except Exception as error:  # Ingest decides whether to retry the windows.
        return f"{error!r:.500}"
    return internal.packed(solved), time.perf_counter() - started
