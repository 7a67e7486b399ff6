"""Access to a Kafka cluster: creating poletrack's topics, and making producers and consumers."""

import logging
import os
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple
from weakref import WeakValueDictionary

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from poletrack.client.kafka import _options
from poletrack.core import DEFAULT_PARTITIONS, ServiceError, SettingsError, split_kafka_address

_LIBRDKAFKA_LOG = logging.getLogger("poletrack.librdkafka")
_LIBRDKAFKA_LOG.addHandler(logging.NullHandler())  # Important errors also reach `error_cb`.

_REQUEST_SECONDS = 5.0
_READ_SECONDS = _MAKING_SECONDS = 20.0

_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000

_TOPIC_SETTINGS: dict[str, dict[str, Any]] = {
    "state": {
        "cleanup.policy": "compact",
        "segment.ms": 10 * _MINUTE,
        "delete.retention.ms": _HOUR,
    },
    "results": {"retention.ms": 30 * _DAY},
    "alarms": {"retention.ms": 30 * _DAY},
    "answers": {"retention.ms": _HOUR, "segment.ms": _HOUR},
    "samples": {"retention.ms": 7 * _DAY},
}

_NEEDS_AN_OPERATOR = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.INVALID_CONFIG,
}


class AwayError(ServiceError):
    """Raised when the Kafka brokers or topics are unavailable for now. A retry may succeed."""


class Topics(NamedTuple):
    """The names of poletrack's Kafka topics. All but `answers` have equally many partitions."""

    samples: str
    results: str
    state: str
    alarms: str
    answers: str


