"""One stream inside ingest, from its samples to the items that publish archives."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from poletrack.client import _wire
from poletrack.stream import Batch, Cutter, Gap, Holes, Piece, Plan, Solved
from poletrack_services.listener import Peer

log = logging.getLogger(__name__)

_JOB_SECONDS = 0.04
"""Enough that a message costs little beside its solving, and little enough to take turns often."""
_JOB_SAMPLES = 1 << 14
_FIRST_JOB = 4

_LEAST_CREDIT = 1 << 11
_MOST_CREDIT = 1 << 20
_SHARED_CREDIT = 1 << 23


class _Chunk(NamedTuple):
    start: int
    samples: np.ndarray
    arrival: float
    cost: int
    follows_drop: bool = False


@dataclass(eq=False)
class Item:
    """One thing to tell publish: windows, a gap, or the opening or the end of a stream.

    Once it is archived, every window that starts before the sample `done` is accounted for. That
    one number lets publish drop repeats, ingest resume, and the sender forget.
    """

    feed: "Feed"
    kind: str
    done: int = 0
    fields: dict[str, Any] = field(default_factory=dict)
    batch: Batch | None = None
    """The windows, for as long as they are unsolved."""
    solved: Solved | None = None
    arrivals: list[float] = field(default_factory=list)
    """When each window's last sample arrived."""
    holes: list[Holes] = field(default_factory=list)
    """Filled holes to report first. They have no `done` of their own, so they ride on an item."""
    tries: int = 0


