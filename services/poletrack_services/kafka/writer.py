"""A member's producer."""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from poletrack.client.kafka import Cluster

_POLL_SECONDS = 0.1

_Record = tuple[str, bytes | None, bytes | None, int]


class Writer:
    """Holds records until `release`. Only `flush` tells that the brokers have them."""

    def __init__(self, cluster: Cluster, is_stopping: Callable[[], bool]) -> None:
        self.topics, self.prefix = cluster.topics, cluster.prefix
        self.held: list[_Record] = []
        self._cluster, self._is_stopping = cluster, is_stopping
        self._errors: list[KafkaError] = []
        only_failures = {"delivery.report.only.error": True, "on_delivery": self._on_failure}
        self._producer = cluster.producer(**only_failures)

    def write(self, topic: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        self.held.append((topic, value, key, partition))

    def release(self) -> None:
        """Send what has been written. Many records at once cost the producer far less."""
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
        """Say whether all has arrived within so long. Raise an error if a record is refused."""
        self.release()
        waiting = self._producer.flush(seconds)
        if self._errors:
            raise self._cluster.failure(self._errors[0])
        return not waiting

    def close(self) -> None:
        """Drop what the brokers have not taken. The next owner of a partition writes it again."""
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
