"""The main loop of the publish stage.

An *item* is one numbered message from the ingest stage, such as solved windows, a gap or the end of
a stream. Ingest keeps each item until a *receipt* confirms that it is archived.
"""

import logging
import math
import time
from collections import deque
from contextlib import ExitStack
from typing import Any

import msgpack

from poletrack import stream
from poletrack.client.protocol import Connection, refusal_error, wait, wire
from poletrack.core.settings import Config
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.awaited import Awaited
from poletrack_services.publish.events import LiveDetector
from poletrack_services.publish.retention import Retention
from poletrack_services.publish.sources import SourceStates
from poletrack_services.publish.status import describe_streams
from poletrack_services.publish.streams import StreamStates
from poletrack_services.publish.subscriptions import Subscriptions
from poletrack_services.runtime import internal
from poletrack_services.runtime.alarms import checked_kind
from poletrack_services.runtime.listener import Listener, Peer
from poletrack_services.runtime.metrics import Metrics, MetricsServer
from poletrack_services.runtime.watchdog import TICK, Watchdog

log = logging.getLogger(__name__)

_ITEMS_IN_A_COMMIT = 256
"""The maximum number of messages from ingest that are handled before a commit."""
_ITEMS_IN_A_RECEIPT = 8
"""The number of archived items after which a receipt is sent without waiting for the next tick."""
_EXPIRE_EVERY = 60.0
"""The seconds between checks for expired alarms and refused notifications."""
_SILENCE = 5.0
"""The seconds without a report from ingest after which the service is reported unhealthy."""
_LAST_FETCH_PAUSE = 0.05
"""At shutdown, the seconds without a request after which subscribers are taken to be done."""
_LAST_FETCH_SECONDS = 2.0
"""At shutdown, the maximum number of seconds for which subscribers are still served."""


def run(config: Config, watchdog: Watchdog) -> None:
    """Run the publish stage until `watchdog` asks it to stop."""
    with ExitStack() as resources:
        listener = Listener("publish", config, movable=watchdog.supervised)
        resources.callback(listener.close)
        archive = Archive(config.archive, config.retain_size, watchdog.heartbeat)
        resources.callback(archive.close)
        link = internal.connect_to_ingest(config)
        resources.callback(link.close)
        with archive.clear_errors():
            publish = _Publish(config, listener, archive, link, watchdog)
            server = MetricsServer(
                config, publish.metrics, publish.diagnose, movable=watchdog.supervised
            )
            watchdog.bound(publish=listener.address, metrics=server.address)
            while not watchdog.stopping:
                publish.step()
                watchdog.heartbeat()
            publish.finish()


