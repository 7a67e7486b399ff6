"""The connection through which a `Sender` writes its samples to Kafka."""

import time
from collections import deque
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from poletrack.client.kafka._cluster import Cluster
from poletrack.client.kafka._gateway import Gateway
from poletrack.client.kafka._records import MAX_DATA_BYTES, pack
from poletrack.client.protocol import wire
from poletrack.core import ServiceError

_CREDIT = 1 << 21
"""The maximum number of sample values, over all channels, that may be in flight to the brokers."""

_FAILOVER_SECONDS = 60.0
"""The number of seconds to wait for the brokers before a sender's own time-out starts to count,
since they may be electing a new leader."""

_POLL_SECONDS = 0.02
"""The longest wait in one poll of the producer. It is short because all senders in a process share
the producer, so another thread's poll may collect this sender's delivery report."""


class Uplink(Gateway):
    """A sender's connection, which writes one stream to Kafka's topic of samples.

    Every record repeats the stream's description from the ``open`` message, such as its rate,
    because Kafka's retention limit may delete the stream's first records.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._producer = cluster.shared_producer
        self._opening: dict[str, Any] = {}
        self._reports: deque[tuple[KafkaError | None, int | None]] = deque()
        self._received = self._in_flight = 0
        self._heard = self._reassured = time.monotonic()
        super().__init__(cluster)

    def unanswered(self, timeout: float) -> ServiceError:
        return self._cluster.away(time.monotonic() - self._heard if self._in_flight else timeout)

    def _attach(self) -> None:
        self._cluster.make_topics(all_five=False)

    def _take(self, message: wire.Message) -> None:
        fields = {k: v for k, v in message.header.items() if k not in ("type", "patient")}
        width = len((self._opening or fields).get("channels", ())) or 1
        if message.type == "open":
            self._opening = fields
            self._reply("opened", index=0, credit=_CREDIT // width, channels=width)
        elif message.type == "end":
            self._produce(wire.encode("end", **self._opening | fields), None)
        else:
            samples, first = message.samples(width), fields["index"]
            step = MAX_DATA_BYTES // samples[:1].nbytes
            for start in range(0, len(samples), step):
                part, header = samples[start : start + step], self._opening | fields
                header["index"] = first + start
                frames = wire.encode("samples", part.tobytes(), **header)
                self._produce(frames, first + start + len(part))

    def _produce(self, frames: wire.Frames, stop: int | None) -> None:
        """Write the message in `frames` to Kafka as one record.

        `stop` is the index after the message's last sample, or None if the message ends the stream.
        """
        if not self._in_flight:
            self._heard = time.monotonic()
        topic, key = self._cluster.topics.samples, self._opening["stream"].encode()
        report = partial(_report, self._reports, stop)
        while True:
            try:
                self._producer.produce(topic, pack(frames), key, on_delivery=report)
                break
            except BufferError:  # Other senders have filled the producer's queue.
                self._producer.poll(_POLL_SECONDS)
                if (waited := time.monotonic() - self._heard) > _FAILOVER_SECONDS:
                    raise self._cluster.away(waited) from None
            except KafkaException as error:
                raise self._cluster.failure(error.args[0]) from None
        self._in_flight += 1

    def _poll(self, timeout: float) -> None:
        self._producer.poll(0 if self._reports else min(timeout, _POLL_SECONDS))
        now, has_news = time.monotonic(), bool(self._reports)
        while self._reports:
            error, stop = self._reports.popleft()
            if error is not None:
                raise self._cluster.failure(error)
            self._in_flight, self._heard = self._in_flight - 1, now
            if stop is None:
                self._reply("ended")
            else:
                self._received = stop
        is_failing_over = self._in_flight and now < self._heard + _FAILOVER_SECONDS
        if has_news or (is_failing_over and timeout and now > self._reassured + _POLL_SECONDS):
            self._reassured = now
            self._reply("ack", received=self._received, keep=self._received)


def _report(reports: deque[Any], stop: int | None, error: KafkaError | None, _: object) -> None:
    reports.append((error, stop))
