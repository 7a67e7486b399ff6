"""Keep a `RecentMessages` up to date with the messages and the status of a service."""

import time
from typing import Any

from poletrack import ServiceError
from poletrack.client import Subscriber, latest_messages, status
from poletrack_services.dashboard.history import RecentMessages

_STATUS_EVERY, _RAREST, _PATIENCE = 1.0, 5.0, 3.0
"""The minimum and the maximum interval between status requests, and a request's time-out, in
seconds. The interval grows when requests are slow. The last two values add up to less than 10 s, so
that the page reports a lost service within that time."""


def feed(history: RecentMessages, subscriber: Subscriber, stream: str | None, **where: Any) -> None:
    """Copy the service's messages and status into `history`, and never return.

    `where` holds the service's address and the keys, as keyword arguments for the client functions.
    """
    due = 0.0
    while True:
        if message := subscriber.receive(0.1):
            history.add(message)
        if not subscriber.answered:
            continue
        try:
            if name := history.take_wanted():
                history.replace(name, latest_messages(name, history.rows, _PATIENCE, **where))
            if (started := time.monotonic()) > due:
                due = started + _STATUS_EVERY + _PATIENCE
                every = status(**where, timeout=_PATIENCE)
                history.set_status([one for one in every if stream in (None, one["stream"])])
                due = started + min(max(20 * (time.monotonic() - started), _STATUS_EVERY), _RAREST)
        except ServiceError:  # Keep going: the subscriber reconnects when the service is back.
            history.lost_since = history.lost_since or time.time() - _PATIENCE
