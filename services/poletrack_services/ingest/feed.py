"""One stream inside ingest, from its samples to the items that publish archives."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poletrack.client.protocol import wire
from poletrack.core import State, is_unix_time, load_state, save_state
from poletrack.core.settings import Plan
from poletrack.estimate import Batch
from poletrack.estimate.bursts import LAG, Trigger
from poletrack.stream import UNSEARCHED, Cutter, Gap, Holes, Piece
from poletrack.stream.conditioning import Front, Silence
from poletrack_services.ingest.backlog import Backlog
from poletrack_services.ingest.inbox import Chunk, Inbox
from poletrack_services.ingest.item import Item
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.listener import Peer
from poletrack_services.runtime.pace import LOT_SECONDS, Lots, Pace
from poletrack_services.runtime.progress import Progress

log = logging.getLogger(__name__)

_JOB_SAMPLES, _JOB_WINDOWS = 1 << 16, 64
"""The most in a job. Its rows are archived in one commit."""
_ROOM_A_WINDOW = 100_000
"""The bytes of `retain_size` for each window in a job, so that the commit is small beside it."""
_FIRST_JOB, _FIRST_GUESS = 4, 0.001

_PATIENCE = 0.5
"""The seconds for which a patient sender's samples may stay uncut, if they complete no window."""

_SNAPSHOT_EVERY = 1 << 16, 1 << 24
"""The least and the most bytes that a sender must hold from one snapshot to the next. Between
those it is the size of the snapshot, so saving them costs about as much as saving the samples."""
_MOST_SNAPSHOT = 1 << 25

_CREDIT_VALUES = 1 << 17
"""A stream's credit makes windows that hold so many, and at least eight windows."""
_LEAST_CREDIT = 1 << 11
_MOST_CREDIT = 1 << 20
_SHARED_CREDIT = 1 << 23


