"""The analysis of one open stream in a Kafka member, and the publication of its results."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from poletrack import InputError, ServiceError
from poletrack.client.kafka import MAX_DATA_BYTES
from poletrack.core import State, load_state, printable, save_state
from poletrack.core.settings import Analysis, Plan
from poletrack.estimate import Solved
from poletrack.events import EventDetector, Follower, Outcomes, Waiting
from poletrack.stream import UNSEARCHED, Found, Gap, Holes
from poletrack.stream.conditioning import NO_SAMPLES, Silence
from poletrack_services.kafka.meeting import meeting_of
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.runtime import messages
from poletrack_services.runtime.alarms import Alarms
from poletrack_services.runtime.clock import wall_time

log = logging.getLogger(__name__)


class OpenStream:
    """The running analysis of one stream in a Kafka member, which publishes its own results.

    After constructing an instance, call `begin` for a new stream or `restore` for a saved one.
    """

    follower: Follower

    def __init__(self, outlet: Outlet, alarms: Alarms) -> None:
        self.next_window = 0
        """The index of the first window that is neither solved nor counted in a gap."""
        self._outlet, self._alarms = outlet, alarms
        self._dropped_until = -1  # The end of the latest run of samples that the sender dropped.
        self._has_warned, self._solving_since, self._latency = False, 0.0, 0.0

    @property
    def plan(self) -> Plan:
        return self.follower.plan

    @property
    def position(self) -> int:
        return self.follower.cutter.position

    def begin(self, plan: Plan, **carried: Any) -> None:
        """Start analysing the stream under the settings in `plan`.

        `carried` holds keyword arguments for the `Follower`, the object that does the analysis.
        They carry state over from an earlier analysis under the same stream name.
        """
        self.follower = Follower(plan, self._detector(plan), on_solved=self._count, **carried)

    def state(self) -> State:
        return State(
            stream=self.plan.stream,
            settings=self.plan.analysis.model_dump(),
            stages=self.follower.stages,
            progress=(self.next_window, self._dropped_until),
        )

    def restore(self, saved: State) -> None:
        """Resume the stream's analysis from the state `saved`, under the settings stored in it."""
        plan = Plan(saved["stream"], Analysis.checked(saved["settings"]))
        detector, stages = self._detector(plan), saved["stages"]
        self.follower = Follower.resumed(plan, detector, stages, on_solved=self._count)
        self.next_window, self._dropped_until = saved["progress"]

    def push(self, samples: np.ndarray, index: int, *, follows_drop: bool) -> None:
        """Analyse samples that begin at the sample `index`, and publish the results.

        `follows_drop` means that the sender dropped the samples just before these. The jump then
        becomes an ``overload`` gap, however short it is.
        """
        if follows_drop and index > self.position:
            self._dropped_until = index
        outcomes = self.follower.push(samples, index, fill=not follows_drop)
        self._guarded(outcomes, index + len(samples))

    def stall(self) -> None:
        """Raise a ``silent`` event, because the stream's next samples are overdue."""
        self._publish(self.follower.take(self.follower.cutter.liveness.stall()))

    def finish(self, length: int, *, is_complete: bool) -> None:
        """End the stream at `length` samples. An incomplete stream raises a ``silent`` event."""
        if not is_complete:
            self._publish(self.follower.take([Silence(NO_SAMPLES, length, length)]))
        self._guarded(self.follower.finish(length), length)

    def replan(self, plan: Plan) -> None:
        """Continue the stream under new settings, keeping the state that is still valid.

        If the new settings cut windows differently, the samples that are not yet in a solved window
        become a ``restart`` gap.
        """
        if waiting := self.follower.linker.flush():
            self._publish(self._taken(Found(range(0), *waiting)))
        old, (cutter, linker, watch) = self.follower, load_state(save_state(self.follower.stages))
        position, next_track = self.position, old.linker.next_track
        with suppress(InputError):  # Raised if the new plan cuts windows differently.
            self.begin(plan, watch=watch, next_track=next_track)
            self.follower.cutter.restore(cutter)
            if not (plan.lookahead or old.plan.lookahead):
                self.follower.linker.restore(linker)
            return
        self.begin(plan, watch=watch, next_track=next_track, position=position)
        start = min(self.next_window * old.plan.hop, position)
        self.next_window = start // plan.hop
        self._publish(self._taken(Gap(start, position, "restart")))

    def _detector(self, plan: Plan) -> EventDetector:
        def hand_on(waiting: Waiting) -> None:
            meeting = meeting_of(waiting, plan.analysis)
            self._outlet.hand_on(meeting, plan.stream.name, save_state(waiting))

        return EventDetector(plan.analysis, hand_on, pairs=False)

    def _taken(self, step: Found | Gap) -> Outcomes:
        yield step, self.follower.detector.take(self.plan.stream.name, step)

    def _guarded(self, outcomes: Outcomes, stop: int) -> None:
        """Run the analysis and publish its `outcomes`, recovering from any failure of the analysis.

        After a failure, the samples up to the index `stop` become an ``unsolvable`` gap, and a new
        analysis starts from there.
        """
        try:
            self._publish(outcomes)
        except ServiceError:
            raise
        except Exception:  # Otherwise these samples would crash every member in turn.
            log.exception("cannot analyse the samples of %r", self.plan.stream.name)
            old, start = self.follower, min(self.next_window * self.plan.hop, stop)
            watch = load_state(save_state(old.watch))
            self.begin(old.plan, watch=watch, next_track=old.linker.next_track, position=stop)
            self._publish(self._taken(Gap(start, stop, "unsolvable")))

    def _publish(self, outcomes: Outcomes) -> None:
        plan, watch = self.plan, self.follower.watch
        was_leaking, self._solving_since = watch.is_leaking, time.perf_counter()
        for step, events in outcomes:
            if isinstance(step, Found):
                self._publish_rows(step)
            elif isinstance(step, Gap):
                self._publish_gap(self._gap_fields(step))
            elif isinstance(step, Holes):
                self._publish_gap(messages.holes(plan, step, plan.stream.channels))
            if len(events):
                self._outlet.publish_events(events, self.follower.detector, self._alarms)
            if was_leaking and not watch.is_leaking:
                self._alarms.clear_leak(plan.stream.name)
            was_leaking = watch.is_leaking

    def _publish_rows(self, found: Found) -> None:
        plan, outlet, rows = self.plan, self._outlet, found.rows
        self.next_window = max(self.next_window, found.windows.stop)
        if not len(rows):
            return
        name, latency = plan.stream.name, self._latency
        step = MAX_DATA_BYTES // (rows.itemsize + found.shapes[:1].nbytes)
        for start in range(0, len(rows), step):
            part, shapes = rows[start : start + step], found.shapes[start : start + step]
            fields = messages.tracks(plan, latency, shapes, plan.stream.channels or [name])
            if outlet.publish("tracks", name, fields, part.tobytes()):
                outlet.metrics.note_rows(len(part))

    def _gap_fields(self, gap: Gap) -> dict[str, Any]:
        if gap.reason not in (UNSEARCHED, "restart", "unsolvable"):
            is_drop = gap.start < self._dropped_until <= gap.stop
            gap = replace(gap, reason="overload" if is_drop else "missing")
        before = self.next_window
        self.next_window = max(-(-gap.stop // self.plan.hop), before)
        return messages.gap(self.plan, gap, self.next_window - before)

    def _publish_gap(self, fields: dict[str, Any]) -> None:
        if self._outlet.publish("gap", self.plan.stream.name, fields):
            self._outlet.metrics.note_gap(fields)

    def _count(self, solved: Solved) -> None:
        since, self._solving_since = self._solving_since, time.perf_counter()
        self._latency, metrics = max(wall_time() - self._outlet.arrival, 0.0), self._outlet.metrics
        if not self._outlet.is_replay:
            metrics.note_windows(solved, 0, self._solving_since - since, [])
            for _ in range(solved.count):
                metrics.latency.observe(self._latency)
        if solved.incomplete and not self._has_warned:
            self._has_warned = True
            log.warning("%s", printable(self.plan.incomplete_note(solved.incomplete, solved.count)))
