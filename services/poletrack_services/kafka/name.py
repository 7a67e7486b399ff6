"""The state kept for one stream name, which successive senders may use one after another."""

import logging
from collections import deque
from dataclasses import replace
from typing import Any

from poletrack import SettingsError
from poletrack.client.protocol import wire
from poletrack.core import State, is_unix_time, load_state, save_state
from poletrack.core.settings import Config, Plan, Stream
from poletrack_services.kafka.analysis import OpenStream
from poletrack_services.kafka.devices import Device
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.kafka.resident import Resident
from poletrack_services.runtime import messages
from poletrack_services.runtime.opening import Predecessor, plan_for, requested_plan
from poletrack_services.runtime.pace import Lots
from poletrack_services.runtime.process import ALWAYS

log = logging.getLogger(__name__)

_PAST_TOKENS = 16
"""The number of ended or refused senders that a name remembers, to reject their later records."""


class NamedStream(Resident):
    """Everything that a partition keeps for one stream name: the open stream, or the last one.

    Each sender identifies itself by a token. A sender cannot be answered through Kafka, so a
    refusal is published to the subscribers instead.
    """

    def __init__(
        self, name: str, config: Config, outlet: Outlet, saved: State, offset: int
    ) -> None:
        super().__init__(name, config, outlet, saved, offset)
        self.device: Device | None = saved.get("device")
        self.lots: Lots = saved.get("lots") or Lots()
        self.open: OpenStream | None = None
        if saved.get("open"):
            self.open = OpenStream(outlet, self.alarms)
            self.open.restore(saved["open"])
        self._token: str = saved.get("token", "")
        self._past: deque[str] = saved.get("past", deque(maxlen=_PAST_TOKENS))
        self._ended: State | None = saved.get("ended")  # The final state of the previous stream.
        self._refusal: str = saved.get("refusal", "")

    @property
    def has_old_settings(self) -> bool:
        """Whether the open stream runs under settings that differ from this member's config."""
        config = self._config
        return self.open is not None and self.open.plan.analysis != config.for_stream(self.name)

    def take(self, message: wire.Message) -> None:
        """Process a ``samples`` or ``end`` message, or raise a `Refusal`.

        A message with a new sender's token begins a new stream.
        """
        index, token = message.integer("index"), message.text("token")
        if token != self._token or self.open is None:
            if token in self._past:
                if token == self._token:  # The stream has ended, so this is a repeat.
                    return
                raise wire.Refusal(
                    "in_use", f"samples for the {self} came from a refused or replaced sender"
                )
            self._open(message, token)
        assert self.open
        position = self.open.position
        if message.type == "end":
            self._end(max(index, position), is_complete=message.flag("complete", True))
            return
        stream = self.open.plan.stream
        samples = message.samples(stream.width)
        if index + len(samples) > wire.MAX_INDEX:
            raise wire.Refusal("malformed", "sample indices end at 2**62")
        if samples.dtype.kind == "c" and not stream.is_complex:
            raise wire.Refusal(
                "malformed", f"the {self} began as real-valued: send no complex samples"
            )
        samples, index = samples[max(position - index, 0) :], max(index, position)  # No repeats.
        self.lots.note(self._outlet.arrival, len(samples))
        self.open.push(samples, index, follows_drop=message.flag("dropped"))
        if not self._outlet.is_replay:
            self._outlet.metrics.note_samples(len(samples))

    def take_payload(self, payload: bytes) -> None:
        """Process a record that is not in the wire format, by reading it as a device's JSON."""
        self.device, outlet = self.device or Device(), self._outlet
        if self.device.place and self.device.place.opening["token"] in self._past:
            self.device.place = None  # Its stream was ended or replaced, so it begins a new one.
        for message in self.device.translate(
            self.name, payload, outlet.offset, outlet.arrival, self._config
        ):
            self.take(message)

    def stall(self, position: int) -> None:
        """Raise a ``silent`` event, as no samples have come since the sample index `position`.

        Do nothing if the stream has advanced past that index in the meantime.
        """
        if self.open and self.open.position == position:
            self.open.stall()

    def adopt_settings(self) -> None:
        """Switch the open stream to this member's config, or end it if the config does not fit."""
        if not (self.open and self.has_old_settings):
            return
        before = self.open.follower.watch.summary()["settings"]
        try:
            plan = plan_for(self.open.plan.stream, self._config)
        except SettingsError as error:
            self._end(self.open.position, is_complete=False)
            self._refuse(
                wire.Refusal("settings", f"the new settings do not fit the stream: {error}")
            )
            return
        self.open.replan(plan)
        self._announce(self.open, before)

    def status(self) -> list[dict[str, Any]]:
        if (last := self._summary()) is None:
            stream = Stream(self.name, 0.0)
            last = State(stream=stream, reached=0.0, summary={}, silences=[], ending="abandoned")
        stream, summary = last["stream"], last["summary"]
        record = {"stream": self.name, "last_sample": last["reached"], "rate": stream.rate}
        record |= {"dated": is_unix_time(stream.start, now=self.lots.latest), "refused": []}
        alarms = self.alarms.latest_first()
        entry = messages.status(record, summary, alarms, last["silences"], ending=last["ending"])
        entry["warning"] = "; ".join(filter(None, [entry["warning"], self._refusal]))
        return [entry] if stream.rate or self._refusal else []

    def __str__(self) -> str:
        return f"stream {self.name!r}"

    def _open(self, message: wire.Message, token: str) -> None:
        """Begin a new stream under this name, first ending the previous stream if it is open."""
        try:
            plan, reset = requested_plan(message, self._config), False
            if last := self._summary():
                earlier = Predecessor(last["reached"], self._outlet.arrival - self.lots.latest)
                start, reset = earlier.clock_after(plan, message)
                plan = Plan(replace(plan.stream, start=start), plan.analysis)
        except wire.Refusal as refusal:
            if refusal.code != "malformed":
                self._past.append(token)
                self._refuse(refusal)
            raise
        if self.open:
            self._end(self.open.position, is_complete=False)
        ended = self._ended or State(watch=save_state(None), next_track=0, summary={})
        self.open = OpenStream(self._outlet, self.alarms)
        watch = load_state(ended["watch"])
        self.open.begin(plan, watch=watch, next_track=ended["next_track"], reset=reset)
        self._token, self._ended, self._refusal = token, None, ""
        log.info("%s began at %g Hz", self, plan.stream.rate)
        self._announce(self.open, ended["summary"].get("settings"))

    def _announce(self, stream: OpenStream, settings_before: dict[str, Any] | None) -> None:
        watch = stream.follower.watch
        settings = watch.summary()["settings"]
        changed = messages.changed_settings(settings_before or settings, settings)
        fields = messages.start(stream.plan, changed, kept_baseline=watch.kept_baseline)
        self._outlet.publish("start", self.name, fields)
        if changed:
            what, baseline = ", ".join(changed), fields["baseline"]
            log.warning(
                "stream %r has changed its %s; baseline: %s (a baseline is the usual frequency "
                "and damping of the stream's modes)",
                self.name,
                what,
                baseline,
                extra=ALWAYS,
            )

    def _end(self, length: int, *, is_complete: bool) -> None:
        assert self.open
        self.open.finish(length, is_complete=is_complete)
        follower, last = self.open.follower, self._summary() or State()
        watch = follower.watch.state()
        del watch["bursts"]
        last |= {"ending": "ended", "next_track": follower.linker.next_track}
        self.open, self._ended = None, State(last, watch=save_state(watch))
        self._past.append(self._token)
        self._outlet.publish("end", self.name, {"complete": is_complete})
        if is_complete:
            log.info("%s ended", self)
        else:
            log.warning("%s broke off: its sender failed, or another has taken its name", self)

    def _refuse(self, refusal: wire.Refusal) -> None:
        self._refusal = f"samples were refused: {refusal}"
        self._outlet.publish("refused", self.name, {"code": refusal.code, "message": str(refusal)})

    def _summary(self) -> State | None:
        """Describe the open stream, or else the previous one.

        Return None if there has been none.
        """
        if self.open is None:
            return self._ended
        plan, watch = self.open.plan, self.open.follower.watch
        last_start = (self.open.next_window - 1) * plan.hop
        return State(
            stream=plan.stream,
            reached=plan.seconds(max(last_start + 1, 0)),
            summary=watch.summary(),
            silences=list(watch.silences.ongoing),
            ending="open",
        )

    def _state(self) -> dict[str, Any]:
        return {
            "open": self.open and self.open.state(),
            "device": self.device,
            "lots": self.lots,
            "token": self._token,
            "past": self._past,
            "ended": self._ended,
            "refusal": self._refusal,
        }
