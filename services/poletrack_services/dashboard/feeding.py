"""Keeping the `RecentMessages` up to date from a service."""

import time
from typing import Any

from poletrack import ServiceError
from poletrack.client import Subscriber, latest_messages, status
from poletrack_services.dashboard.history import RecentMessages

_STATUS_EVERY, _RAREST, _PATIENCE = 1.0, 5.0, 3.0


def feed(history: RecentMessages, subscriber: Subscriber, stream: str | None, **where: Any) -> None:
    """Run for ever. `where` has the service's address and the keys."""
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
        except ServiceError:  # The subscriber waits for a service that is away.
            history.lost_since = history.lost_since or time.time() - _PATIENCE
