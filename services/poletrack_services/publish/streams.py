"""The publish stage's state for each stream, and the conversion of ingest's items to messages."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

from poletrack import SettingsError
from poletrack.client.protocol import wire
from poletrack.core import State, load_state, printable, save_state
from poletrack.core.settings import Analysis, Config, Plan, Stream
from poletrack.estimate import Solved
from poletrack.stream import Gap, Holes
from poletrack.stream.conditioning import NO_SAMPLES, Front, Silence
from poletrack.stream.linking import Linked, Linker
from poletrack_services.publish.archive import Archive, StreamRecord
from poletrack_services.publish.events import LiveDetector
from poletrack_services.publish.saved import SavedStream
from poletrack_services.runtime import internal, messages
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.metrics import Metrics
from poletrack_services.runtime.opening import Predecessor
from poletrack_services.runtime.process import ALWAYS
from poletrack_services.runtime.progress import Progress

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Live:
    """The in-memory state of one open stream."""

    record: StreamRecord
    plan: Plan
    linker: Linker
    may_have_windows: bool
    pause: float
    """The seconds for which the stream's sender may pause without being considered silent."""
    progress: Progress
    serial: int
    """The serial number of the stream's last item from the ingest process `record.session`."""
    windows: int = 0
    """The number of the stream's windows that this process has handled."""
    incomplete: int = 0
    """The number of those `windows` whose fit left a residual with more than noise in it."""


