"""The main loop of the ingest stage. Senders, solvers and publish all connect to its one socket."""

import logging
import time
from collections.abc import Callable, Iterator
from itertools import islice

from poletrack.client.protocol import wait, wire
from poletrack.core.settings import Config
from poletrack_services.ingest.feed import Feed
from poletrack_services.ingest.item import Item
from poletrack_services.ingest.link import Link
from poletrack_services.ingest.pool import CREDITS, SolverPool
from poletrack_services.ingest.turns import Turns
from poletrack_services.runtime.checks import check_plans
from poletrack_services.runtime.listener import Delivery, Listener, Peer
from poletrack_services.runtime.opening import requested_plan
from poletrack_services.runtime.progress import Progress
from poletrack_services.runtime.watchdog import TICK, Watchdog

log = logging.getLogger(__name__)

DRAIN_SECONDS = 20.0
"""The maximum seconds that a stopping ingest spends on the samples that it has received. The limit
is a quarter of this while no solver or no publish stage is connected. Nothing is lost at the limit,
because the senders still hold those samples."""

_HEARTBEAT = 1.0
"""The maximum seconds between messages to a sender that is waiting for ingest."""
_IDLE_HEARTBEAT = 5.0
"""The maximum seconds between messages to a sender that is not waiting for ingest."""
_JOBS_AT_ONCE = 4
"""The maximum number of jobs that are cut before the socket is read again."""
_STREAMS_IN_A_JOB = 64
"""The maximum number of streams whose windows share one job."""
_UNARCHIVED_OF_A_STREAM = 32
"""The number of a stream's unarchived items at which cutting of that stream pauses. An allowance
for each solver is added to it."""
_MOST_WARNINGS = 100
"""The maximum number of sample-rate warnings in one report to publish, so that they fit in the
message's header. The log has all the warnings."""

_LONG_JOB, _SHORT_JOB = 0.04, 0.003
"""The target solver time of a long job and of a short job, in seconds. Long jobs make the cost of a
message negligible. Short jobs are used while any stream has nothing queued: its next window may
arrive at any moment, and would have to wait for the jobs that the solvers already hold."""

_BUSY_RATE, _GATHER = 1000.0, 0.005
"""The chunks per second above which an idle loop sleeps to let chunks accumulate, and the seconds
for which it sleeps. At such rates, waking up for each chunk would cost more than processing it. At
lower rates no delay is added."""


def run(config: Config, watchdog: Watchdog, compile_kernels: Callable[[set[str]], None]) -> None:
    """Run the ingest stage until `watchdog` asks for a stop, then finish the received samples."""
    check_plans(config)
    listener = Listener("ingest", config, movable=watchdog.supervised)
    try:
        watchdog.bound(ingest=listener.address, workers=listener.address)
        compile_kernels(config.in_use)
        ingest = _Ingest(config, listener)
        watchdog.ready()
        while not watchdog.stopping:
            ingest.step(watchdog.wake_up)
            watchdog.heartbeat()
        ingest.drain()
    finally:
        listener.close()