class Feed:
    """Samples wait here uncut until a solver is free, so a queue makes for large batches."""

    def __init__(
        self, plan: Plan, token: str, peer: Peer, stream_count: int, retain_size: int | None
    ) -> None:
        self.plan = plan
        self.name = plan.stream.name
        self.token = token
        self.peer: Peer | None = peer
        """The sender's connection, or None while it is lost."""
        self.last_contact = time.monotonic()
        self.successor: tuple[Peer, wire.Message] | None = None
        """Another sender's request for this name, to be heard when this stream is over."""
        self.backlog = Backlog(self, self.plan, Progress())
        self.is_open = self.is_closed = False
        self.is_patient = False
        """Whether its sender needs an ``ack`` only before its credit runs out."""
        self.unacknowledged = 0
        """The credit that has been freed since the last one."""
        self._uncut_since = 0.0
        values = plan.length * plan.stream.width
        windows = min(_JOB_WINDOWS, retain_size // _ROOM_A_WINDOW) if retain_size else _JOB_WINDOWS
        self._largest_job = max(min(_JOB_SAMPLES // values, windows), 1)
        self._job_size = self._growing_job = min(_FIRST_JOB, self._largest_job)
        self.window_seconds = _FIRST_GUESS
        """What solving one of its windows has cost lately."""
        share = min(max(_CREDIT_VALUES // values, 8) * plan.hop, _SHARED_CREDIT // stream_count)
        self._inbox = Inbox(max(min(share, _MOST_CREDIT // plan.stream.width), _LEAST_CREDIT))
        is_dated = is_unix_time(plan.stream.start, now=wall_time())
        self.arrivals = Pace(self.name, plan.stream.rate) if is_dated else None
        self._lag = 0.0
        self.received = 0
        self.expected = 0
        """The index that follows the last sample accepted."""
        self._ending: tuple[int, dict[str, Any]] | None = None

    def open(self, progress: Progress, silences: dict[str, int], snapshot: bytes) -> None:
        """Begin or resume: from the `snapshot` if that fits, or else from what is needed."""
        self._cutter, is_exact = Cutter(self.plan), True
        try:
            self._cutter.restore(load_state(snapshot, upgrade=State))
        except ValueError:
            self._cutter = Cutter(self.plan, self._first_needed(progress.done))
            if not (is_exact := progress.done == 0):
                log.warning("%r resumes without a snapshot, and learns its noise anew", self.name)
        self._cutter.liveness.recall(silences)
        self.is_open, self.backlog = True, Backlog(self, self.plan, progress, is_exact=is_exact)
        self.received = self.expected = self.backlog.snapshot_at = self._cutter.position
        self._take_snapshot()
        self._heard = time.monotonic()
        self._lots = Lots(began=self._heard)

    def reconnect(self, peer: Peer) -> None:
        """Forget what is not cut yet: the sender sends it again."""
        self.peer = peer
        self._inbox.clear()
        self.expected, self._ending = self.received, None

    @property
    def credit(self) -> int:
        return self._inbox.credit

    @property
    def keep(self) -> int:
        """The first sample that a new ingest process would ask for."""
        return min(self.backlog.snapshot_at, self._first_needed(self.backlog.archived))

    @property
    def can_cut(self) -> bool:
        return bool(self._inbox or self._ending) and not self.is_closed

    @property
    def is_due(self) -> bool:
        """Whether to cut now. A cut that completes no window is wasted on a patient sender."""
        if not (self.can_cut and self.is_patient) or self._ending:
            return self.can_cut
        plan = self.plan
        needed = self.backlog.next_window * plan.hop + plan.window + plan.lead
        return (
            self.expected >= needed - 2 * (plan.decimation - 1)
            or 4 * self._inbox.cost >= self.credit
            or time.monotonic() > self._uncut_since + _PATIENCE
        )

    @property
    def is_owed_ack(self) -> bool:
        return not self.is_patient or 4 * self.unacknowledged >= self.credit

    @property
    def is_ending(self) -> bool:
        return self._ending is not None or self.is_closed

    @property
    def uncut_windows(self) -> int:
        return self._inbox.cost // self.plan.hop

    def accept(self, start: int, samples: np.ndarray, *, dropped: bool) -> None:
        """Queue `samples`, or raise a `Refusal` and change nothing."""
        self._check_order(start)
        if start + len(samples) > wire.MAX_INDEX:
            raise wire.Refusal("malformed", "sample indices end at 2**62")
        if samples.dtype.kind == "c" and not self.plan.stream.is_complex:
            raise wire.Refusal("malformed", "the stream was opened as real: send real samples")
        now = time.monotonic()
        self._uncut_since = self._uncut_since if self._inbox else now
        self._inbox.add(Chunk(start, samples, wall_time(), wire.cost(len(samples)), dropped))
        if len(samples):
            self.expected, self._heard = start + len(samples), now
            if self._lots.note(now, len(samples)) and self.arrivals:
                self._note_pace(self.arrivals, now, start)

    def _note_pace(self, pace: Pace, now: float, start: int) -> None:
        """A sender that waits for us is slow, and one that catches up is fast, through no fault."""
        is_held_back = 2 * self._inbox.cost > self.credit and self.backlog.unarchived > 0
        lag, last_lag = wall_time() - self.plan.seconds(start), self._lag
        self._lag = lag
        is_catching_up = LOT_SECONDS < lag < last_lag - LOT_SECONDS / 10
        pace.note(now, start, is_live=not (is_held_back or is_catching_up))

    @property
    def pause(self) -> float:
        """The seconds that may pass without samples, as for a logger that sends an hour at once."""
        return self._lots.pause(self.plan.stream.rate)

    def notice_stall(self, now: float, patience: float) -> bool:
        """Report samples that are overdue, and say whether that is news."""
        if self.can_cut or self.is_ending:
            self._heard = now  # The sender may be waiting for us.
        if now < self._heard + max(patience, self.pause):
            return False
        for silence in (silences := self._cutter.liveness.stall()):
            self.backlog.add_silence(silence)
        return bool(silences)

    def end(self, length: int, *, complete: bool) -> None:
        self._check_order(length)
        self._ending = length, {"complete": complete, "abandoned": False}

    def abandon(self) -> None:
        """End the stream for a sender that has vanished."""
        if not self.is_ending:
            self._ending = self.expected, {"complete": False, "abandoned": True}

    def cut(self, seconds: float, shares: int) -> list[Item["Feed"]]:
        """Cut a job of about so many `seconds`, or less so that `shares` solvers all get some."""
        self._job_size = max(min(int(seconds / self.window_seconds), self._growing_job), 1)
        if not self._inbox:
            return self._close()
        windows = min(self._job_size, max(-(-self.uncut_windows // shares), 1))
        self.unacknowledged += self._inbox.cost
        chunks = self._inbox.take((windows + 1) * self.plan.hop - 1)
        self.unacknowledged -= self._inbox.cost
        self._uncut_since = time.monotonic()
        dtype = np.complex128 if self.plan.stream.is_complex else np.float64
        with np.errstate(invalid="ignore"):  # A signalling NaN is a gap like any other.
            samples = np.concatenate([chunk.samples for chunk in chunks], dtype=dtype)
        self.received = chunks[0].start + len(samples)
        start, fill = chunks[0].start, not chunks[0].follows_drop
        jobs = self._queue(lambda: self._cutter.push(samples, start, fill=fill), chunks)
        self._until_snapshot -= sum(wire.held_bytes(chunk.samples) for chunk in chunks)
        if self._until_snapshot <= 0:
            self._take_snapshot()
        return jobs

    def pace(self, seconds: float) -> None:
        """Size the next jobs for windows that take so long. Dense signals take far longer."""
        self.window_seconds = max(seconds, 1e-6)
        self._growing_job = min(2 * self._job_size, self._largest_job)

    def _first_needed(self, done: int) -> int:
        """The sample from which a new cutter gives all that follows `done`."""
        unsearched = LAG * self.plan.window if self.plan.ranking else 0
        return max(done - self.plan.lead - unsearched, 0)

    def _take_snapshot(self) -> None:
        snapshot, (least, most) = save_state(self._cutter), _SNAPSHOT_EVERY
        self._until_snapshot = min(max(len(snapshot), least), most)
        self.backlog.add_snapshot(
            self._cutter.position, snapshot if len(snapshot) <= _MOST_SNAPSHOT else b""
        )

    def _check_order(self, index: int) -> None:
        if self.is_ending:
            raise wire.Refusal("order", "the stream has ended")
        if index < self.expected:
            raise wire.Refusal("order", f"index {index} is behind the next, {self.expected}")

    def _close(self) -> list[Item["Feed"]]:
        assert self._ending is not None
        length, fields = self._ending
        nothing = Chunk(length, np.empty(0), wall_time(), 0)
        self.received, self.is_closed = length, True
        jobs = self._queue(lambda: self._cutter.finish(length), [nothing])
        self.backlog.add_end(fields | {"length": length})
        return jobs

    def _queue(self, cut: Callable[[], Sequence[Piece]], chunks: list[Chunk]) -> list[Item["Feed"]]:
        """Add items for what `cut` makes of `chunks`, and return those to solve."""
        try:
            pieces = cut()
        except Exception:  # Were ingest to die of these samples, it would be sent them again.
            log.exception("cannot cut the samples of %r", self.name)
            start = min(self.backlog.next_window * self.plan.hop, chunks[0].start)
            self.backlog.add_gap(Gap(start, self.received, ""), "unsolvable")
            self._cutter = Cutter(self.plan, self.received)
            self._take_snapshot()
            return []
        jobs = []
        for piece in pieces:
            if isinstance(piece, Silence):
                self.backlog.add_silence(piece)
            elif isinstance(piece, Holes):
                self.backlog.add_holes(piece)
            elif isinstance(piece, Trigger | Front):
                self.backlog.add_trigger(piece)
            elif isinstance(piece, Gap) and piece.reason == UNSEARCHED:
                self.backlog.add_gap(piece, UNSEARCHED)
            elif isinstance(piece, Gap):
                is_drop = chunks[0].follows_drop and piece.start < chunks[0].start
                self.backlog.add_gap(piece, "overload" if is_drop else "missing")
            else:
                arrivals = self._arrivals(piece, chunks)
                jobs += self.backlog.add_windows(piece, arrivals, self._job_size + 1)
        return jobs

    def _arrivals(self, batch: Batch, chunks: list[Chunk]) -> list[float]:
        plan, arrivals, k = self.plan, [], 0
        for window in range(batch.first, batch.first + len(batch)):
            needed = window * plan.hop + plan.window + plan.lead
            while k + 1 < len(chunks) and chunks[k + 1].start < needed:
                k += 1
            arrivals.append(chunks[k].arrival)
        return arrivals
