"""The state of one stream inside ingest, from its received samples to the items for publish.

A stream's credit is the number of samples that its sender may have sent without an ``ack``. A
snapshot is the saved state of the stream's `Cutter`: its noise background, filters and burst
search. After a restart, ingest restores the snapshot and the sender resends the later samples.
"""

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
"""The maximum number of sample values, and of windows, that one stream puts into a solver's job.
The rows of a job are archived in one commit."""
_ROOM_A_WINDOW = 100_000
"""The bytes of `retain_size` that are required for each window in a job. This makes jobs smaller
for a small archive, so that one commit stays small compared with the size limit."""
_FIRST_JOB, _FIRST_GUESS = 4, 0.001
"""The maximum number of windows in a stream's first job, and the assumed seconds to solve one
window. Both apply until a solver has reported a real time."""

_PATIENCE = 0.5
"""The maximum seconds for which samples that complete no window stay uncut, if the sender is
patient (see `Feed.is_patient`)."""

_SNAPSHOT_EVERY = 1 << 16, 1 << 24
"""The minimum and the maximum bytes of samples between two snapshots. The sender must hold those
samples for resending. Within these limits the interval equals the snapshot's size, so that saving
snapshots costs about as much as saving the samples would."""
_MOST_SNAPSHOT = 1 << 25
"""The maximum size of a snapshot, in bytes. A larger snapshot is not saved, and after a restart the
stream has to learn its noise background again. A snapshot takes about 512 bytes for each sample of
a window, twice that for complex samples, and five times that with `whiten`."""

_CREDIT_VALUES = 1 << 17
"""The total number of sample values in the windows that a stream's credit should cover. The credit
covers at least eight windows, unless one of the limits below is lower."""
_LEAST_CREDIT = 1 << 11
"""The minimum credit of a stream, in samples. It overrides the two limits below."""
_MOST_CREDIT = 1 << 20
"""The maximum credit of a stream, in sample values over all its channels."""
_SHARED_CREDIT = 1 << 23
"""A new stream's credit is at most this many samples divided by the number of open streams. This
limits the memory that queued samples take when there are many streams."""


