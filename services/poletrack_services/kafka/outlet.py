"""The output of one partition: results, notifications, answers and control records."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from poletrack.client.kafka import NUMBERS_A_RECORD, pack
from poletrack.client.protocol import wire
from poletrack.core.tables import Event
from poletrack.events import EventDetector
from poletrack_services.kafka.writer import Writer
from poletrack_services.runtime import messages
from poletrack_services.runtime.alarms import Alarms
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.metrics import Metrics


class Outlet:
    """Numbers and writes a partition's results, skipping those that an earlier owner has written.

    `written` holds the highest message numbers that this partition already has in the results topic
    and in the alarms topic. `targets` maps each notification target to the kinds of event that it
    wants.
    """

    def __init__(
        self,
        writer: Writer,
        partition: int,
        partitions: int,
        written: tuple[int, int],
        targets: Mapping[str, Iterable[str]],
        metrics: Metrics,
    ) -> None:
        self.metrics, self.partition = metrics, partition
        self.offset, self.arrival = 0, 0.0
        """The offset of the record that is being processed, and its time stamp as a Unix time."""
        self.is_replay = False
        """Whether an earlier owner has already published all results of the current record."""
        self._writer, self._partitions, self._targets = writer, partitions, targets
        self._published, self._notified = written
        self._number, self._marked = 0, -1

    def begin(self, record: Any) -> None:
        """Note that the input `record` is about to be processed.

        The sequence numbers of the messages that result from it are derived from its Kafka offset.
        """
        self.offset, milliseconds = record.offset(), record.timestamp()[1]
        self.arrival = milliseconds / 1000 if milliseconds > 0 else wall_time()
        self._number = self.offset * NUMBERS_A_RECORD - 1
        self.is_replay = self._number + NUMBERS_A_RECORD <= self._published

    def publish(self, kind: str, stream: str, fields: dict[str, Any], data: bytes = b"") -> bool:
        """Number a message and write it to the results topic.

        Return False, without writing, if an earlier owner of the partition has already written it.
        """
        self._number += 1
        if self._number <= self._published:
            return False
        frames = wire.encode(kind, data, **fields | {"stream": stream, "number": self._number})
        key = None if "streams" in fields else stream.encode()
        self._writer.write(self._writer.topics.results, self.partition, key, pack(frames))
        return True

    def publish_events(self, table: np.ndarray, detector: EventDetector, alarms: Alarms) -> None:
        """Publish the events in `table`, raise their alarms and queue their notifications.

        `table` must be the table that `detector` returned last.
        """
        for event in map(Event._make, table.tolist()):
            fields = messages.event(event, streams := detector.streams_of(event))
            if self.publish("event", event.stream, fields):
                self.metrics.events.labels(event.kind).inc()
            alarms.add(event, fields, self.arrival)
            owed = [target for target, kinds in self._targets.items() if event.kind in kinds]
            if owed and self._number > self._notified:
                body = messages.notification(event, streams, self._number, self._archive)
                frames = wire.encode("alarm", body, number=self._number, targets=owed)
                self._writer.write(self._writer.topics.alarms, self.partition, None, pack(frames))

    def hand_on(self, meeting: str, stream: str, waiting: bytes) -> None:
        """Forward `waiting`, a serialised burst or pressure front, for comparison across streams.

        `meeting` identifies the group of streams that are compared, and selects the partition.
        """
        self._number += 1
        frames = wire.encode("meet", waiting, meeting=meeting, stream=stream, number=self._number)
        partition = zlib.crc32(meeting.encode()) % self._partitions
        self._writer.write(self._writer.topics.samples, partition, None, pack(frames))

    def note(self, kind: str, **fields: Any) -> None:
        """Write a control message of the type `kind` to this partition of the samples topic.

        It takes effect only when it is read back, so a member that replays the partition applies it
        at the same point among the samples.
        """
        value = pack(wire.encode(kind, **fields))
        self._writer.write(self._writer.topics.samples, self.partition, None, value)

    def answer(self, question: str, kind: str, *frames: bytes, **fields: Any) -> None:
        """Write a reply to the request whose identifier is `question` to the answers topic."""
        value = pack(wire.encode(kind, *frames, partition=self.partition, **fields))
        self._writer.write(self._writer.topics.answers, 0, question.encode(), value)

    def mark_progress(self, position: int) -> None:
        """Tell subscribers that all results of the records before `position` are published."""
        if (number := position * NUMBERS_A_RECORD - 1) > self._marked and number >= self._published:
            self._marked, frames = number, wire.encode("progress", b"", number=number)
            self._writer.write(self._writer.topics.results, self.partition, None, pack(frames))

    @property
    def _archive(self) -> str:
        return f"{self._writer.prefix}/{self.partition}"