class Cluster:
    """The brokers at a ``kafka://`` address. Its methods may be called from several threads."""

    _shared: ClassVar[WeakValueDictionary[tuple[int, str, str], "Cluster"]] = WeakValueDictionary()

    def __init__(self, address: str, options: Mapping[str, Any] | None = None) -> None:
        self.address = address
        self._servers, self.prefix = split_kafka_address(address)
        self.topics = Topics(*(f"{self.prefix}.{name}" for name in Topics._fields))
        self.options = _options.user_options(options)
        self._troubles = _Troubles()
        self._lock, self._partitions = threading.Lock(), 0
        self._admin = self._client(AdminClient, {}, {})

    @classmethod
    def shared(cls, address: str, options: Mapping[str, Any] | None) -> "Cluster":
        """Return this process's `Cluster` for the address and options, creating it if necessary.

        Instances are shared because each starts many threads.
        """
        key = os.getpid(), address, repr(_options.user_options(options))
        return cls._shared.get(key) or cls._shared.setdefault(key, cls(address, options))

    @cached_property
    def shared_producer(self) -> Producer:
        return self.producer()

    def producer(self, **fixed: Any) -> Producer:
        return self._client(Producer, _options.PRODUCER, _options.FIXED_PRODUCER | fixed)

    def consumer(self, group: str = "", **fixed: Any) -> Any:
        """Return a Kafka consumer in the group named by the address's prefix followed by `group`.

        If the user set the option ``group.id``, it is used instead of that prefix. `fixed` holds
        librdkafka properties that override the user's options.
        """
        name = self.options.get("group.id", self.prefix) + group
        fixed |= _options.FIXED_CONSUMER | {"group.id": name}
        return self._client(Consumer, _options.CONSUMER, fixed)

    def reader(self, topic: str, starts: Mapping[int, int]) -> Any:
        """Return a consumer of `topic` that joins no group. `starts` maps partitions to offsets."""
        reader = self.consumer(".reader")
        reader.assign([TopicPartition(topic, *start) for start in starts.items()])
        return reader

    def read(self, topic: str, starts: Mapping[int, int]) -> Iterator[Any]:
        """Yield the records of each partition in `starts`, from the given offset to its end."""
        if not (unfinished := set(starts)):
            return
        with closing(self.reader(topic, starts)) as reader:
            deadline = time.monotonic() + _READ_SECONDS
            while unfinished:
                if time.monotonic() > deadline:
                    raise self.away()
                if (record := reader.poll(0.2)) is None:
                    continue
                if self.is_data(record):
                    deadline = time.monotonic() + _READ_SECONDS
                    yield record
                elif is_end(record):
                    unfinished.discard(record.partition())

    def is_data(self, record: Any) -> bool:
        """Say whether a polled record holds data, as opposed to an error or an end-of-partition.

        Raise `ServiceError` if it holds a permanent error.
        """
        if (error := record.error()) is None:
            return True
        if error.fatal() or error.name().endswith("AUTHORIZATION_FAILED"):
            raise self.failure(error)
        if not is_end(record):
            self._troubles(error)
        return False

    def offsets(
        self, topic: str, partitions: Collection[int], where: Literal["oldest", "end"] | float
    ) -> dict[int, int]:
        """Return an offset for each partition, as chosen by `where`.

        ``"oldest"`` gives the first retained record, and ``"end"`` the next record to be written. A
        Unix time gives the first record at or after that time.
        """
        if isinstance(where, str):
            wanted = OffsetSpec.earliest() if where == "oldest" else OffsetSpec.latest()
        else:
            wanted = OffsetSpec.for_timestamp(int(1000 * where))
        if not (request := {TopicPartition(topic, k): wanted for k in partitions}):
            return {}
        with self._clear_errors():
            answers = self._admin.list_offsets(request, request_timeout=_REQUEST_SECONDS)
            # librdkafka's own time-out does not fire if a broker accepts the request and hangs.
            return {k.partition: x.result(_REQUEST_SECONDS).offset for k, x in answers.items()}

    def exact_ends(self, topic: str, partitions: Collection[int]) -> dict[int, int]:
        """Return the offset of the next record to be written to each partition.

        The broker Tansu omits its last batch when asked for this offset, so each partition is also
        read from the reported offset to its true end.
        """
        ends = self.offsets(topic, partitions, "end")
        for record in self.read(topic, dict(ends)):
            ends[record.partition()] = record.offset() + 1
        return ends

    def count_partitions(self) -> dict[str, int]:
        """Return the number of partitions of each of poletrack's topics that exists."""
        with self._clear_errors():
            # A request for one topic would make some brokers create it, with their own settings.
            found = self._admin.list_topics(timeout=_REQUEST_SECONDS).topics
        return {name: len(found[name].partitions) for name in self.topics if name in found}

    def make_topics(self, partitions: int = DEFAULT_PARTITIONS, *, all_five: bool = True) -> int:
        """Create any missing topics, and return the number of partitions of the topic of samples.

        Without `all_five`, only the topic of samples is created.
        """
        with self._lock:
            if self._partitions and not all_five:
                return self._partitions
            count = self._make(["samples"], partitions)[self.topics.samples]
            counts = self._make(Topics._fields, count) if all_five else {}
            for name in counts.keys() - {self.topics.answers}:
                if counts[name] < count:
                    raise SettingsError(
                        f"the topic {name} has {counts[name]} partitions, and "
                        f"{self.topics.samples} has {count}: they must be equal and never change, "
                        "so use a new prefix in the address"
                    )
            self._partitions = count
            return count

    def away(self, seconds: float | None = None) -> AwayError:
        """Return the exception for brokers that do not answer, with the last known cause."""
        self._admin.poll(0)
        duration = "" if seconds is None else f" for {seconds:.0f} s"
        cause = f" ({self._troubles.last})" if self._troubles.last else ""
        return AwayError(
            f"no Kafka broker has answered at {self._servers}{duration}{cause}: check that one "
            "runs there, and the options for TLS and SASL"
        )

    def failure(self, error: KafkaError) -> ServiceError:
        """Return the exception for a permanent Kafka error, which a retry will not fix."""
        return ServiceError(
            f"Kafka at {self._servers} refuses a request ({error.str()}): check this client's "
            f"rights to the topics and groups that begin with {self.prefix!r}, and their limits"
        )

    def _make(self, roles: Collection[str], partitions: int) -> dict[str, int]:
        counts = self.count_partitions()
        missing = [
            NewTopic(name, 1 if role == "answers" else partitions, -1, config=_TOPIC_SETTINGS[role])
            for role in roles
            if (name := getattr(self.topics, role)) not in counts
        ]
        if not missing:
            return counts
        with self._clear_errors():
            for made in self._admin.create_topics(
                missing, request_timeout=_MAKING_SECONDS
            ).values():
                error = made.exception(_MAKING_SECONDS)
                if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise error
        counts = self.count_partitions()
        if not all(counts.get(topic.topic) for topic in missing):
            raise AwayError(f"Kafka at {self._servers} does not list the new topics yet")
        return counts

    def _client(self, kind: type, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
        ours = {"bootstrap.servers": self._servers, "error_cb": self._troubles}
        properties = _options.COMMON | defaults | self.options | ours | fixed
        try:
            return kind(properties | {"logger": _LIBRDKAFKA_LOG})
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else error
            raise SettingsError(f"the Kafka options are not valid: {cause}") from None

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Translate Kafka's exceptions into `AwayError`, or into `ServiceError` if permanent."""
        try:
            yield
        except TimeoutError:
            raise self.away() from None
        except KafkaException as error:
            if error.args[0].code() in _NEEDS_AN_OPERATOR:
                raise self.failure(error.args[0]) from None
            raise self.away() from None
        self._admin.poll(0)
        self._troubles.last = ""


def is_end(record: Any) -> bool:
    """Say whether a polled record is the notice that the consumer has reached a partition's end."""
    return (error := record.error()) is not None and error.code() == KafkaError._PARTITION_EOF


class _Troubles:
    """An error callback for librdkafka, which remembers the latest error that names a cause.

    It takes no other action, because librdkafka retries by itself.
    """

    def __init__(self) -> None:
        self.last = ""

    def __call__(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.last = error.str().partition(" (after ")[0]