class _Publish:
    def __init__(
        self,
        config: Config,
        listener: Listener,
        archive: Archive,
        link: Connection,
        watchdog: Watchdog,
    ) -> None:
        self.metrics = Metrics()
        self._config = config
        self._listener = listener
        self._archive = archive
        self._link = link
        self._watchdog = watchdog
        self._retention = Retention(archive, config.retain_age)
        self._retention.make_room(watchdog.heartbeat)
        self._sources = SourceStates(config, self.metrics)
        self._events = LiveDetector(archive, config, self.metrics)
        self._streams = StreamStates(archive, config, self._events, self.metrics)
        self._awaited = Awaited(archive, config, self._events)
        self._subscriptions = Subscriptions(listener, archive, self._streams)
        self._handlers = self._subscriptions.handlers | {
            "status": self._on_status,
            "acknowledge": self._on_acknowledge,
        }
        self._collect = wire.encode(
            "collect",
            release=internal.RELEASE,
            analysis=internal.settings_digest(config),
            archive=archive.id,
        )
        self._is_welcome = False
        self._session = ""
        self._orphans_due = math.inf
        self._heard = -math.inf
        self._workers, self._paces = 0, dict[str, str]()
        self._next_tick = self._next_expiry = 0.0
        self._unread: deque[wire.Message] = deque()  # the rest of ingest's latest items
        self._replies: list[wire.Frames] = []
        self._receipt: dict[str, Any] = {}
        self._owed = 0

    def diagnose(self) -> str | None:
        """Return the reason why the service is unhealthy, or None if it is healthy."""
        if time.monotonic() - self._heard > _SILENCE:
            return "nothing is getting through from ingest"
        return self._sources.fault if self._workers else "no solver is connected"

    def step(self) -> None:
        """Wait for a message or a timer, then archive ingest's results and serve subscribers."""
        sockets = [*self._link.sockets, self._listener.socket, self._watchdog.wake_up]
        if not self._unread:
            wait(sockets, self._next_tick - time.monotonic())
        started = time.monotonic()
        for _ in range(_ITEMS_IN_A_COMMIT):
            if self._archive.space.is_commit_due or (message := self._receive()) is None:
                break
            self._handle(message)
        if started >= self._orphans_due:
            self._orphans_due = math.inf
            self._streams.abandon_orphans(self._session)
            self._awaited.take_stock()
        self._commit()
        self._listener.serve(self._handlers)
        if started >= self._next_tick:
            self._tick(started)
        elif self._retention.is_overfull:
            self._retention.trim()
        self.metrics.publish_seconds.inc(time.monotonic() - started)

    def finish(self) -> None:
        """Make the last commit, and briefly let subscribers fetch the remaining messages."""
        self._streams.commit(is_last=True)
        self._events.notifiers.turn()
        deadline = time.monotonic() + _LAST_FETCH_SECONDS
        while wait([self._listener.socket], _LAST_FETCH_PAUSE) and time.monotonic() < deadline:
            self._listener.serve(self._handlers)

    def _receive(self) -> wire.Message | None:
        return self._unread.popleft() if self._unread else self._link.receive()

    def _handle(self, message: wire.Message) -> None:
        match message.type:
            case "items":
                self._unread += (wire.Message(*entry) for entry in internal.entries_of(message))
            case "windows" | "gap" | "holes" | "trigger" | "silence" | "snapshot" | "end":
                self._streams.enter(message)
                self._owe_receipt(message)
            case "open":
                serial, verdict = (
                    message.integer("serial"),
                    self._streams.open(message, self._session),
                )
                snapshot = self._archive.snapshots.load(message.text("stream"), "ingest")
                self._replies.append(
                    wire.encode(
                        "verdict", snapshot, session=self._session, serial=serial, **verdict
                    )
                )
                self._owe_receipt(message)
            case "figures":
                self.metrics.count_ingest(message.header)
                self._heard, self._workers = time.monotonic(), message.integer("workers")
                self._paces = message.header["paces"]
            case "sources":
                self._sources.take(message)
            case "welcome":
                if not self._is_welcome:
                    self._is_welcome = True  # By now ingest has put the kernels in the cache.
                    stream.compile_kernels(self._config.in_use, cutting=False)
                self._link.send(self._collect)
            case "linked":
                if not self._session:
                    self._watchdog.ready()
                self._session = message.text("session")
                self._orphans_due = time.monotonic() + self._config.abandon_after
                self.metrics.links.inc()
            case "refused" if message.text("code") == "in_use":
                # After a network fault, ingest may still hold our old connection. It will time out.
                log.warning(
                    "waiting for ingest to accept this publish stage: %s", message.text("message")
                )
            case "refused":
                raise refusal_error(message)

    def _on_status(self, peer: Peer, message: wire.Message) -> None:
        events, paces = self._events, self._paces | self._sources.paces
        streams = describe_streams(self._archive, events.watches, events.alarms.by_stream())
        refusals = events.notifiers.refusals()
        for one in streams:
            one["refused"] = refusals.get(one["stream"], [])
            one["warning"] = "; ".join(filter(None, [one["warning"], paces.get(one["stream"])]))
        self._listener.send(peer, wire.encode("status", msgpack.packb(streams)))

    def _on_acknowledge(self, peer: Peer, message: wire.Message) -> None:
        name, kind = message.text("stream"), checked_kind(message)
        count = self._events.alarms.acknowledge(name, kind)
        if not (count or self._streams.is_known(name)):
            text = f"there is no stream {name!r:.60}: poletrack status lists them"
            raise wire.Refusal("settings", text)
        self._events.notifiers.acknowledge(name, kind)
        self._commit()
        self._listener.send(peer, wire.encode("acknowledged", stream=name, count=count))

    def _owe_receipt(self, item: wire.Message) -> None:
        """Note that the ingest stage must be told, after a commit, that `item` is archived.

        One such receipt covers many items. An ``open`` or ``end`` item gets its receipt at the next
        commit, because a sender is waiting for it.
        """
        self._receipt = {"session": self._session, "serial": item.integer("serial")}
        self._owed += _ITEMS_IN_A_RECEIPT if item.type in ("open", "end") else 1

    def _send_receipt(self) -> None:
        self._link.send(wire.encode("archived", **self._receipt))
        self._owed = 0

    def _commit(self) -> None:
        """Commit the archive, serve subscribers, and only then tell ingest what is archived."""
        if topics := self._streams.commit():
            self._subscriptions.announce(topics)
        self._events.notifiers.turn()
        self.metrics.count_entered()
        for reply in self._replies:
            self._link.send(reply)
        self._replies.clear()
        if self._owed >= _ITEMS_IN_A_RECEIPT:
            self._send_receipt()

    def _tick(self, now: float) -> None:
        is_behind = self._retention.trim()
        self._next_tick = now + (TICK / 8 if is_behind else TICK)
        self._subscriptions.check(now)
        self._awaited.check(now)
        self._sources.check(now)
        if now >= self._next_expiry:
            self._next_expiry = now + _EXPIRE_EVERY
            self._events.alarms.expire(self._archive.clock.certain())
            self._events.notifiers.expire()
        if self._owed:
            self._send_receipt()
        if self._is_welcome and now > self._heard + 4 * TICK:
            self._link.send(self._collect)
        self.metrics.archive_bytes.set(self._archive.size)
        self.metrics.count_refusals(self._listener.refused)
        self._listener.refused.clear()