class Feed:
    """Samples wait here uncut until a solver is free, so a queue makes for large batches."""

    def __init__(self, plan: Plan, token: str, peer: Peer, stream_count: int) -> None:
        self.plan = plan
        self.name = plan.stream.name
        self.token = token
        self.peer: Peer | None = peer
        """The sender's connection, or None while it is lost."""
        self.last_contact = time.monotonic()
        self.successor: tuple[Peer, _wire.Message] | None = None
        """Another sender's request for this name, to be heard when this stream is over."""
        self.items: deque[Item] = deque()
        """What is cut but not yet passed on, in stream order."""
        self.unarchived = 0
        self.is_open = self.is_closed = False
        self._largest_job = max(_JOB_SAMPLES // plan.length, 1)
        self._job_size = min(_FIRST_JOB, self._largest_job)
        share = min(8 * self._largest_job * plan.hop, _SHARED_CREDIT // stream_count, _MOST_CREDIT)
        self.credit = max(share, _LEAST_CREDIT)
        self.received = self.archived = 0
        self.expected = 0
        """The index that follows the last sample accepted."""
        self._inbox: deque[_Chunk] = deque()
        self._inbox_cost = self._next_window = 0
        self._ending: tuple[int, dict[str, Any]] | None = None
        self._is_resuming = False
        self._holes: list[Holes] = []

    def open(self, done: int) -> None:
        """Begin, or resume a stream whose windows before the sample `done` are archived."""
        self.is_open, self._is_resuming = True, done > 0
        self.archived = done
        self._next_window = -(-done // self.plan.hop)
        self.received = self.expected = self.keep
        self._cutter = Cutter(self.plan, self.received)

    def reconnect(self, peer: Peer) -> None:
        """Forget what is not cut yet: the sender sends it again."""
        self.peer = peer
        self._inbox.clear()
        self._inbox_cost, self.expected, self._ending = 0, self.received, None

    @property
    def keep(self) -> int:
        """The first sample that a new ingest process would ask for."""
        return max(self.archived - self.plan.lead, 0)

    @property
    def can_cut(self) -> bool:
        return bool(self._inbox or self._ending) and not self.is_closed

    @property
    def is_ending(self) -> bool:
        return self._ending is not None or self.is_closed

    @property
    def uncut_windows(self) -> int:
        return self._inbox_cost // self.plan.hop

    def accept(self, start: int, samples: np.ndarray, *, dropped: bool) -> None:
        """Queue `samples`, or raise a `Refusal` and change nothing."""
        cost = _wire.cost(len(samples))
        self._check_order(start)
        if start + len(samples) > _wire.MAX_INDEX:
            raise _wire.Refusal("malformed", "sample indices end at 2**62")
        if samples.dtype.kind == "c" and not self.plan.stream.is_complex:
            raise _wire.Refusal("malformed", "the stream was opened as real: send real samples")
        if self._inbox_cost + cost > self.credit:
            raise _wire.Refusal(
                "too_large", f"at most {self.credit} samples may be unacknowledged: wait for 'ack'"
            )
        if len(samples):
            self._inbox.append(_Chunk(start, samples, time.time(), cost, dropped))
            self._inbox_cost += cost
            self.expected = start + len(samples)

    def end(self, length: int, *, complete: bool) -> None:
        self._check_order(length)
        self._ending = length, {"complete": complete, "abandoned": False}

    def abandon(self) -> None:
        """End the stream for a sender that has vanished."""
        if not self.is_ending:
            self._ending = self.expected, {"complete": False, "abandoned": True}

    def cut(self, shares: int) -> list[Item]:
        """Cut about one job's worth, or less so that `shares` free solvers all get some."""
        if not self._inbox:
            return self._close()
        windows = min(self._job_size, max(-(-self.uncut_windows // shares), 1))
        chunks = self._take((windows + 1) * self.plan.hop - 1)
        dtype = np.complex128 if self.plan.stream.is_complex else np.float64
        with np.errstate(invalid="ignore"):  # A signalling NaN is a gap like any other.
            samples = np.concatenate([chunk.samples for chunk in chunks], dtype=dtype)
        self.received = chunks[0].start + len(samples)
        start, fill = chunks[0].start, not chunks[0].follows_drop
        return self._queue(lambda: self._cutter.push(samples, start, fill=fill), chunks)

    def pace(self, seconds: float) -> None:
        """Size the next jobs for windows that take so long. Dense signals take far longer."""
        fitting = int(_JOB_SECONDS / max(seconds, 1e-6))
        self._job_size = max(min(fitting, 2 * self._job_size, self._largest_job), 1)

    def split(self, item: Item) -> list[Item]:
        """Replace `item` by one item for each of its windows."""
        assert item.batch is not None
        parts = [self._windows(item.batch[k : k + 1], [t]) for k, t in enumerate(item.arrivals)]
        parts[0].holes = item.holes
        place = self.items.index(item)
        del self.items[place]
        for part in reversed(parts):
            part.tries = item.tries
            self.items.insert(place, part)
        self.unarchived += len(parts) - 1
        return parts

    def give_up(self, item: Item) -> None:
        """Turn windows that no solver could solve into a gap."""
        assert item.batch is not None
        lost = self._lost(item.batch.first, item.batch.first + len(item.batch), "unsolvable")
        item.kind, item.fields, item.batch = lost.kind, lost.fields, None

    def _check_order(self, index: int) -> None:
        if self.is_ending:
            raise _wire.Refusal("order", "the stream has ended")
        if index < self.expected:
            raise _wire.Refusal("order", f"index {index} is behind the next, {self.expected}")

    def _take(self, count: int) -> list[_Chunk]:
        """Up to `count` consecutive samples from the inbox."""
        chunks: list[_Chunk] = []
        start = self._inbox[0].start
        while count and self._inbox and self._inbox[0].start == start:
            chunk = self._inbox.popleft()
            self._inbox_cost -= chunk.cost
            if len(chunk.samples) > count:
                rest = chunk.samples[count:]
                self._inbox.appendleft(_Chunk(start + count, rest, chunk.arrival, len(rest)))
                self._inbox_cost += len(rest)
                chunk = chunk._replace(samples=chunk.samples[:count])
            chunks.append(chunk)
            start, count = start + len(chunk.samples), count - len(chunk.samples)
        return chunks

    def _close(self) -> list[Item]:
        assert self._ending is not None
        length, fields = self._ending
        nothing = _Chunk(length, np.empty(0), time.time(), 0)
        self.received, self.is_closed = length, True
        cutter = self._cutter
        jobs = self._queue(
            lambda: cutter.push(nothing.samples, length) + cutter.finish(), [nothing]
        )
        self._append(Item(self, "end", fields=fields))
        return jobs

    def _queue(self, cut: Callable[[], list[Piece]], chunks: list[_Chunk]) -> list[Item]:
        """Add items for what `cut` makes of `chunks`, and return those to solve."""
        try:
            pieces = cut()
        except Exception:  # Were ingest to die of these samples, it would be sent them again.
            log.exception("cannot cut the samples of %r", self.name)
            start = min(self._next_window * self.plan.hop, chunks[0].start)
            self._queue_gap(Gap(start, self.received, ""), "unsolvable")
            self._cutter = Cutter(self.plan, self.received)
            return []
        jobs = []
        for piece in pieces:
            if isinstance(piece, Holes):
                self._holes += [piece] * (piece.stop > self.archived)
                continue
            if isinstance(piece, Gap):
                is_drop = chunks[0].follows_drop and piece.start < chunks[0].start
                self._queue_gap(piece, "overload" if is_drop else "missing")
                continue
            batch = piece[max(self._next_window - piece.first, 0) :]
            if not len(batch):
                continue
            self._cover_restart(batch.first)
            arrivals = self._arrivals(batch, chunks)
            for k in range(0, len(batch), self._job_size + 1):
                part = slice(k, k + self._job_size + 1)
                jobs.append(self._windows(batch[part], arrivals[part]))
                self._append(jobs[-1])
            self._next_window = batch.first + len(batch)
        return jobs

    def _queue_gap(self, gap: Gap, reason: str) -> None:
        if gap.stop <= self.archived:
            return
        plan = self.plan
        first_spoilt = (gap.start - plan.window) // plan.hop + 1
        self._cover_restart(first_spoilt)
        after = max(-(-gap.stop // plan.hop), self._next_window)
        fields = {"start": gap.start, "stop": gap.stop, "reason": reason}
        self._append(Item(self, "gap", gap.stop, fields | {"windows": after - self._next_window}))
        self._next_window = after

    def _cover_restart(self, first: int) -> None:
        """Report the windows before `first` that a filter's new warm-up has cost."""
        if self._is_resuming and first > self._next_window:
            self._append(self._lost(self._next_window, first, "restart"))
            self._next_window = first
        self._is_resuming = False

    def _arrivals(self, batch: Batch, chunks: list[_Chunk]) -> list[float]:
        plan, arrivals, k = self.plan, [], 0
        for window in range(batch.first, batch.first + len(batch)):
            needed = window * plan.hop + plan.window + plan.lead
            while k + 1 < len(chunks) and chunks[k + 1].start < needed:
                k += 1
            arrivals.append(chunks[k].arrival)
        return arrivals

    def _windows(self, batch: Batch, arrivals: list[float]) -> Item:
        done = (batch.first + len(batch) - 1) * self.plan.hop + 1
        return Item(self, "windows", done, batch=batch, arrivals=arrivals)

    def _lost(self, first: int, stop: int, reason: str) -> Item:
        last_start = (stop - 1) * self.plan.hop
        span = {"start": first * self.plan.hop, "stop": last_start + self.plan.window}
        return Item(self, "gap", last_start + 1, span | {"reason": reason, "windows": stop - first})

    def _append(self, item: Item) -> None:
        item.holes, self._holes = self._holes, []
        self.items.append(item)
        self.unarchived += 1
