"""The solve stage: windows in, modes out, and no state."""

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


def run(
    connection: Connection,
    watchdog: Watchdog,
    solve: Callable[[estimate.Batch], estimate.Solved] = estimate.solve,
) -> None:
    """Solve what ingest sends until told to stop. The kernels should be compiled by now."""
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
    """Return a batch's modes and the seconds that they took, or else what went wrong."""
    started = time.perf_counter()
    try:
        batch = internal.unpacked(estimate.Batch, fields)
        batch.check()
        solved = solve(batch)
    except Exception as error:  # Ingest decides what becomes of the windows.
        return f"{error!r:.500}"
    return internal.packed(solved), time.perf_counter() - started