class Feed:
    """The ingest stage's state for one stream: its sender, queued samples and pending results.

    Samples are cut into windows only when a solver has room. Under load they therefore accumulate,
    and are cut into larger batches, which are more efficient.
    """

    def __init__(
        self, plan: Plan, token: str, peer: Peer, stream_count: int, retain_size: int | None
    ) -> None:
        self.plan = plan
        self.name = plan.stream.name
        self.token = token
        self.peer: Peer | None = peer
        """The sender's connection, or None while the sender is disconnected."""
        self.last_contact = time.monotonic()
        self.successor: tuple[Peer, wire.Message] | None = None
        """Another sender's request to open this stream name, handled when this stream ends."""
        self.backlog = Backlog(self, self.plan, Progress())
        self.is_open = self.is_closed = False
        self.is_patient = False
        """Whether the sender needs an ``ack`` only before its credit runs out, and not promptly."""
        self.unacknowledged = 0
        """The credit that has been freed since the last ``ack`` was sent."""
        self._uncut_since = 0.0
        values = plan.length * plan.stream.width
        windows = min(_JOB_WINDOWS, retain_size // _ROOM_A_WINDOW) if retain_size else _JOB_WINDOWS
        self._largest_job = max(min(_JOB_SAMPLES // values, windows), 1)
        self._job_size = self._growing_job = min(_FIRST_JOB, self._largest_job)
        self.window_seconds = _FIRST_GUESS
        """The latest measurement of the seconds that a solver takes for one of the windows."""
        share = min(max(_CREDIT_VALUES // values, 8) * plan.hop, _SHARED_CREDIT // stream_count)
        self._inbox = Inbox(max(min(share, _MOST_CREDIT // plan.stream.width), _LEAST_CREDIT))
        is_dated = is_unix_time(plan.stream.start, now=wall_time())
        self.arrivals = Pace(self.name, plan.stream.rate) if is_dated else None
        self._lag = 0.0
        self.received = 0
        self.expected = 0
        """The index of the next expected sample: one past the last sample accepted."""
        self._ending: tuple[int, dict[str, Any]] | None = None

    def open(self, progress: Progress, silences: dict[str, int], snapshot: bytes) -> None:
        """Start or resume the stream, given the `progress` that the archive has made.

        Restore the `Cutter`, which cuts samples into windows, from its saved state `snapshot`. If
        that is unusable, start a new one at the first sample that the unarchived windows need.
        """
        self._cutter, is_exact = Cutter(self.plan), True
        try:
            self._cutter.restore(load_state(snapshot, upgrade=State))
        except ValueError:
            self._cutter = Cutter(self.plan, self._first_needed(progress.done))
            if not (is_exact := progress.done == 0):
                log.warning(
                    "%r resumes without a snapshot of its state, and must learn its noise anew",
                    self.name,
                )
        self._cutter.liveness.recall(silences)
        self.is_open, self.backlog = True, Backlog(self, self.plan, progress, is_exact=is_exact)
        self.received = self.expected = self.backlog.snapshot_at = self._cutter.position
        self._take_snapshot()
        self._heard = time.monotonic()
        self._lots = Lots(began=self._heard)

    def reconnect(self, peer: Peer) -> None:
        """Attach the sender's new connection, and drop the samples not yet cut into windows.

        The sender will resend those samples.
        """
        self.peer = peer
        self._inbox.clear()
        self.expected, self._ending = self.received, None

    @property
    def credit(self) -> int:
        return self._inbox.credit

    @property
    def keep(self) -> int:
        """The index of the first sample that the sender must keep, in case ingest restarts."""
        return min(self.backlog.snapshot_at, self._first_needed(self.backlog.archived))

    @property
    def can_cut(self) -> bool:
        return bool(self._inbox or self._ending) and not self.is_closed

    @property
    def is_due(self) -> bool:
        """Whether the stream's queued samples should be cut into windows now.

        If the sender needs no prompt acknowledgement (`is_patient`), the samples wait, to save
        work. They are due once they complete a window, reach a quarter of the sender's limit on
        unacknowledged samples, or have waited for `_PATIENCE` seconds.
        """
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
        """Queue `samples`, which begin at index `start`, or raise a `Refusal` and change
        nothing.
        """
        self._check_order(start)
        if start + len(samples) > wire.MAX_INDEX:
            raise wire.Refusal("malformed", "sample indices end at 2**62")
        if samples.dtype.kind == "c" and not self.plan.stream.is_complex:
            raise wire.Refusal(
                "malformed", "the stream was opened as real-valued: send no complex samples"
            )
        now = time.monotonic()
        self._uncut_since = self._uncut_since if self._inbox else now
        self._inbox.add(Chunk(start, samples, wall_time(), wire.cost(len(samples)), dropped))
        if len(samples):
            self.expected, self._heard = start + len(samples), now
            if self._lots.note(now, len(samples)) and self.arrivals:
                self._note_pace(self.arrivals, now, start)

    def _note_pace(self, pace: Pace, now: float, start: int) -> None:
        """Record an arrival of samples in `pace`, which compares their rate with the stated rate.

        The measurement restarts while ingest is holding the sender back or the sender is catching
        up, because the arrival rate then differs from the sample rate.
        """
        is_held_back = 2 * self._inbox.cost > self.credit and self.backlog.unarchived > 0
        lag, last_lag = wall_time() - self.plan.seconds(start), self._lag
        self._lag = lag
        is_catching_up = LOT_SECONDS < lag < last_lag - LOT_SECONDS / 10
        pace.note(now, start, is_live=not (is_held_back or is_catching_up))

    @property
    def pause(self) -> float:
        """The seconds for which the sender may normally send nothing.

        This is long for a sender that delivers many samples at once, such as an hourly logger.
        """
        return self._lots.pause(self.plan.stream.rate)

    def notice_stall(self, now: float, patience: float) -> bool:
        """Report the stream as silent if its samples are overdue. Return whether a report was
        added.

        Samples are overdue after `patience` seconds, or after the sender's normal `pause` if that
        is longer.
        """
        if self.can_cut or self.is_ending:
            self._heard = now  # The sender may be waiting for ingest, so it is not overdue.
        if now < self._heard + max(patience, self.pause):
            return False
        for silence in (silences := self._cutter.liveness.stall()):
            self.backlog.add_silence(silence)
        return bool(silences)

    def end(self, length: int, *, complete: bool) -> None:
        self._check_order(length)
        self._ending = length, {"complete": complete, "abandoned": False}

    def abandon(self) -> None:
        """End the stream as incomplete, because its sender has disappeared."""
        if not self.is_ending:
            self._ending = self.expected, {"complete": False, "abandoned": True}

    def cut(self, seconds: float, shares: int) -> list[Item["Feed"]]:
        """Cut queued samples into windows, and return the batches (`Item`) that need solving.

        Cut about as many windows as one solver can fit in `seconds`. Cut fewer if that is needed to
        spread the work over `shares` solvers. If no samples are queued, finish the stream.
        """
        self._job_size = max(min(int(seconds / self.window_seconds), self._growing_job), 1)
        if not self._inbox:
            return self._close()
        windows = min(self._job_size, max(-(-self.uncut_windows // shares), 1))
        self.unacknowledged += self._inbox.cost
        chunks = self._inbox.take((windows + 1) * self.plan.hop - 1)
        self.unacknowledged -= self._inbox.cost
        self._uncut_since = time.monotonic()
        dtype = np.complex128 if self.plan.stream.is_complex else np.float64
        with np.errstate(invalid="ignore"):  # A signalling NaN is just a missing sample.
            samples = np.concatenate([chunk.samples for chunk in chunks], dtype=dtype)
        self.received = chunks[0].start + len(samples)
        start, fill = chunks[0].start, not chunks[0].follows_drop
        jobs = self._queue(lambda: self._cutter.push(samples, start, fill=fill), chunks)
        self._until_snapshot -= sum(wire.held_bytes(chunk.samples) for chunk in chunks)
        if self._until_snapshot <= 0:
            self._take_snapshot()
        return jobs

    def pace(self, seconds: float) -> None:
        """Record that one window took `seconds` to solve, which sets the size of later jobs.

        The time has to be measured, because a signal with many modes takes far longer. The job size
        at most doubles with each measurement.
        """
        self.window_seconds = max(seconds, 1e-6)
        self._growing_job = min(2 * self._job_size, self._largest_job)

    def _first_needed(self, done: int) -> int:
        """Return the sample index from which a restarted stream must be read again.

        `done` is the index up to which results are archived. The filters and the burst search need
        some samples before it.
        """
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
            raise wire.Refusal(
                "order",
                f"sample index {index} is behind the next, {self.expected}: send samples in order",
            )

    def _close(self) -> list[Item["Feed"]]:
        assert self._ending is not None
        length, fields = self._ending
        nothing = Chunk(length, np.empty(0), wall_time(), 0)
        self.received, self.is_closed = length, True
        jobs = self._queue(lambda: self._cutter.finish(length), [nothing])
        self.backlog.add_end(fields | {"length": length})
        return jobs

    def _queue(self, cut: Callable[[], Sequence[Piece]], chunks: list[Chunk]) -> list[Item["Feed"]]:
        """Call `cut`, which cuts the samples in `chunks` into windows, and queue what it returns.

        Return the queued items that hold windows for a solver. If `cut` raises an error, the
        samples are reported as an "unsolvable" gap.
        """
        try:
            pieces = cut()
        except Exception:  # A crash would repeat, since the sender would resend these samples.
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