class _Ingest:
    def __init__(self, config: Config, listener: Listener) -> None:
        self._config = config
        self._listener = listener
        self._pool = SolverPool(listener, config.lease, self._release)
        self._link = Link(listener, config, self._on_verdict, self._on_archived)
        self._feeds: dict[str, Feed] = {}
        self._turns = Turns()  # The streams with something to cut.
        self._handlers = {
            "open": self._on_open,
            "samples": self._on_samples,
            "end": self._on_end,
            **self._pool.handlers,
            **self._link.handlers,
        }
        self._has_work = False
        self._next_tick = 0.0
        self._samples, self._busy = 0, 0.0
        self._chunks, self._is_busy = 0, False
        self._last_step = self._saw_idle_stream = 0.0

    def step(self, *wake_ups: int) -> None:
        """Run one pass of the loop: wait for a message or a timer, then handle all that
        is ready.
        """
        if not self._has_work:
            if self._is_busy and not (self._turns or self._pool.waiting):
                time.sleep(max(self._last_step + _GATHER - time.monotonic(), 0.0))
            wait([self._listener.socket, *wake_ups], self._next_tick - time.monotonic())
        self._last_step = started = time.monotonic()
        has_read_all = self._listener.serve(self._handlers)
        if started >= self._next_tick:
            self._tick(started)
        self._link.flush()
        self._has_work = self._cut() or not has_read_all
        self._link.flush()
        self._busy += time.monotonic() - started

    def drain(self) -> None:
        """Stop accepting samples, and wait until the results of those received are archived.

        The streams are not ended, so their senders can resume them after a restart.
        """
        self._listener.serve(self._handlers)
        self._handlers |= dict.fromkeys(("open", "samples"), lambda peer, message: None)
        self._handlers["end"] = self._on_end_while_draining
        log.info("stopping: no more samples are taken")
        for feed in self._feeds.values():
            feed.is_patient = False
            self._give_turn(feed)
        started = time.monotonic()
        while any(feed.can_cut or feed.backlog.unarchived for feed in self._feeds.values()):
            has_help = len(self._pool) and self._link.is_up
            if time.monotonic() - started > DRAIN_SECONDS / (1 if has_help else 4):
                log.warning("stopped with windows unsolved: their senders still hold the samples")
                return
            self.step()

    def _on_open(self, peer: Peer, message: wire.Message) -> None:
        name, token = message.text("stream"), message.text("token")
        if (feed := self._feeds.get(name)) is None:
            self._admit(peer, message)
        elif feed.token == token and feed.peer == peer and not feed.is_closed:
            pass  # This repeats a request that has been or will be answered.
        elif feed.token == token and not feed.is_closed:
            feed.is_patient = message.flag("patient")
            feed.reconnect(peer)
            self._turn_away_successor(feed)
            if feed.is_open:
                self._confirm(feed)
        elif feed.token == token or feed.is_ending or not self._acknowledge(feed):
            if feed.successor is not None and feed.successor[0] != peer:
                self._turn_away_successor(feed)
            feed.successor = peer, message
            self._abandon(feed)
        else:
            raise _name_in_use(name)

    def _turn_away_successor(self, feed: Feed) -> None:
        if feed.successor is not None:
            self._listener.refuse(feed.successor[0], _name_in_use(feed.name), feed.name)
            feed.successor = None

    def _admit(self, peer: Peer, message: wire.Message) -> None:
        """Register a new stream, and ask publish whether the archive lets it start or resume."""
        plan, token = requested_plan(message, self._config), message.text("token")
        if len(self._feeds) >= (limit := self._config.max_streams):
            raise wire.Refusal("full", f"{limit} streams are open: end some, or raise max_streams")
        stream, is_patient = plan.stream, message.flag("patient")
        clock = {key: message.flag(key) for key in ("append", "reset_clock")}
        feed = self._feeds[stream.name] = Feed(
            plan, token, peer, len(self._feeds) + 1, self._config.retain_size
        )
        feed.is_patient = is_patient
        fields = {"token": token, "rate": stream.rate, "start": stream.start}
        fields["complex"] = stream.is_complex
        self._link.add(Item(feed, "open", fields=fields | clock))

    def _on_verdict(self, item: Item[Feed], verdict: wire.Message) -> None:
        feed = item.feed
        if feed.is_open or self._feeds.get(feed.name) is not feed:
            return
        if "progress" in verdict.header:
            progress = Progress(**verdict.header["progress"])
            feed.open(progress, verdict.header["silences"], verdict.frames[0])
            self._release(feed)
            self._confirm(feed)
        elif "refusal" in verdict.header:
            if feed.peer is not None:
                refusal = wire.Refusal("in_use", verdict.text("refusal"))
                self._listener.refuse(feed.peer, refusal, feed.name)
            self._forget(feed)
        else:
            self._conclude(feed)

    def _confirm(self, feed: Feed) -> None:
        self._tell(
            feed, "opened", index=feed.received, credit=feed.credit, channels=feed.plan.stream.width
        )

    def _on_samples(self, peer: Peer, message: wire.Message) -> None:
        feed = self._feed_of(peer, message)
        samples = message.samples(feed.plan.stream.width)
        feed.accept(message.integer("index"), samples, dropped=message.flag("dropped"))
        self._samples, self._chunks = self._samples + len(samples), self._chunks + 1
        self._give_turn(feed)

    def _on_end(self, peer: Peer, message: wire.Message) -> None:
        feed = self._feed_of(peer, message)
        feed.end(message.integer("index"), complete=message.flag("complete", True))
        self._turns.add(feed)

    def _on_end_while_draining(self, peer: Peer, message: wire.Message) -> None:
        """Accept a stream's end during shutdown only if all its samples were accepted.

        Otherwise the samples that were ignored during shutdown would become a permanent gap.
        """
        if message.integer("index") <= self._feed_of(peer, message).expected:
            self._on_end(peer, message)

    def _feed_of(self, peer: Peer, message: wire.Message) -> Feed:
        feed = self._feeds.get(message.text("stream"))
        if feed is None or feed.peer != peer or not feed.is_open:
            raise wire.Refusal("not_open", "open the stream on this connection first")
        return feed

    def _give_turn(self, feed: Feed) -> None:
        if feed not in self._turns and feed.is_due:
            self._turns.add(feed)

    def _cut(self) -> bool:
        """Cut queued samples into windows to make a few jobs, while a solver has room for them.

        Return whether there may be more samples to cut.
        """
        for _ in range(_JOBS_AT_ONCE):
            if not (self._wants_jobs() and self._turns) or self._link.is_full:
                return False
            self._cut_job()
        return True

    def _cut_job(self) -> None:
        """Cut windows from the streams in turn until one job is full, and queue the job.

        If several solvers are idle, take only a share of the waiting work, so that each gets some.
        """
        limit = _UNARCHIVED_OF_A_STREAM + 2 * CREDITS * len(self._pool)
        solvers, items, cost = max(self._pool.idle_count, 1), [], 0.0
        streams = min(-(-len(self._turns) // solvers), _STREAMS_IN_A_JOB)
        shares = -(-solvers // len(self._turns))
        for _ in range(streams):
            feed = self._turns.take()
            if len(self._feeds) > len(self._turns) + 1:
                self._saw_idle_stream = self._last_step
            seconds = _SHORT_JOB if self._last_step < self._saw_idle_stream + TICK else _LONG_JOB
            # A stream with too many unarchived items gets its next turn from `_on_archived`.
            if feed.can_cut and feed.backlog.unarchived < limit:
                items += (own := feed.cut(seconds, shares))
                cost += (spent := feed.window_seconds * sum(len(item.arrivals) for item in own))
                self._turns.charge(feed, spent)
                self._release(feed)
                self._give_turn(feed)
                if feed.is_owed_ack:
                    self._acknowledge(feed)
            if cost >= seconds:
                break
        self._pool.add(items, seconds)

    def _wants_jobs(self) -> bool:
        """Send the waiting jobs to solvers, and return whether to prepare another job of windows.

        Another is wanted if a solver has room. While every stream has samples queued, one spare job
        is also kept for each solver. Spare jobs are not kept at other times, because they would
        delay the next samples of an idle stream.
        """
        pool = self._pool
        return pool.dispatch() or (
            len(self._turns) == len(self._feeds) and len(pool.waiting) < len(pool)
        )

    def _release(self, feed: Feed) -> None:
        """Pass the stream's results to publish in order, up to its first unsolved window."""
        while item := feed.backlog.take_ready():
            if item.kind == "end":
                self._report()  # Update the metrics before any client sees the stream's end.
            self._link.add(item)

    def _on_archived(self, item: Item[Feed]) -> None:
        feed = item.feed
        if item.kind == "end":
            self._conclude(feed)
        elif item.kind != "open":
            feed.backlog.confirm(item)
            self._give_turn(feed)

    def _conclude(self, feed: Feed) -> None:
        self._tell(feed, "ended")
        self._forget(feed)

    def _forget(self, feed: Feed) -> None:
        del self._feeds[feed.name]
        if feed.successor is not None:
            peer, message = feed.successor
            try:
                self._admit(peer, message)
            except wire.Refusal as refusal:
                self._listener.refuse(peer, refusal, feed.name)

    def _abandon(self, feed: Feed) -> None:
        if feed.is_open:
            feed.abandon()
            self._turns.add(feed)

    def _acknowledge(self, feed: Feed) -> bool:
        feed.unacknowledged = 0
        return self._tell(feed, "ack", received=feed.received, keep=feed.keep)

    def _tell(self, feed: Feed, kind: str, **fields: int) -> bool:
        """Send a message to the stream's sender. Return whether the sender is still connected."""
        if feed.peer is not None:
            frames = wire.encode(kind, stream=feed.name, **fields)
            if self._listener.send(feed.peer, frames) is Delivery.GONE:
                feed.peer = None
            feed.last_contact = time.monotonic()
        return feed.peer is not None

    def _tick(self, now: float) -> None:
        self._is_busy = self._chunks > _BUSY_RATE * (now - self._next_tick + TICK)
        self._next_tick, self._chunks = now + TICK, 0
        self._pool.check(now)
        idle_heartbeat = min(_IDLE_HEARTBEAT, self._config.abandon_after)
        for feed in self._feeds.values():
            if feed.is_open and feed.notice_stall(now, self._config.abandon_after):
                self._release(feed)
            self._give_turn(feed)
            if feed.peer is not None:
                is_awaited = (
                    feed.can_cut or feed.unacknowledged or feed.is_ending or not feed.is_open
                )
                if now > feed.last_contact + (_HEARTBEAT if is_awaited else idle_heartbeat):
                    self._acknowledge(feed)
            elif feed.successor or now > feed.last_contact + self._config.abandon_after:
                self._abandon(feed)
        self._report()

    def _pace_warnings(self) -> Iterator[tuple[str, str]]:
        for name, feed in self._feeds.items():
            if feed.arrivals and feed.arrivals.warning:
                yield name, feed.arrivals.warning

    def _report(self) -> None:
        if self._link.report(
            samples=self._samples,
            seconds=self._busy,
            retries=self._pool.retries,
            refused=self._listener.refused,
            workers=len(self._pool),
            streams=len(self._feeds),
            paces=dict(islice(self._pace_warnings(), _MOST_WARNINGS)),
            queue=sum(feed.uncut_windows for feed in self._turns) + self._pool.unsolved_windows,
        ):
            self._samples, self._busy, self._pool.retries = 0, 0.0, 0
            self._listener.refused.clear()


def _name_in_use(name: str) -> wire.Refusal:
    return wire.Refusal("in_use", f"another sender is feeding {name!r}: choose another name")
