"""Serving subscribers. Each reads the archive at its own pace, so none can delay another."""

import time
from typing import NamedTuple

from poletrack.client.protocol import wire
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.streams import StreamStates
from poletrack_services.runtime.listener import Listener, Peer

_HOLD_SECONDS = 2.0
"""The maximum seconds that a ``fetch`` waits for new messages before it gets an empty page."""
_FIRST_HOLD_SECONDS = 1.0
"""The shorter wait, in seconds, of a first ``fetch`` for an unknown stream name.

The subscriber thus learns quickly that the name may be misspelt.
"""


class _Subscription(NamedTuple):
    asked_after: int | None
    after: int
    stream: str | None
    until_end: bool
    deadline: float


class Subscriptions:
    """Answers each subscriber's ``fetch`` request with a ``page``, a batch of archived messages.

    The answer is sent as soon as there are new messages.
    """

    def __init__(self, listener: Listener, archive: Archive, streams: StreamStates) -> None:
        self.handlers = {"fetch": self._on_fetch}
        self._listener = listener
        self._archive = archive
        self._streams = streams
        self._held: dict[Peer, _Subscription] = {}

    def announce(self, topics: set[str]) -> None:
        """Answer the waiting subscribers of `topics`, the streams that have new messages."""
        for peer, request in list(self._held.items()):
            if request.stream is None or request.stream in topics or "" in topics:
                self._answer(peer, request)

    def check(self, now: float) -> None:
        """Send an empty reply to each subscriber that has waited too long for new messages.

        This shows the subscriber that the service is up.
        """
        for peer, request in list(self._held.items()):
            if now >= request.deadline:
                self._answer(peer, request)

    def _on_fetch(self, peer: Peer, message: wire.Message) -> None:
        archive = self._archive
        given = {key for key, value in message.header.items() if value is not None}
        stream = message.text("stream") if "stream" in given else None
        asked_after = message.integer("after") if "after" in given else None
        deadline = time.monotonic() + _HOLD_SECONDS
        if "archive" in given and message.text("archive") != archive.id:
            after = 0
        elif asked_after is not None:
            after = min(asked_after, archive.head)
            if "archive" not in given and not self._streams.is_known(stream):
                deadline = time.monotonic() + _FIRST_HOLD_SECONDS
        elif "latest" in given and stream is not None:
            after, deadline = archive.before_latest(stream, message.integer("latest")), 0.0
        elif "since" in given:
            after, deadline = archive.last_before(message.number("since")), 0.0
        else:
            after, deadline = archive.head, 0.0
        self._answer(
            peer, _Subscription(asked_after, after, stream, message.flag("until_end"), deadline)
        )

    def _answer(self, peer: Peer, request: _Subscription) -> None:
        archive, streams = self._archive, self._streams
        frames, last = archive.read(request.after, request.stream)
        expired = max(archive.expired - request.after, 0)
        ended = request.until_end and last == archive.head and streams.has_ended(request.stream)
        if not (frames or expired or ended) and time.monotonic() < request.deadline:
            self._held[peer] = request._replace(after=last)
            return
        self._held.pop(peer, None)
        page = wire.encode(
            "page",
            *frames,
            after=request.asked_after,
            last=last,
            expired=expired,
            ended=ended,
            known=streams.is_known(request.stream),
            level=last == archive.head,
            archive=archive.id,
            clock=archive.now(),
        )
        self._listener.send(peer, page)
