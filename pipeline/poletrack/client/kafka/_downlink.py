"""The connection through which a `Subscriber` reads results from Kafka, without duplicates."""

import time
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

import msgpack

from poletrack.client.kafka._cluster import AwayError, Cluster, is_end
from poletrack.client.kafka._gateway import Gateway
from poletrack.client.kafka._records import NUMBERS_A_RECORD, last_numbers, unpack
from poletrack.client.protocol import wire

_PAGE_RECORDS = 1000
_FIRST_CONTACT_SECONDS = 2.0

_RECORDS_A_MESSAGE = 16
"""To find a stream's latest n messages, n times this many records are read from each partition,
because the partitions also hold other streams' messages."""

_ROUNDS = 2
"""The number of times that the members must catch up before the streams count as finished: once
with the samples, and once with the bursts that they then forward to each other."""


class Downlink(Gateway):
    """A subscriber's connection over Kafka, which answers each ``fetch`` with a batch of results.

    A member that takes over a partition may write some results again, with their original message
    numbers. These increase within a partition, so a message is dropped as a duplicate unless its
    number is the highest so far.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._created = time.time()
        self._ends: dict[int, int] | None = None  # The offsets at which "from now on" begins.
        # If those offsets were looked up by time, skip records before this Unix time, in ms.
        self._not_before = 0.0
        self._is_topic_new = False
        self._request: dict[str, Any] | None = None
        self._open: set[str] = set()
        self._has_seen_a_stream = self._is_answered = False
        self._awaited: dict[int, int] = {}  # The number that each partition is yet to reach.
        self._rounds = 0
        super().__init__(cluster)
        deadline = time.monotonic() + _FIRST_CONTACT_SECONDS
        while not (self._is_topic_new or self._attached.done()) and time.monotonic() < deadline:
            wait([self._attached], 0.01)

    def _attach(self) -> None:
        """Find the offsets at which the topic of results ended when the subscriber was created."""
        topic = self._cluster.topics.results
        try:
            self._partitions = self._partitions_of(topic)
        finally:
            self._is_topic_new |= bool(self._obstacle)
        self._oldest = self._cluster.offsets(topic, self._partitions, "oldest")
        ends = self._oldest
        if not self._is_topic_new:
            ends = self._cluster.exact_ends(topic, self._partitions)
            if time.time() > self._created + _FIRST_CONTACT_SECONDS:
                self._not_before = 1000 * self._created
                since = self._cluster.offsets(topic, self._partitions, self._created)
                ends |= {k: offset for k, offset in since.items() if offset >= 0}
        self._ends = ends

    def _take(self, message: wire.Message) -> None:
        self._request = message.header

    def _begin(self, request: dict[str, Any]) -> Any:
        assert self._ends is not None
        back = _RECORDS_A_MESSAGE * request.get("latest", 0)
        starts = {k: max(end - back, self._oldest[k]) for k, end in self._ends.items()}
        is_replay = request.get("after") == 0
        self._next = dict.fromkeys(starts, 0) if is_replay else dict(starts)
        self._numbers = dict.fromkeys(starts, -1)
        self._not_before *= not (is_replay or back)
        self._behind = set(starts)
        self._keys = None if "stream" not in request else {request["stream"].encode(), None}
        return self._cluster.reader(
            self._cluster.topics.results, self._oldest if is_replay else starts
        )

    def _poll(self, timeout: float) -> None:
        if (request := self._request) is None:
            return
        self._reader = self._reader or self._begin(request)
        frames: list[bytes] = []
        expired, was_behind = 0, bool(self._behind)
        for count in range(_PAGE_RECORDS):
            if (record := self._reader.poll(0 if count else min(timeout, 0.2))) is None:
                break
            partition = record.partition()
            if self._cluster.is_data(record):
                self._behind.add(partition)
                expired += max(record.offset() - self._next[partition], 0)
                self._next[partition] = record.offset() + 1
                frames += self._read(record)
            elif is_end(record):
                self._behind.discard(partition)
        is_level = not self._behind
        has_ended = bool(request.get("until_end")) and self._has_ended()
        if frames or expired or has_ended or (is_level and was_behind) or not self._is_answered:
            self._request, self._is_answered = None, True
            self._reply(
                "page",
                *frames,
                after=request.get("after"),
                last=1,
                archive=self._cluster.prefix,
                expired=expired,
                level=is_level,
                ended=has_ended,
            )

    def _read(self, record: Any) -> list[bytes]:
        """Return the header and data of the message in a Kafka record, or [] if it is skipped."""
        if self._keys is not None and record.key() not in self._keys:
            return []
        try:
            message = unpack(record.value())
            number = message.integer("number")
        except wire.Refusal:
            return []
        if number <= self._numbers[record.partition()]:
            return []
        self._numbers[record.partition()] = number
        if message.type == "progress" or record.timestamp()[1] < self._not_before:
            return []
        self._has_seen_a_stream |= message.type != "event"
        if message.type in ("start", "tracks", "end"):
            change = self._open.discard if message.type == "end" else self._open.add
            change(message.header["stream"])
        del message.header["version"]
        return [msgpack.packb(message.header), message.frames[0]]

    def _has_ended(self) -> bool:
        """Say whether the streams have ended, and the members have nothing left to work on."""
        if self._open or not self._has_seen_a_stream:
            self._rounds, self._awaited = 0, {}
            return False
        with suppress(AwayError):
            while all(self._numbers[k] >= number for k, number in self._awaited.items()):
                if self._rounds == _ROUNDS:
                    return True
                self._awaited = self._unread_numbers()
                self._rounds += 1
        return False

    def _unread_numbers(self) -> dict[int, int]:
        """Return, by partition, the sequence number that marks the end of its pending results.

        A partition publishes that number once all the samples now in it are analysed. Partitions
        without samples are left out, as are idle ones that published it before reading began.
        """
        cluster, topics = self._cluster, self._cluster.topics
        oldest = cluster.offsets(topics.samples, self._partitions, "oldest")
        ends = cluster.exact_ends(topics.samples, self._partitions)
        due = {k: ends[k] * NUMBERS_A_RECORD - 1 for k in ends if ends[k] > oldest[k]}
        # A partition that has been idle since reading began has shown no number, so look it up.
        unseen = [k for k in due if self._numbers[k] < 0]
        last = last_numbers(cluster, topics.results, unseen)
        now = cluster.exact_ends(topics.results, unseen)
        done = {k for k in unseen if last[k] >= due[k] and now[k] <= self._next[k]}
        return {k: number for k, number in due.items() if k not in done}
