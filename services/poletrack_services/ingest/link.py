"""The ingest stage's connection to the publish stage.

Each item sent, such as solved windows or a gap, is numbered and kept until it is archived.
"""

import logging
import os
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

import msgpack

from poletrack import ServiceError
from poletrack.client.protocol import wire
from poletrack.core.settings import Config
from poletrack_services.ingest.feed import Feed
from poletrack_services.ingest.item import Item
from poletrack_services.runtime import internal
from poletrack_services.runtime.listener import Delivery, Listener, Peer

log = logging.getLogger(__name__)

_IN_FLIGHT = 256
"""The maximum number of items that have been sent to publish and are not yet archived."""
_HELD = 1024
"""The number of unarchived items at which ingest stops cutting new windows."""
_MESSAGE_BYTES, _BYTES_A_WINDOW = 1 << 20, 1 << 12
"""The size in bytes beyond which no more items are added to a message, and the estimated bytes of
one window's results."""


class Link:
    """The queue of solved windows, gaps and other items from the ingest to the publish stage.

    After a reconnection, every unarchived item is sent again, and publish drops the duplicates.
    """

    def __init__(
        self,
        listener: Listener,
        config: Config,
        on_verdict: Callable[[Item[Feed], wire.Message], None],
        on_archived: Callable[[Item[Feed]], None],
    ) -> None:
        self.handlers = {
            "collect": self._on_collect,
            "verdict": self._on_verdict,
            "archived": self._on_archived,
            "sources": self._on_sources,
        }
        self._listener = listener
        self._analysis = internal.settings_digest(config)
        self._verdict, self._archived = on_verdict, on_archived
        self._session = os.urandom(8).hex()
        self._archive: str | None = None
        self._peer: Peer | None = None
        self._items: deque[Item[Feed]] = deque()
        self._first = self._sent = 0  # The serial number of `_items[0]`; the count of sent items.

    @property
    def is_up(self) -> bool:
        return self._peer is not None

    @property
    def is_full(self) -> bool:
        return len(self._items) >= _HELD

    def add(self, item: Item[Feed]) -> None:
        self._items.append(item)

    def flush(self) -> None:
        """Send queued results to the publish stage, until `_IN_FLIGHT` items await archiving.

        Several items go in each message.
        """
        while self._peer is not None and self._sent < min(len(self._items), _IN_FLIGHT):
            entries: list[object] = []
            size = 0
            for item in islice(self._items, self._sent, _IN_FLIGHT):
                entries.append(_entry(item, self._first + self._sent + len(entries)))
                size += sum(map(len, item.frames)) + _BYTES_A_WINDOW * len(item.arrivals)
                if size > _MESSAGE_BYTES:
                    break
            if not self._send(internal.encode_list("items", entries)):
                return
            self._sent += len(entries)

    def report(self, **figures: Any) -> bool:
        """Send ingest's statistics to publish for the metrics. Return whether they were sent."""
        return self._send(wire.encode("figures", **figures))

    def _on_sources(self, peer: Peer, message: wire.Message) -> None:
        """Forward a report from the sources stage to publish, for the metrics."""
        self._send([msgpack.packb(message.header), *message.frames])

    def _send(self, frames: wire.Frames) -> bool:
        if self._peer is None:
            return False
        delivery = self._listener.send(self._peer, frames)
        if delivery is Delivery.GONE:
            log.warning("lost publish: ingest holds the results until the publish stage reconnects")
            self._peer = None
        return delivery is Delivery.QUEUED

    def _on_collect(self, peer: Peer, message: wire.Message) -> None:
        internal.check_release(message)
        if message.text("analysis") != self._analysis:
            raise wire.Refusal("settings", "ingest and publish must have the same settings")
        if peer == self._peer:
            return
        if self._send(wire.encode("ping")) or self._peer is not None:
            raise wire.Refusal("in_use", "another publish stage is connected to this ingest")
        archive = message.text("archive")
        if self._archive not in (None, archive):
            raise ServiceError(
                "the archive was replaced while the service was running: start the service again"
            )
        self._peer, self._archive, self._sent = peer, archive, 0
        self._send(wire.encode("linked", session=self._session))

    def _on_verdict(self, peer: Peer, message: wire.Message) -> None:
        if self._is_current(peer, message):
            place = message.integer("serial") - self._first
            if 0 <= place < self._sent:
                self._verdict(self._items[place], message)

    def _on_archived(self, peer: Peer, message: wire.Message) -> None:
        if self._is_current(peer, message):
            for _ in range(min(message.integer("serial") + 1 - self._first, self._sent)):
                self._first, self._sent = self._first + 1, self._sent - 1
                self._archived(self._items.popleft())

    def _is_current(self, peer: Peer, message: wire.Message) -> bool:
        return peer == self._peer and message.text("session") == self._session


def _entry(item: Item[Feed], serial: int) -> tuple[str, dict[str, Any], tuple[bytes, ...]]:
    """Return the type, header and frames of the `wire.Message` that carries `item` to publish."""
    feed = item.feed
    header = {"serial": serial, "stream": feed.name, "done": item.done, **item.fields}
    if item.kind == "windows":
        header["pause"], header["arrivals"] = feed.pause, item.arrivals
    if channels := feed.plan.stream.channels:
        header["channels"] = channels
    return item.kind, header, item.frames
