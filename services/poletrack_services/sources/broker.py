"""One connection to an MQTT broker, which carries the messages of many sources."""

import logging
import ssl
import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from poletrack import SettingsError
from poletrack.core import split_host_port
from poletrack.core.settings import MqttSource
from poletrack_services.runtime.broker import new_client, take_turn
from poletrack_services.runtime.process import ALWAYS
from poletrack_services.sources.reader import Condition
from poletrack_services.sources.spool import Session

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

log = logging.getLogger(__name__)

_KEEPALIVE = 20
"""The MQTT keep-alive interval, in seconds."""
_PAUSES = 0.25, 10.0
"""The first and the maximum delay between attempts to connect, in seconds. The delay doubles."""
_CATCH_UP_SECONDS, _LONGEST_CATCH_UP = 10.0, 600.0
"""The minimum and the maximum seconds after a reconnection for which messages count as late, since
the broker may have queued them. Between the two limits, the period ends when no message is waiting.
"""
_REUSED_IDS = 256
"""The highest packet id to which a backward jump is not counted as a loss of messages. A broker may
go back to its lowest ids at any time."""
_IDS, _ORDERLY = 65_535, 32
"""The number of MQTT packet ids, and the number of consecutive ids after which the broker is
assumed to number its messages in order. From then on, a skipped id shows a lost message."""


class Arrival(NamedTuple):
    """A message from the broker, with the state of the connection when it arrived."""

    message: "MQTTMessage"
    is_late: bool
    """Whether the broker may have queued the message while the connection was down."""
    losses: int
    """The number of times so far that QoS 1 messages of any topic may have been lost, as shown by
    skipped packet ids or by a session that the broker did not have."""
    breaks: int
    """The number of connections made so far. QoS 0 messages are lost between connections."""


class Broker:
    """A connection to an MQTT broker that subscribes to the topics of `sources` with QoS 1.

    The session is persistent, so the broker queues messages while the service is disconnected. All
    the `sources` must have the same broker address and login.
    """

    def __init__(self, sources: Sequence[MqttSource], session: Session) -> None:
        self.conditions = [Condition(source.stream) for source in sources]
        self._sources, self._session, self._address = sources, session, sources[0].broker
        self._topics = sorted({source.topic for source in sources})
        self._inbox: deque[Arrival] = deque()
        self._is_connected, self._losses, self._breaks = False, 0, 0
        self._next_attempt, self._pause = 0.0, _PAUSES[0]
        self._caught_up_at = self._late_until = 0.0
        self._last_id = self._ids_in_a_row = 0
        self._client = client = new_client(sources[0], session.name)
        try:
            client.connect_async(*split_host_port(self._address), _KEEPALIVE)
        except ValueError as error:
            name = sources[0].stream
            raise SettingsError(f"cannot set up the source of {name!r}: {error}") from None
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, self._on_unsubscribe

    def receive(self, timeout: float) -> Arrival | None:
        """Return the next message, or None if none arrives within `timeout` seconds.

        The broker delivers a message again after a reconnection, unless it was passed to
        `acknowledge`.
        """
        if not self._inbox:
            self._exchange(timeout)
        if not self._inbox and self._breaks:
            self._late_until = min(self._late_until, self._caught_up_at)
        return self._inbox.popleft() if self._inbox else None

    def acknowledge(self, message: "MQTTMessage") -> None:
        if self._is_connected:
            self._client.ack(message.mid, message.qos)

    def drop(self, topic: str) -> None:
        """Unsubscribe from a topic that an earlier config left in the session and no
        source uses.
        """
        log.warning(
            "%s still sends the topic %r, which no source uses: unsubscribing from it",
            self._address,
            topic,
        )
        self._client.unsubscribe(topic)

    def close(self) -> None:
        self._client.disconnect()

    def _exchange(self, timeout: float) -> None:
        broker = self._address
        if self._is_connected:
            if take_turn(self._client, timeout):
                return
            if any(one.is_up for one in self.conditions):
                self._complain(f"lost the broker {broker}: trying again")
            elif not self.conditions[0].fault:
                self._complain(f"the broker {broker} hung up: check 'tls' and the port")
        elif time.monotonic() < self._next_attempt:
            time.sleep(timeout)
            return
        else:
            try:
                self._client.reconnect()
                self._is_connected = True
                return
            except ssl.SSLCertVerificationError as error:
                cause = f"the certificate of {broker} is not trusted ({error.verify_message})"
                self._complain(f"{cause}: check 'ca_file' and the host's name", is_fault=True)
            except (OSError, UnicodeError) as error:
                self._complain(f"cannot reach the broker {broker} ({error}): trying again")
        self._is_connected = False
        self._next_attempt = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, _PAUSES[1])

    def _complain(self, trouble: str, *, is_fault: bool = False) -> None:
        for condition in self.conditions:
            condition.is_up = False
            condition.complain(trouble, is_fault=is_fault)

    def _on_connect(self, client: "Client", data: Any, flags: Any, reason: Any, *_: Any) -> None:
        if reason.is_failure:
            cause = f"the broker {self._address} turned us away ({reason})"
            self._complain(f"{cause}: check 'username' and 'password_file'", is_fault=True)
            return
        self._breaks, self._pause, now = self._breaks + 1, _PAUSES[0], time.monotonic()
        if flags.session_present:
            self._caught_up_at, self._late_until = now + _CATCH_UP_SECONDS, now + _LONGEST_CATCH_UP
        else:
            self._losses, self._ids_in_a_row, self._late_until = self._losses + 1, 0, 0.0
        known = {*self._session.topics(), *self._topics}
        self._session.save_topics(known)
        if former := sorted(known.difference(self._topics)):
            client.unsubscribe(former)
        client.subscribe([(topic, 1) for topic in self._topics])

    def _on_unsubscribe(self, *_: Any) -> None:
        self._session.save_topics(self._topics)

    def _on_subscribe(self, client: "Client", data: Any, mid: int, reasons: Any, *_: Any) -> None:
        by_topic = dict(zip(self._topics, reasons, strict=False))
        for source, condition in zip(self._sources, self.conditions, strict=True):
            if (reason := by_topic[source.topic]).is_failure:
                cause = f"the broker refused the topic {source.topic!r} ({reason})"
                condition.complain(f"{cause}: check its access list", is_fault=True)
            else:
                condition.recover()
                log.info("subscribed to %r on %s", source.topic, self._address, extra=ALWAYS)

    def _on_message(self, client: "Client", data: Any, message: "MQTTMessage") -> None:
        # mosquitto also numbers the messages that it drops from a full queue, so a skipped packet
        # id shows a loss.
        if message.qos:
            step, self._last_id = (message.mid - self._last_id) % _IDS, message.mid
            is_reused = message.dup or (step > _IDS // 2 and message.mid <= _REUSED_IDS)
            self._losses += step != 1 and self._ids_in_a_row >= _ORDERLY and not is_reused
            self._ids_in_a_row = (self._ids_in_a_row + 1) * (step == 1)
        is_late = time.monotonic() < self._late_until
        self._inbox.append(Arrival(message, is_late, self._losses, self._breaks))
