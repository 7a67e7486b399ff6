"""The solvers as ingest sees them: credits, leases and retries."""

import itertools
import logging
import os
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from poletrack.protocol import wire
from poletrack.stream import Solved
from poletrack_services.ingest.feed import Feed
from poletrack_services.ingest.item import Item
from poletrack_services.runtime import internal
from poletrack_services.runtime.listener import Delivery, Listener, Peer
from poletrack_services.runtime.watchdog import TICK

log = logging.getLogger(__name__)

CREDITS = 2
"""One job to solve and one at hand, so that a solver never waits for the network."""

MAX_TRIES = 4

_SUSPECT_AFTER = 2
_SILENCE = 3.0
_PLAIN_WINDOW = 2048
_PING = wire.encode("ping")


@dataclass(eq=False)
class _Worker:
    peer: Peer
    name: str
    heard: float = 0.0
    jobs: dict[str, Item] = field(default_factory=dict)
    """In the order in which it solves them."""
    started: float = 0.0
    """When it began its first job."""


class Pool:
    """Hands items to solvers, and takes them back from one that dies or outstays its lease.

    A batch that fails is split into single windows. A window that fails again is a suspect: it
    goes alone to a solver known to be alive, so that no innocent window shares its blame.
    """

    def __init__(self, listener: Listener, lease: float, settle: Callable[[Feed], None]) -> None:
        self.handlers = {
            "offer": self._on_offer,
            "solved": self._on_solved,
            "failed": self._on_failed,
            "resign": self._on_resign,
        }
        self.waiting: deque[Item] = deque()
        self.retries = 0
        self._listener = listener
        self._lease = lease
        self._settle = settle
        self._workers: dict[Peer, _Worker] = {}
        self._last_failure = 0.0
        # A solver may still answer a job of the previous ingest process.
        session = os.urandom(4).hex()
        self._job_names = (f"{session}-{count}" for count in itertools.count())

    def __len__(self) -> int:
        return len(self._workers)

    @property
    def idle_count(self) -> int:
        return sum(not worker.jobs for worker in self._workers.values())

    @property
    def unsolved_windows(self) -> int:
        jobs = (worker.jobs.values() for worker in self._workers.values())
        return sum(len(item.arrivals) for item in itertools.chain(self.waiting, *jobs))

    def dispatch(self) -> bool:
        """Send out the waiting items, and say whether there is room for more."""
        while self.waiting:
            if (worker := self._choose(is_suspect=_is_suspect(self.waiting[0]))) is None:
                return False
            self._assign(worker, self.waiting.popleft())
        return self._choose(is_suspect=False) is not None

    def check(self, now: float) -> None:
        """Dismiss the solvers that are dead, stuck or gone."""
        for worker in list(self._workers.values()):
            first = next(iter(worker.jobs.values()), None)
            if first is None:
                if now > worker.heard + _SILENCE:
                    self._dismiss(worker, "fell silent")
            elif now > worker.started + self._lease_of(first):
                self._dismiss(worker, "outstayed its lease", blame=True)
            elif now > worker.started + TICK and self._is_gone(worker):
                self._dismiss(worker, "died", blame=True)

    def _is_gone(self, worker: _Worker) -> bool:
        return self._listener.send(worker.peer, _PING) is Delivery.GONE

    def _choose(self, *, is_suspect: bool) -> _Worker | None:
        best = None
        for worker in self._workers.values():
            if not worker.jobs and (not is_suspect or worker.heard >= self._last_failure):
                return worker
            if 0 < len(worker.jobs) < CREDITS and not any(map(_is_suspect, worker.jobs.values())):
                # The one that began last is the least likely to be stuck.
                best = worker if best is None or worker.started > best.started else best
        return None if is_suspect else best

    def _assign(self, worker: _Worker, item: Item) -> None:
        job = next(self._job_names)
        frames = internal.encode_record("solve", item.batch, job=job, lease=self._lease_of(item))
        if self._listener.send(worker.peer, frames) is not Delivery.QUEUED:
            self.waiting.appendleft(item)
            self._dismiss(worker, "died", blame=True)
            return
        if not worker.jobs:
            worker.started = time.monotonic()
        worker.jobs[job] = item

    def _lease_of(self, item: Item) -> float:
        """Longer for a long window, which costs more, and for one that was late before."""
        size = max(item.feed.plan.length / _PLAIN_WINDOW, 1.0)
        return self._lease * size * 3.0 ** max(item.tries - 1, 0)

    def _on_offer(self, peer: Peer, message: wire.Message) -> None:
        if peer not in self._workers:
            internal.check_release(message)
            self._workers[peer] = _Worker(peer, message.text("name")[:100])
            self._listener.send(peer, wire.encode("hired"))
            log.info("solver %r joined", self._workers[peer].name)
        self._workers[peer].heard = time.monotonic()

    def _on_solved(self, peer: Peer, message: wire.Message) -> None:
        solved, seconds = internal.decode_record(Solved, message), message.number("seconds")
        if (item := self._take_back(peer, message)) is None:
            return
        assert item.batch is not None
        if (solved.first, solved.count) != (item.batch.first, len(item.batch)):
            self._retry(item, "its solver answered for other windows")
            return
        item.batch, item.solved, item.fields = None, solved, {"seconds": max(seconds, 0.0)}
        item.feed.pace(seconds / solved.count)
        self._settle(item.feed)

    def _on_failed(self, peer: Peer, message: wire.Message) -> None:
        error = message.text("error")
        if (item := self._take_back(peer, message)) is not None:
            self._retry(item, f"its solver raised {error!r:.500}")

    def _on_resign(self, peer: Peer, message: wire.Message) -> None:
        if peer in self._workers:
            self._dismiss(self._workers[peer], "left")

    def _take_back(self, peer: Peer, message: wire.Message) -> Item | None:
        """The item that `message` answers, unless it has since gone to another solver."""
        worker = self._workers.get(peer)
        if worker is None or (item := worker.jobs.pop(message.text("job"), None)) is None:
            return None
        worker.heard = worker.started = time.monotonic()
        return item

    def _dismiss(self, worker: _Worker, why: str, *, blame: bool = False) -> None:
        del self._workers[worker.peer]
        log.log(logging.WARNING if blame else logging.INFO, "solver %r %s", worker.name, why)
        items = list(worker.jobs.values())
        self.waiting.extendleft(reversed(items[1:] if blame else items))
        if blame and items:
            self._last_failure = time.monotonic()
            self._retry(items[0], f"its solver {why}")

    def _retry(self, item: Item, why: str) -> None:
        item.tries += 1
        if item.tries < MAX_TRIES:
            self.retries += 1
            self.waiting.extendleft(reversed(item.feed.backlog.split(item)))
        else:
            log.error("gave up a window of %r after %d tries: %s", item.feed.name, item.tries, why)
            item.feed.backlog.give_up(item)
            self._settle(item.feed)


def _is_suspect(item: Item) -> bool:
    return item.tries >= _SUSPECT_AFTER
