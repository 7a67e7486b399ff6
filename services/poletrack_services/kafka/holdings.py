"""The partitions that a member owns: loading their states, saving them, and releasing them."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from poletrack import ServiceError
from poletrack.client.kafka import NUMBERS_A_RECORD, Cluster, last_numbers
from poletrack.core.settings import Config
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.kafka.partition import Partition
from poletrack_services.kafka.store import Store
from poletrack_services.kafka.writer import Writer
from poletrack_services.runtime.metrics import Metrics

log = logging.getLogger(__name__)

_FLUSH_SECONDS, _LAST_FLUSH_SECONDS = 1.0, 10.0
"""The seconds to wait for the brokers at a checkpoint, and during a rebalance."""

_SAVING_SECONDS = 0.05
"""The time budget, in seconds, for saving states in one checkpoint, while windows have to wait."""


class Holdings:
    """The partitions that this member owns, with the rebalance callbacks and the checkpoints.

    A checkpoint has three steps, whose order lets another member take over without losing results.
    First, the brokers confirm the results. Second, the states that produced those results are
    saved. Third, once the brokers confirm the states, the group's offset is committed past the
    records that the states include.
    """

    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        writer: Writer,
        count: int,
        targets: Mapping[str, set[str]],
        metrics: Metrics,
    ) -> None:
        self.partitions: dict[int, Partition] = {}
        self.unloaded: dict[int, int] = {}
        """The offset to resume from, for each partition that is assigned but not yet loaded."""
        self.is_in_group = False
        self._config, self._cluster, self._writer = config, cluster, writer
        self._count, self._targets, self._metrics = count, targets, metrics
        self._handed_back: dict[int, Partition] = {}
        self._committed: dict[int, int] = {}
        self._published: dict[int, int] = {}  # Each partition's highest result number at loading.
        strategy = cluster.options.get("partition.assignment.strategy", "")
        self._is_incremental = "cooperative" in strategy
        self._is_incremental |= cluster.options.get("group.protocol") == "consumer"

    def on_assign(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        """Accept newly assigned partitions, and resume each from the group's committed offset.

        A partition without a committed offset is read from its beginning, and the records that its
        saved states already include are skipped.
        """
        committed = {}
        with suppress(KafkaException):
            found = consumer.committed(places, _LAST_FLUSH_SECONDS) if places else []
            committed = {place.partition: place.offset for place in found if place.offset >= 0}
        for place in places:
            number, offset = place.partition, committed.get(place.partition, 0)
            if number >= self._count:
                raise ServiceError(
                    f"{place.topic} has gained partitions, which would separate streams from "
                    "their saved states: start again with a new prefix in the address"
                )
            if (kept := self._handed_back.get(number)) and kept.position >= offset:
                self.partitions[number], offset = self._handed_back.pop(number), kept.position
            else:
                self.unloaded[number] = offset
            place.offset = offset or OFFSET_BEGINNING
        (consumer.incremental_assign if self._is_incremental else consumer.assign)(places)
        for partition in self._handed_back.values():
            partition.close()
        self._handed_back.clear()
        self.is_in_group = True
        log.info("this member has the partitions %s", sorted({*self.partitions, *self.unloaded}))

    def on_revoke(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        """Save revoked partitions, and keep them in memory in case the group assigns them back."""
        leaving = self._remove(places)
        if self._writer.flush(_LAST_FLUSH_SECONDS):
            for partition in leaving.values():
                partition.outlet.mark_progress(partition.position)
                partition.save()
            if self._writer.flush(_LAST_FLUSH_SECONDS):
                self._commit(consumer, leaving, wait=True)
        self._handed_back |= leaving

    def on_lost(self, _: Consumer, places: list[TopicPartition]) -> None:
        """Discard partitions without saving them, because another member may already own them."""
        log.warning("the Kafka consumer group has lost touch with this member: rejoining")
        for partition in self._remove(places).values():
            partition.close()

    def abandon(self) -> None:
        """Discard all partitions without saving them, because the member is failing.

        A record may be half processed, or its results unsent, so a state saved now could make the
        next owner skip them. That owner resumes from the last checkpoint instead.
        """
        self.partitions.clear()
        self._writer.held.clear()

    def load(self) -> None:
        """Load the saved states of the newly assigned partitions.

        Raise `AwayError` if the brokers do not answer. The caller should then retry.
        """
        cluster, topics, started = self._cluster, self._cluster.topics, time.monotonic()
        numbers = list(self.unloaded)
        stores = {number: Store(self._writer, number) for number in numbers}
        oldest = cluster.offsets(topics.state, numbers, "oldest")
        for record in cluster.read(topics.state, oldest):
            stores[record.partition()].read(record)
        published = last_numbers(cluster, topics.results, numbers)
        notified = last_numbers(cluster, topics.alarms, numbers)
        ends = cluster.exact_ends(topics.samples, numbers)
        for number in numbers:
            written = published[number], notified[number]
            outlet = Outlet(
                self._writer, number, self._count, written, self._targets, self._metrics
            )
            partition = Partition(self._config, outlet, stores[number], self.unloaded.pop(number))
            reached = [one.offset for one in partition.residents.values()]
            if max([published[number] // NUMBERS_A_RECORD, *reached]) > ends[number]:
                raise ServiceError(
                    f"{topics.samples} has fewer records than were already analysed, so it may "
                    "have been deleted: delete all the topics of this prefix, or use a new prefix"
                )
            self.partitions[number], self._committed[number] = partition, partition.position
        self._published |= published
        names = sum(len(self.partitions[number].residents) for number in numbers)
        log.info("took over %d saved states in %.2f s", names, time.monotonic() - started)

    def take(self, record: Any) -> None:
        """Pass a record to its partition, if this member owns it and has not read past it."""
        partition, offset = self.partitions.get(record.partition()), record.offset()
        if partition is None or offset < partition.position:
            return
        if offset > partition.position:
            self._look_for_loss(partition)
        partition.take(record)

    def reach_end(self, number: int, offset: int) -> None:
        """Move the read position of partition `number` to `offset`, the partition's end."""
        if (partition := self.partitions.get(number)) and offset > partition.position:
            self._look_for_loss(partition)
            partition.position = offset

    def checkpoint(self, consumer: Consumer) -> None:
        """Commit the offsets of the previous checkpoint, and save the states that are due.

        Nothing is done if the brokers do not confirm all earlier writes in time.
        """
        if not self._writer.flush(_FLUSH_SECONDS):
            return
        self._commit(consumer, self.partitions, wait=False)
        deadline = time.monotonic() + _SAVING_SECONDS
        for partition in self.partitions.values():
            partition.store.delete_outdated()
            partition.outlet.mark_progress(partition.position)
            partition.save(deadline)

    def _look_for_loss(self, partition: Partition) -> None:
        """After a jump in offsets, check whether retention has deleted unread records.

        A jump alone does not prove a loss, because a transaction marker also takes up an offset.
        """
        number = partition.outlet.partition
        try:
            oldest = self._cluster.offsets(self._cluster.topics.samples, [number], "oldest")[number]
        except ServiceError:
            return  # A stream whose samples have indices still shows the loss as a gap.
        if oldest > partition.position:
            was_published = self._published[number] >= partition.position * NUMBERS_A_RECORD
            partition.note_loss(oldest, was_published=was_published)

    def _remove(self, places: list[TopicPartition]) -> dict[int, Partition]:
        self.is_in_group, numbers = False, {place.partition for place in places}
        self.unloaded = {k: offset for k, offset in self.unloaded.items() if k not in numbers}
        return {k: self.partitions.pop(k) for k in numbers & self.partitions.keys()}

    def _commit(self, consumer: Any, partitions: dict[int, Partition], *, wait: bool) -> None:
        offsets = {number: partition.saved_until for number, partition in partitions.items()}
        moved = [pair for pair in offsets.items() if wait or pair[1] > self._committed[pair[0]]]
        if places := [TopicPartition(self._cluster.topics.samples, *pair) for pair in moved]:
            with suppress(KafkaException):  # A failed commit only leaves more records to skip.
                consumer.commit(offsets=places, asynchronous=not wait)
                self._committed |= offsets
