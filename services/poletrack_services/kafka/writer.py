"""The Kafka producer through which a member writes all its records."""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from poletrack.client.kafka import Cluster

_POLL_SECONDS = 0.1

_Record = tuple[str, bytes | None, bytes | None, int]


class Writer:
    """A producer that buffers records until `release` is called.

    Only a successful `flush` guarantees that the brokers have the records.
    """

    def __init__(self, cluster: Cluster, is_stopping: Callable[[], bool]) -> None:
        self.topics, self.prefix = cluster.topics, cluster.prefix
        self.held: list[_Record] = []
        self._cluster, self._is_stopping = cluster, is_stopping
        self._errors: list[KafkaError] = []
        only_failures = {"delivery.report.only.error": True, "on_delivery": self._on_failure}
        # The next owner counts all results up to the last as published, so none may be missing.
        self._producer = cluster.producer(**only_failures, **{"enable.gapless.guarantee": True})

    def write(self, topic: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        self.held.append((topic, value, key, partition))

    def release(self) -> None:
        """Pass the buffered records to the producer, which is far more efficient with a batch."""
        held, self.held = self.held, []
        try:
            for record in held:
                while not self._has_queued(record):
                    self._producer.poll(_POLL_SECONDS)
                    if self._is_stopping():
                        raise self._cluster.away()
        except KafkaException as error:
            raise self._cluster.failure(error.args[0]) from None

    def flush(self, seconds: float) -> bool:
        """Send all records, and say whether the brokers confirmed them all within `seconds`.

        Raise `ServiceError` if the brokers have refused a record.
        """
        self.release()
        waiting = self._producer.flush(seconds)
        if self._errors:
            raise self._cluster.failure(self._errors[0])
        return not waiting

    def close(self) -> None:
        """Discard unconfirmed records. The next owner of each partition produces them again."""
        self._producer.purge(blocking=False)
        self._producer.poll(0)

    def _has_queued(self, record: _Record) -> bool:
        try:
            self._producer.produce(*record)
        except BufferError:
            return False
        return True

    def _on_failure(self, error: KafkaError | None, _: Any) -> None:
        if error is not None:
            self._errors.append(error)