class StreamStates:
    """The publish stage's open streams. It turns ingest's output into archived messages.

    That output is a series of numbered items, such as solved windows or gaps. An item that arrives
    twice takes effect only once, because its number is committed together with its messages and the
    stream's state.
    """

    def __init__(
        self, archive: Archive, config: Config, events: LiveDetector, metrics: Metrics
    ) -> None:
        self._archive = archive
        self._config = config
        self._metrics = metrics
        self._live: dict[str, _Live] = {}
        self._changed: set[_Live] = set()
        self._events = events
        for record in archive.open_streams():
            try:
                self._load(record, is_new=False)
            except SettingsError as error:
                log.warning("cannot resume %r with these settings: %s", record.name, error)
                if (saved := record.saved()).lookahead:
                    self._flush_saved(record, saved)
                    record.tracks = save_state(replace(saved, linker=None, lookahead={}))
                self._write_end(record, "abandoned", complete=False)

    def is_known(self, name: str | None) -> bool:
        """Say whether `name` is None, a stream that has been opened, or a configured source."""
        return (
            name is None
            or name in self._live
            or any(
                name.startswith(f"{x.stream}/") if x.is_fleet else name == x.stream
                for x in self._config.sources
            )
            or self.has_ended(name)
        )

    def has_ended(self, name: str | None) -> bool:
        """Return whether the stream `name` existed and has ended.

        If `name` is None, return whether all streams have ended.
        """
        if name is None:
            return not self._live and self._archive.head > 0
        return name not in self._live and self._archive.stream(name) is not None

    def open(self, item: wire.Message, session: str) -> dict[str, Any]:
        """Begin or resume a stream, and return the fields of the ``verdict`` reply to ingest.

        The fields are ``progress`` and ``silences`` if the stream is accepted, ``refusal`` if it is
        not, or ``ended`` if this sender's stream has already ended.
        """
        name, token, start = item.text("stream"), item.text("token"), item.number("start")
        rate, is_complex = item.number("rate"), item.flag("complex")
        live = self._live.get(name)
        old = self._archive.stream(name) if live is None else live.record
        if old is not None and not old.token:  # A placeholder for a source that never sent.
            old = None
        if old is not None and old.token == token:
            if (old.rate, old.is_complex) != (rate, is_complex):
                return {"refusal": f"{name!r} began with another rate or kind of samples"}
            return self._resume(old, session)

        reset = item.flag("reset_clock")
        if old is not None:
            earlier = Predecessor(
                old.start + old.done / old.rate, self._archive.now() - old.updated
            )
            try:
                plan = self._plan(Stream(name, rate, start, is_complex))
                start, reset = earlier.clock_after(plan, item)
            except wire.Refusal as refusal:
                return {"refusal": str(refusal)}
            if live is not None:
                self._end(live, "abandoned", complete=False)
        record = StreamRecord(name, token, session, "open", rate, start, is_complex)
        record.next_track = 0 if old is None else old.next_track
        self._archive.snapshots.discard(name)
        self._load(record, reset=reset)
        return self._verdict(record)

    def enter(self, item: wire.Message) -> None:
        """Apply one message from ingest, such as solved windows or a gap, to its stream.

        A message that was already applied is ignored. An ``open`` message goes to `open` instead.
        """
        live = self._live.get(item.text("stream"))
        if live is None or item.integer("serial") <= live.serial:
            return
        live.serial = item.integer("serial")
        self._changed.add(live)
        match item.type:
            case "windows" | "gap":
                (self._enter_gap if item.type == "gap" else self._enter_windows)(live, item)
                live.record.done = live.progress.done = item.integer("done")
            case "holes":
                self._write_holes(live, Holes(*item.header["holes"]), item.header.get("channels"))
            case "trigger":
                trigger = load_state(item.frames[0])
                if not isinstance(trigger, Front):
                    live.progress.trigger_time = trigger.time
                self._events.take(live.plan, trigger)
            case "silence":
                self._events.take(live.plan, Silence(*item.header["silence"]))
            case "snapshot":
                self._archive.snapshots.save(live.record.name, "ingest", item.frames[0])
            case "end":
                self._flush(live)
                if not item.flag("complete"):
                    length = item.integer("length")
                    self._events.take(live.plan, Silence(NO_SAMPLES, length, length))
                status = "abandoned" if item.flag("abandoned") else "ended"
                self._end(live, status, complete=item.flag("complete"))

    def abandon_orphans(self, session: str) -> None:
        """End the streams whose senders have not reconnected to the ingest process `session`."""
        for live in [live for live in self._live.values() if live.record.session != session]:
            self._end(live, "abandoned", complete=False)

    def commit(self, *, is_last: bool = False) -> set[str]:
        """Save the changed streams and commit the archive.

        Return the names of the streams that have new messages, with "" for a message to all
        subscribers.
        """
        if self._changed:
            self._archive.save_stream(*map(self._record_of, self._changed))
            self._changed.clear()
        self._events.save(only_if_due=not is_last)
        return self._archive.commit()

    def _record_of(self, live: _Live) -> StreamRecord:
        until = self._events.watches[live.record.name].until
        live.record.tracks = save_state(_saved(live, until))
        return live.record

    def _resume(self, record: StreamRecord, session: str) -> dict[str, Any]:
        if record.status == "ended":
            return {"ended": True}
        if record.status == "abandoned":
            record.status = "open"
            self._load(record)
        live = self._live[record.name]
        if record.session != session:
            record.session, live.serial = session, -1
        self._changed.add(live)
        return self._verdict(record)

    def _verdict(self, record: StreamRecord) -> dict[str, Any]:
        ongoing = self._events.watches[record.name].silences.ongoing
        starts = {k: round(max(x - record.start, 0) * record.rate) for k, x in ongoing.items()}
        return {"progress": asdict(self._live[record.name].progress), "silences": starts}

    def _plan(self, stream: Stream) -> Plan:
        return Plan(stream, self._config.for_stream(stream.name))

    def _load(self, record: StreamRecord, *, is_new: bool = True, reset: bool = False) -> None:
        """Load a stream's saved state and make it an open stream.

        A ``start`` message is published if the stream `is_new` or its settings have changed.
        """
        name = record.name
        plan, saved = self._plan(record.stream), record.saved()
        linker, progress = Linker(plan), replace(saved.progress, done=record.done)
        if saved.linker and saved.lookahead != _lookahead(plan):
            if saved.lookahead:
                self._flush_saved(record, saved)
        elif saved.linker and saved.geometry == _geometry(plan):
            linker.restore(saved.linker)
        linker.next_track = record.next_track
        live = _Live(record, plan, linker, record.done > 0, saved.pause, progress, saved.serial)
        self._live[name] = live
        before, watch = self._events.open(plan, reset=reset), self._events.watches[name]
        if not is_new and saved.until is not None:
            self._events.catch_up(plan, before, saved.until)
        settings = watch.summary()["settings"]
        # Release 0.1 saved no settings, but its saved geometry has the window and the hop.
        old = settings | dict(zip(("window", "hop"), saved.geometry, strict=False))
        old = before.summary.get("settings", old)
        changed = messages.changed_settings(old, settings)
        if not (is_new or changed):
            return
        self._changed.add(live)
        fields = messages.start(plan, changed, kept_baseline=watch.kept_baseline)
        self._write(name, "start", **fields)
        if is_new:
            log.info("stream %r began at %g Hz", name, record.rate)
        reset = reset and (before.watch or State()).get("until", record.start) > record.start
        self._events.save_now(name)
        if changed or reset:
            what = ", ".join(changed + ["clock"] * reset)
            baseline = messages.fate_of_baseline(plan, is_kept=watch.kept_baseline)
            log.warning(
                "stream %r has changed its %s; baseline: %s (a baseline is the usual frequency "
                "and damping of the stream's modes)",
                name,
                what,
                baseline,
                extra=ALWAYS,
            )

    def _enter_windows(self, live: _Live, item: wire.Message) -> None:
        solved, arrivals = internal.unpacked(Solved, item.header["solved"]), item.header["arrivals"]
        live.may_have_windows, live.pause = True, item.number("pause")
        plan, last = live.plan, solved.first + solved.count - 1
        try:
            linked = live.linker.push(solved)
        except Exception:  # After a crash, ingest would resend these modes and cause another.
            log.exception("cannot link the modes of %r", live.record.name)
            first = min(solved.first, live.linker.settled + 1) if plan.lookahead else solved.first
            gap = Gap(first * plan.hop, last * plan.hop + plan.window, "unsolvable")
            live.linker = Linker(plan, live.linker.next_track)
            self._write_gap(live, gap, last + 1 - first)
            return
        channels = item.header.get("channels", [live.record.name])
        self._write_rows(live, linked, arrivals[0], channels)
        self._metrics.note_windows(solved, len(linked.rows), item.number("seconds"), arrivals)
        self._note_incomplete_fits(live, solved)

    def _write_rows(self, live: _Live, linked: Linked, arrival: float, channels: list[str]) -> None:
        """Archive rows that have been linked into tracks, and pass them to the event detectors.

        `arrival` is the Unix time of arrival of the samples whose analysis let these rows be
        published.
        """
        rows, shapes, settled = linked
        live.record.next_track = live.linker.next_track
        if len(rows):
            fields = messages.tracks(live.plan, wall_time() - arrival, shapes, channels)
            self._write(live.record.name, "tracks", rows.tobytes(), **fields)
        self._events.push(live.plan, rows, shapes, settled)

    def _flush(self, live: _Live) -> None:
        """Publish the rows that are being held back because of the `lookahead` setting."""
        if waiting := live.linker.flush():
            self._write_rows(live, waiting, wall_time(), [])
            self._metrics.note_rows(len(waiting.rows))

    def _flush_saved(self, record: StreamRecord, saved: SavedStream) -> None:
        """Publish the rows that `lookahead` was holding back when the state `saved` was written.

        Use this when the settings have changed since then, so that the tracks cannot continue.
        """
        assert saved.linker
        linker = Linker(Plan(record.stream, Analysis(**saved.lookahead)))
        linker.restore(saved.linker)
        if waiting := linker.flush():
            record.next_track = linker.next_track
            if len(waiting.rows):
                self._write(record.name, "tracks", waiting.rows.tobytes(), latency=0.0)

    def _note_incomplete_fits(self, live: _Live, solved: Solved) -> None:
        """Count the stream's windows whose fit leaves more than noise in the residual, and warn.

        The warning is logged at the first such window, then the tenth, the hundredth and so on.
        """
        before = live.incomplete
        live.windows, live.incomplete = live.windows + solved.count, before + solved.incomplete
        if solved.incomplete and (not before or len(str(live.incomplete)) > len(str(before))):
            log.warning("%s", printable(live.plan.incomplete_note(live.incomplete, live.windows)))

    def _enter_gap(self, live: _Live, item: wire.Message) -> None:
        gap = Gap(item.integer("start"), item.integer("stop"), item.text("reason"))
        self._write_gap(live, gap, item.integer("windows"))

    def _write_gap(self, live: _Live, gap: Gap, windows: int) -> None:
        self._flush(live)
        self._events.take(live.plan, gap)
        self._report_gap(live, messages.gap(live.plan, gap, windows))

    def _write_holes(self, live: _Live, holes: Holes, channels: list[str] | None) -> None:
        """Publish a ``gap`` message for holes: short losses that do not end tracks or events."""
        live.progress.note_holes(holes)
        self._report_gap(live, messages.holes(live.plan, holes, channels))

    def _report_gap(self, live: _Live, fields: dict[str, Any]) -> None:
        self._write(live.record.name, "gap", **fields)
        self._metrics.note_gap(fields)

    def _end(self, live: _Live, status: str, *, complete: bool) -> None:
        self._flush(live)
        del self._live[live.record.name]
        self._changed.discard(live)
        live.record.tracks = save_state(_saved(live, None))
        self._events.close(live.plan)
        if complete and not live.may_have_windows:
            log.warning(
                "stream %r gave no window: a window takes %d samples without a gap",
                live.record.name,
                live.plan.window + 2 * live.plan.lead,
            )
        self._write_end(live.record, status, complete=complete)

    def _write_end(self, record: StreamRecord, status: str, *, complete: bool) -> None:
        record.status = status
        self._archive.snapshots.discard(record.name)
        self._archive.save_stream(record)
        self._write(record.name, "end", complete=complete)
        if complete:
            log.info("stream %r ended", record.name)
        else:
            log.warning(
                "stream %r broke off, because its sender failed or stopped responding: check the "
                "sender and its connection, and start it again",
                record.name,
            )

    def _write(self, name: str, kind: str, data: bytes = b"", /, **fields: Any) -> None:
        self._archive.append(name, {"type": kind, "stream": name, **fields}, data)


def _saved(live: _Live, until: float | None) -> SavedStream:
    plan, linker = live.plan, live.linker.state()
    return SavedStream(
        _geometry(plan), linker, live.pause, live.progress, live.serial, until, _lookahead(plan)
    )


def _lookahead(plan: Plan) -> dict[str, Any]:
    """Return the settings to save with the rows that are held back for the `lookahead` setting.

    They are needed to restore those rows after a restart. Return {} if `lookahead` is off.
    """
    if not plan.lookahead:
        return {}
    lengths = {"window": plan.window, "hop": plan.hop, "lookahead": plan.lookahead}
    return lengths | {
        key: getattr(plan.analysis, key) for key in ("band", "false_alarm", "max_modes")
    }


def _geometry(plan: Plan) -> list[Any]:
    """Return the settings that must be unchanged for saved tracks to continue after a restart."""
    kinds = ["joint"] * plan.analysis.joint + ["ambient"] * plan.analysis.ambient
    return [plan.window, plan.hop, plan.decimation, plan.shift, *kinds]
