"""The streams of the MQTT sources that share a connection. Each matching topic is one stream."""

import logging
import threading
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from poletrack import InputError, PoletrackError, SettingsError
from poletrack.core import check_stream_name
from poletrack.core.settings import Config, MqttSource
from poletrack_services.sources.broker import Arrival, Broker
from poletrack_services.sources.mqtt import parse
from poletrack_services.sources.reader import LOSS, Received
from poletrack_services.sources.relay import LEAVING_SECONDS, PATIENCE, Relay
from poletrack_services.sources.spool import Session, Spool

log = logging.getLogger(__name__)

_IN_FLIGHT = 20
"""The maximum number of messages that a device is expected to publish a second time. If a message
with index 0 repeats after more messages than this, the device has restarted."""

_SHARE_FOR_TURNS = 0.2
"""The maximum fraction of time spent polling the streams' senders for replies from ingest."""


@dataclass(slots=True)
class _Member:
    """One MQTT topic's stream, with its on-disk buffer of samples and its connection to ingest."""

    source: MqttSource
    spool: Spool
    relay: Relay
    losses: int = 0
    breaks: int = 0
    """The values of `Arrival.losses` and `Arrival.breaks` at the stream's latest message."""


class Fleet:
    """Reads one MQTT connection, and passes each message to the stream of its topic.

    A message is acknowledged to the broker only after its samples are saved on disk, so a crash
    loses no message. Each stream takes about seven file descriptors.
    """

    def __init__(self, sources: Sequence[MqttSource], session: Session, config: Config) -> None:
        self.unreadable = 0
        """The number of messages that were skipped because they could not be used."""
        self._sources, self._config = sources, config
        self._broker = Broker(sources, session)
        self.conditions = self._broker.conditions
        self._members: dict[str, _Member] = {}
        self._by_topic: dict[str, list[_Member]] = {}

    @property
    def relays(self) -> list[Relay]:
        return [member.relay for member in [*self._members.values()]]

    def run(self, stop: threading.Event) -> None:
        try:
            for source in self._sources:
                for name in Spool.streams_of(source, self._config.spools):
                    try:
                        self._join(source, name)
                    except SettingsError as error:
                        log.error("cannot resume the stream %r: %s", name, error)
            next_turn = 0.0
            while not stop.is_set():
                if arrival := self._broker.receive(PATIENCE):
                    self._take(arrival)
                    self._broker.acknowledge(arrival.message)
                if (started := time.monotonic()) >= next_turn:
                    for member in self._members.values():
                        member.relay.take(None)
                    spent = time.monotonic() - started
                    next_turn = started + max(PATIENCE, spent / _SHARE_FOR_TURNS)
        finally:
            self._broker.close()
            deadline = time.monotonic() + LEAVING_SECONDS
            for member in self._members.values():
                member.relay.leave(max(deadline - time.monotonic(), 0))
                member.spool.close()

    def _take(self, arrival: Arrival) -> None:
        if arrival.message.retain:  # Ignore a retained message, because its age is unknown.
            return
        try:
            members = self._members_at(arrival.message.topic)
        except (PoletrackError, UnicodeError) as error:
            log.warning("skipped a message from %s: %s", self._sources[0].broker, error)
            self.unreadable += 1
            return
        for member in members:
            try:
                chunk = _new_chunk(member, arrival)
            except InputError as error:
                log.warning("skipped a message for %r: %s", member.source.stream, error)
                self.unreadable, chunk = self.unreadable + 1, LOSS
            if chunk is None:
                continue
            was_away = arrival.message.qos == 0 and arrival.breaks != member.breaks
            if was_away or arrival.losses != member.losses:
                member.relay.take(LOSS)
            member.losses, member.breaks = arrival.losses, arrival.breaks
            member.relay.take(chunk)

    def _members_at(self, topic: str) -> list[_Member]:
        if topic not in self._by_topic:
            names = [(one, name) for one in self._sources if (name := one.stream_at(topic))]
            if not names:
                self._broker.drop(topic)
                return []
            self._by_topic[topic] = [self._join(*pair) for pair in names]
        return self._by_topic[topic]

    def _join(self, source: MqttSource, name: str) -> _Member:
        """Return the object that handles the MQTT stream `name`, creating it if needed."""
        if name not in self._members:
            if len(self._members) >= (limit := self._config.max_streams):
                raise SettingsError(
                    f"{name!r:.60} would exceed the limit of {limit} streams: raise max_streams"
                )
            own = source.model_copy(update={"stream": check_stream_name(name)})
            relay = Relay(own, self._config)  # This raises if the settings do not fit the stream.
            spool = Spool(Spool.path_of(source, self._config.spools, name))
            relay.keep_in(spool)
            self._members[name] = _Member(own, spool, relay)
        return self._members[name]


def _new_chunk(member: _Member, arrival: Arrival) -> Received | None:
    """Decode a message into a chunk of samples. Return None if the message is a duplicate.

    The broker may deliver a message twice, and a device may publish it twice. A duplicate is
    recognised by the payload's checksum together with its sample index, or else its packet id.
    """
    message = arrival.message
    chunk = parse(payload := bytes(message.payload), member.source)
    number = message.mid if chunk.start is None else chunk.start
    mark = zlib.crc32(payload) << 31 | number % (1 << 31)
    if (age := member.spool.age(mark)) is not None:
        has_rebooted = chunk.start == 0 and age > _IN_FLIGHT
        is_resent = message.qos and (message.dup or arrival.is_late)
        if is_resent or (chunk.start is not None and not has_rebooted):
            return None
    return chunk._replace(mark=mark, is_late=arrival.is_late)
