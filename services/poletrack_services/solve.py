"""The solve stage: windows in, modes out, and no state."""

import os
import socket
import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from poletrack import stream
from poletrack.protocol import Connection, refusal_error, wait, wire
from poletrack_services.runtime import internal
from poletrack_services.runtime.watchdog import TICK, Watchdog

_IDLE_STUCK_AFTER = 5.0


def run(
    connection: Connection,
    watchdog: Watchdog,
    solve: Callable[[stream.Batch], stream.Solved] = stream.solve,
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
                connection.send(_answer(message, solve))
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


def _answer(message: wire.Message, solve: Callable[[stream.Batch], stream.Solved]) -> wire.Frames:
    job, started = message.text("job"), time.perf_counter()
    try:
        solved = solve(internal.decode_record(stream.Batch, message))
    except Exception as error:  # Ingest decides what becomes of the windows.
        return wire.encode("failed", job=job, error=f"{error!r:.500}")
    return internal.encode_record("solved", solved, job=job, seconds=time.perf_counter() - started)
