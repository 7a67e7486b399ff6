"""Delivery of notifications from Kafka's alarms topic, with one consumer group per destination."""

import logging
import threading
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import KafkaException, TopicPartition

from poletrack.client.kafka import Cluster, unpack
from poletrack.client.protocol import wire
from poletrack.core.settings import Notify
from poletrack_services.runtime.metrics import Metrics
from poletrack_services.runtime.targets import deliver_patiently, open_target

log = logging.getLogger(__name__)

_LONGEST_DELIVERY_MS = 86_400_000
"""The milliseconds for which one delivery may be retried before the consumer loses its group."""
_LEAVING_SECONDS = 2.0
"""The maximum number of seconds that `close` waits for the delivery thread to end."""


class KafkaCourier:
    """A thread that delivers alarms from Kafka to one notification target.

    An alarm's offset is committed only after the target has accepted it or permanently refused it.
    Undelivered alarms therefore stay in Kafka, even if the member that raised them dies.
    """

    def __init__(self, cluster: Cluster, key: str, settings: Notify, metrics: Metrics) -> None:
        self.fault: str | None = None
        self._cluster, self._key, self._metrics = cluster, key, metrics
        self._target, self._stop = open_target(settings), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(_LEAVING_SECONDS)

    def _run(self) -> None:
        patient = {"max.poll.interval.ms": _LONGEST_DELIVERY_MS}
        with closing(self._cluster.consumer(f".notify.{self._key}", **patient)) as consumer:
            consumer.subscribe([self._cluster.topics.alarms])
            try:
                while not self._stop.is_set():
                    record = consumer.poll(0.2)
                    if record is not None and self._cluster.is_data(record):
                        self._settle(consumer, record)
            except Exception as error:  # The health check reports that this thread has ended.
                log.error("cannot notify %s: %s", self._target.name, error)
                self.fault = str(error)

    def _settle(self, consumer: Any, record: Any) -> None:
        """Deliver the alarm in `record` if it is for this thread's target, and commit its offset.

        A target is a destination of notifications, such as a webhook.
        """
        if (body := self._body_for_target(record)) is not None:
            waiting = self._waiting(consumer, record)
            self._metrics.unsent.inc(waiting)
            refusal = deliver_patiently(self._target, body, self._stop)
            self._metrics.unsent.dec(waiting)
            if refusal is None:
                return
            self._metrics.set_aside.inc(bool(refusal))
        with suppress(KafkaException):  # If the partition has moved, its new owner redelivers.
            consumer.commit(record, asynchronous=False)

    def _body_for_target(self, record: Any) -> bytes | None:
        """Return the notification in `record`, or None if it holds none for this destination."""
        with suppress(wire.Refusal, IndexError, TypeError):
            alarm = unpack(record.value())
            if self._key in alarm.header.get("targets", ()):
                return bytes(alarm.frames[0])
        return None

    def _waiting(self, consumer: Any, record: Any) -> int:
        """Estimate the number of alarms from `record` to the end of its partition, inclusive."""
        place = TopicPartition(record.topic(), record.partition())
        return max(consumer.get_watermark_offsets(place, cached=True)[1] - record.offset(), 1)
