"""One partition that a member owns: routing its records to their streams, and saving states."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from poletrack import ServiceError, SettingsError
from poletrack.client.kafka import is_wire_record, unpack
from poletrack.client.protocol import wire
from poletrack.core import State, check_stream_name, load_state
from poletrack.core.settings import Config
from poletrack_services.kafka import questions
from poletrack_services.kafka.meeting import MEETING_MARK, Meeting
from poletrack_services.kafka.name import NamedStream
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.kafka.pulse import LogClock
from poletrack_services.kafka.resident import Resident
from poletrack_services.kafka.store import Store
from poletrack_services.runtime.alarms import checked_kind

log = logging.getLogger(__name__)

_Resident = TypeVar("_Resident", bound=Resident)

_TRACKS_SKIPPED = 1_000_000
"""How many track numbers a stream skips after a loss of records that were already analysed.

The stream cannot know which numbers an earlier owner gave to the tracks in those records.
"""


class Partition:
    """One Kafka partition: the objects that analyse its records, and the routing of those records.

    Each object, called a *resident*, handles one stream name or compares the bursts or fronts of a
    group of streams. `position` is the offset of the next record to read. A resident's saved state
    may already include later records, which that resident then skips.
    """

    def __init__(self, config: Config, outlet: Outlet, store: Store, position: int) -> None:
        assert config.kafka
        self.outlet, self.store, self.position = outlet, store, position
        self.clock = LogClock()
        self.residents: dict[str, Resident] = {}
        self._config, self._save_every = config, config.kafka.save_every
        self._heard: dict[NamedStream, float] = {}  # Last record's time on `clock`, until overdue.
        self._unsaved: dict[Resident, tuple[int, float]] = {}  # First unsaved offset and its time.
        self._urgent: list[Resident] = []  # Residents to save at the next checkpoint.
        self._handlers: dict[str, Callable[[wire.Message], None]] = {
            "samples": self._on_samples,
            "end": self._on_samples,
            "meet": self._on_meet,
            "stall": self._on_stall,
            "settings": self._on_settings,
            "status": self._on_question,
            "acknowledge": self._on_question,
        }
        for name, offset, state in store.states():
            self._restore(name, offset, state)
        if any(isinstance(x, NamedStream) and x.has_old_settings for x in self.residents.values()):
            outlet.note("settings")

    @property
    def saved_until(self) -> int:
        """The offset of the first record whose effect is not yet in a saved state."""
        return next(iter(self._unsaved.values()), (self.position,))[0]

    @property
    def open_streams(self) -> list[NamedStream]:
        return [x for x in self.residents.values() if isinstance(x, NamedStream) and x.open]

    def take(self, record: Any) -> None:
        """Process the next record. An unusable record is logged, counted and skipped."""
        self.clock.reach(record.offset())
        self.outlet.begin(record)
        try:
            if is_wire_record(value := record.value() or b""):
                message = unpack(value)
                if message.type not in self._handlers:
                    raise wire.Refusal(
                        "unknown_type", f"{message.type!r:.40} is not a known type of message"
                    )
                self._handlers[message.type](message)
            elif stream := self._stream((record.key() or b"").decode(errors="surrogateescape")):
                stream.take_payload(value)
        except ServiceError:
            raise
        except wire.Refusal as refusal:
            self._skip(refusal.code, refusal)
        except Exception as error:  # The partition must go on, whatever a record holds.
            self._skip("malformed", repr(error))
        self.position = record.offset() + 1

    def note_loss(self, offset: int, *, was_published: bool) -> None:
        """Handle the deletion, by retention, of unread records up to `offset`.

        `was_published` means that an earlier owner published results for some of those records.
        """
        log.error(
            "retention has removed %d records of partition %d before they were analysed, so their "
            "samples are gaps: add members, or raise the topic's retention",
            offset - self.position,
            self.outlet.partition,
        )
        for stream in self.open_streams:
            if stream.offset < offset and stream.device:
                stream.device.note_loss()
            if stream.offset < offset and stream.open and was_published:
                stream.open.follower.linker.next_track += _TRACKS_SKIPPED

    def look_for_silences(self) -> None:
        """Find the streams whose samples are overdue, and write a ``stall`` record for each.

        Reading that record back raises the ``silent`` event. Time during which the member is
        stalled or the brokers are unreachable does not by itself make a stream overdue.
        """
        self.clock.reach(self.position)
        late = self.clock.seconds - self._config.abandon_after
        for stream in [stream for stream, heard in self._heard.items() if heard < late]:
            pause = stream.lots.pause(stream.open.plan.stream.rate) if stream.open else 0.0
            if self._heard[stream] < self.clock.seconds - pause:
                del self._heard[stream]
                if stream.open:
                    self.outlet.note("stall", stream=stream.name, index=stream.open.position)

    def save(self, deadline: float = math.inf) -> None:
        """Save the states that are due, stopping at the monotonic time `deadline`.

        Without a deadline, save every changed state. The brokers must have confirmed all results so
        far, because a member that resumes from a saved state does not produce them again.
        """
        due = math.inf if deadline == math.inf else time.monotonic() - self._save_every
        old = [resident for resident, (_, since) in self._unsaved.items() if since <= due]
        for resident in self._urgent + old:
            if self._unsaved.pop(resident, None):
                self.store.save(resident.name, resident.offset, resident.saved())
            if time.monotonic() > deadline:
                break
        self._urgent.clear()

    def close(self) -> None:
        for resident in self.residents.values():
            resident.alarms.clear()

    def _restore(self, name: str, offset: int, state: bytes) -> None:
        kind = Meeting if name.startswith(MEETING_MARK) else NamedStream
        try:
            resident = kind(name, self._config, self.outlet, load_state(state), offset)
        except Exception as error:  # One damaged state must not stop the other streams.
            if "newer release" in str(error):
                raise ServiceError(
                    f"this Kafka member cannot continue the analysis of {name!r}: {error}"
                ) from None
            log.error(
                "cannot load the state of %r, so it loses its baseline and tracks: %s", name, error
            )
            return
        self.residents[name] = resident
        if isinstance(resident, NamedStream) and resident.open:
            self._heard[resident] = 0.0

    def _resident(self, kind: type[_Resident], name: str) -> _Resident | None:
        """Return the handler of the stream, or group of compared streams, that is called `name`.

        It is created as an instance of `kind` if it is new. Return None if its state already
        includes the Kafka record that is being processed.
        """
        if (resident := self.residents.get(name)) is None:
            if len(self.residents) >= (limit := self._config.max_streams):
                text = f"no room for {name!r} in a partition with {limit} names: raise max_streams"
                raise wire.Refusal("full", text)
            resident = self.residents[name] = kind(name, self._config, self.outlet, State(), 0)
        assert isinstance(resident, kind)
        return resident if self._advance(resident) else None

    def _advance(self, resident: Resident) -> bool:
        """Mark the current Kafka record as applied to `resident`. Return False if it already was.

        `resident` is the handler of one stream, or of one group of compared streams.
        """
        if resident.offset > (offset := self.outlet.offset):
            return False
        resident.offset = offset + 1
        if resident not in self._unsaved:
            self._unsaved[resident] = offset, time.monotonic()
        return True

    def _stream(self, name: str) -> NamedStream | None:
        if name not in self.residents or name.startswith(MEETING_MARK):
            try:
                check_stream_name(name)
            except SettingsError as error:
                raise wire.Refusal(
                    "settings", f"a record's key must be a valid stream name: {error}"
                ) from None
        if stream := self._resident(NamedStream, name):
            self._heard[stream] = self.clock.seconds
        return stream

    def _on_samples(self, message: wire.Message) -> None:
        if stream := self._stream(message.text("stream")):
            stream.take(message)
            self._urgent += [stream] * (stream.open is None)

    def _on_meet(self, message: wire.Message) -> None:
        if meeting := self._resident(Meeting, MEETING_MARK + message.text("meeting")[:100]):
            meeting.take(message)

    def _on_stall(self, message: wire.Message) -> None:
        stream = self.residents.get(message.text("stream"))
        if isinstance(stream, NamedStream) and self._advance(stream):
            stream.stall(message.integer("index"))

    def _on_settings(self, _: wire.Message) -> None:
        for stream in sorted(self.open_streams, key=lambda stream: stream.name):
            if stream.has_old_settings and self._advance(stream):
                stream.adopt_settings()
                self._urgent.append(stream)

    def _on_question(self, message: wire.Message) -> None:
        question = message.text("id")
        if message.type == "status":
            questions.answer_status(question, self.residents.values(), self.outlet, self._config)
            return
        with questions.refusing(question, self.outlet):
            name, kind = message.text("stream"), checked_kind(message)
            count = sum(
                resident.alarms.acknowledge(name, kind)
                for resident in self.residents.values()
                if name in resident.alarms.by_stream() and self._advance(resident)
            )
            fields = {"count": count, "known": bool(count) or name in self.residents}
            self.outlet.answer(question, "acknowledged", part=0, last=True, **fields)

    def _skip(self, code: str, cause: object) -> None:
        """Count and log the current Kafka record as unusable.

        A bad record may have registered a new stream name. The newest name is forgotten if it has
        no status to report, so that such names do not use up `max_streams`.
        """
        newest = next(reversed(self.residents.values()), None)
        if isinstance(newest, NamedStream) and not newest.status():
            del self.residents[newest.name]
            self._unsaved.pop(newest, None)
            self._heard.pop(newest, None)
        if not self.outlet.is_replay:
            self.outlet.metrics.count_refusals({code: 1})
            where = self.outlet.offset, self.outlet.partition
            log.warning("skipped the record at offset %d of partition %d: %s", *where, cause)
