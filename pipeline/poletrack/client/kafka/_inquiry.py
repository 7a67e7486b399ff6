"""The connection through which `status` and `acknowledge` reach a service that runs on Kafka."""

import os
from contextlib import suppress
from typing import Any

import msgpack
from confluent_kafka import KafkaError

from poletrack.client.kafka._cluster import Cluster
from poletrack.client.kafka._gateway import Gateway
from poletrack.client.kafka._records import pack, unpack
from poletrack.client.protocol import wire
from poletrack.core import ServiceError


class Inquiry(Gateway):
    """A client's connection that sends a request to every Kafka partition and merges the answers.

    The request is written to the topic of samples, so its answer reflects all samples that were
    sent before it.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._id = os.urandom(8).hex()
        self._unanswered: set[int] = set()
        self._answers: dict[int, list[wire.Message]] = {}
        self._errors: list[KafkaError | None] = []
        super().__init__(cluster)

    def unanswered(self, timeout: float) -> ServiceError:
        if not self._is_welcome:
            return super().unanswered(timeout)
        return ServiceError(
            f"{len(self._unanswered)} of {len(self._partitions)} partitions at "
            f"{self._cluster.address} have not answered for {timeout:g} s: start a member with "
            "`poletrack run`, or, if members are running, check the metric poletrack_lag_seconds"
        )

    def _attach(self) -> None:
        topics = self._cluster.topics
        self._partitions_of(topics.answers)
        self._partitions = self._partitions_of(topics.samples)
        self._start = self._cluster.offsets(topics.answers, [0], "end")

    def _take(self, message: wire.Message) -> None:
        topics, producer = self._cluster.topics, self._cluster.shared_producer
        self._question, self._unanswered = message, set(self._partitions)
        self._reader = self._cluster.reader(topics.answers, self._start)
        value = pack([msgpack.packb(message.header | {"id": self._id})])
        for partition in self._partitions:
            producer.produce(topics.samples, value, partition=partition, on_delivery=self._report)

    def _report(self, error: KafkaError | None, _: object) -> None:
        self._errors.append(error)

    def _poll(self, timeout: float) -> None:
        self._cluster.shared_producer.poll(0)
        if error := next(filter(None, self._errors), None):
            raise self._cluster.failure(error)
        if self._reader is None or not self._unanswered:
            return
        record = self._reader.poll(min(timeout, 0.2))
        if record is None or not self._cluster.is_data(record) or record.key() != self._id.encode():
            return
        with suppress(wire.Refusal):
            answer = unpack(record.value())
            if (partition := answer.integer("partition")) in self._unanswered:
                parts = self._answers.setdefault(partition, [])
                parts[answer.integer("part") :] = [answer]  # A new owner restarts from part 0.
                if answer.flag("last"):
                    self._unanswered.remove(partition)
        if not self._unanswered:
            self._conclude([part for parts in self._answers.values() for part in parts])

    def _conclude(self, parts: list[wire.Message]) -> None:
        if refusal := next((part for part in parts if part.type == "refused"), None):
            self._replies.append(refusal)
        elif self._question.type == "status":
            entries = [entry for part in parts for entry in msgpack.unpackb(part.frames[0])]
            self._reply("status", msgpack.packb(_joined(entries)), joint=parts[0].header["joint"])
        elif any(part.flag("known") for part in parts):
            self._reply("acknowledged", count=sum(part.integer("count") for part in parts))
        else:
            name = self._question.header["stream"]
            text = f"there is no stream {name!r:.60}: poletrack status lists them"
            self._reply("refused", code="settings", message=text)


def _joined(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Merge the status entries from all partitions into one entry for each stream, sorted by name.

    Alarms that involve several streams may be held by another partition than the stream's own. They
    are added to the stream's list of alarms.
    """
    streams = {entry["stream"]: entry for entry in entries if "state" in entry}
    for entry in entries:
        if "state" not in entry and entry["stream"] in streams:
            alarms = streams[entry["stream"]]["alarms"]
            alarms[:] = sorted(alarms + entry["alarms"], key=lambda alarm: -alarm["stored"])
    return [streams[name] for name in sorted(streams)]
