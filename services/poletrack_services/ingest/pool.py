"""The solvers as ingest sees them: credits, leases and retries."""

import itertools
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from poletrack.client.protocol import wire
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.estimate import Batch, Solved
from poletrack.stream import Cutter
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
_STRIKES = 3
_TRIAL = "trial"
_SILENCE = 3.0
_PLAIN_WINDOW = 2048
_JOB_BYTES = 1 << 20
"""Items share a job up to this size. One item alone may be larger."""
_PING = wire.encode("ping")

Job = list[Item[Feed]]
"""The items, of any streams, that go to a solver in one message."""


@dataclass(eq=False)
class _Worker:
    peer: Peer
    name: str
    heard: float = 0.0
    jobs: dict[str, Job] = field(default_factory=dict)
    """In the order in which it solves them."""
    started: float = 0.0
    """When it began its first job."""
    has_solved: bool = False
    failed: list[tuple[Item[Feed], str]] = field(default_factory=list)
    """What it has failed, and why. While there is any, it has been sent the trial job."""
    strikes: int = 0
    """The windows that it failed and another solver solved."""


class SolverPool:
    """Hands jobs to solvers, and takes them back from one that dies or outstays its lease.

    A job that fails is split into single windows. A window that fails again is a suspect: it
    goes alone to a solver known to be alive, so that no innocent window shares its blame.

    The fault may be the solver's. One that fails is given a trial job, which any sound solver
    solves, and the window is blamed only if it passes. The window is then tried on other solvers.
    """

    def __init__(self, listener: Listener, lease: float, settle: Callable[[Feed], None]) -> None:
        self.handlers = {
            "offer": self._on_offer,
            "solved": self._on_solved,
            "resign": self._on_resign,
        }
        self.waiting: deque[Job] = deque()
        self.retries = 0
        self._listener = listener
        self._lease = lease
        self._settle = settle
        self._workers: dict[Peer, _Worker] = {}
        self._unfit: dict[Peer, str] = {}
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
        return sum(
            len(item.arrivals) for job in itertools.chain(self.waiting, *jobs) for item in job
        )

    def add(self, items: list[Item[Feed]], seconds: float) -> None:
        """Queue the items as jobs, each of which is full once it takes so many `seconds`.

        A large item begins a job, so that the small ones before it do not wait for it.
        """
        cost, size = seconds, 0
        for item in items:
            assert item.batch is not None
            size += item.batch.samples.nbytes
            own = len(item.arrivals) * item.feed.window_seconds
            if cost >= seconds or 2 * own > seconds or size > _JOB_BYTES:
                self.waiting.append([])
                cost, size = 0.0, item.batch.samples.nbytes
            self.waiting[-1].append(item)
            cost += own

    def dispatch(self) -> bool:
        """Send out the waiting jobs, and say whether there is room for more."""
        while self.waiting:
            if (worker := self._choose(self.waiting[0])) is None:
                return False
            self._assign(worker, self.waiting.popleft())
        return self._choose(None) is not None

    def check(self, now: float) -> None:
        """Dismiss the solvers that are dead, stuck or gone."""
        for worker in list(self._workers.values()):
            first = next(iter(worker.jobs.values()), None)
            if worker.failed and first is None:
                if now > worker.started + self._lease:
                    self._dismiss(worker, "did not answer its trial")
            elif first is None:
                if now > worker.heard + _SILENCE:
                    self._dismiss(worker, "fell silent")
            elif now > worker.started + self._lease_of(first):
                self._dismiss(worker, "outstayed its lease", blame=True)
            elif now > worker.started + TICK and self._is_gone(worker):
                self._dismiss(worker, "died", blame=True)

    def _is_gone(self, worker: _Worker) -> bool:
        return self._listener.send(worker.peer, _PING) is Delivery.GONE

    def _choose(self, job: Job | None) -> _Worker | None:
        best, is_suspect = None, bool(job and _is_suspect(job))
        workers = [worker for worker in self._workers.values() if not worker.failed]
        if job and job[0].tries:  # A second try is for another solver, and best for a proven one.
            others = [one for one in self._workers.values() if one.peer not in job[0].failed_at]
            others = [one for one in others if one.has_solved] or others
            workers = [worker for worker in workers if worker in others or not others]
        for worker in workers:
            if not worker.jobs and (not is_suspect or worker.heard >= self._last_failure):
                return worker
            if 0 < len(worker.jobs) < CREDITS and not any(map(_is_suspect, worker.jobs.values())):
                # The one that began last is the least likely to be stuck.
                best = worker if best is None or worker.started > best.started else best
        return None if is_suspect else best

    def _assign(self, worker: _Worker, job: Job) -> None:
        name = next(self._job_names)
        batches = [internal.packed(item.batch) for item in job if item.batch is not None]
        frames = internal.encode_list("solve", batches, job=name, lease=self._lease_of(job))
        if self._listener.send(worker.peer, frames) is not Delivery.QUEUED:
            self.waiting.appendleft(job)
            self._dismiss(worker, "died", blame=True)
            return
        if not worker.jobs:
            worker.started = time.monotonic()
        worker.jobs[name] = job

    def _lease_of(self, job: Job) -> float:
        """Longer for a long window, which costs more, and for one that was late before."""
        size = max(max(item.feed.plan.length for item in job) / _PLAIN_WINDOW, 1.0)
        return self._lease * size * 3.0 ** max(job[0].tries - 1, 0)

    def _on_offer(self, peer: Peer, message: wire.Message) -> None:
        if peer in self._unfit:
            raise _unfit(self._unfit[peer])
        if peer not in self._workers:
            internal.check_release(message)
            self._workers[peer] = _Worker(peer, message.text("name")[:100])
            self._listener.send(peer, wire.encode("hired"))
            log.info("solver %r joined", self._workers[peer].name)
        self._workers[peer].heard = time.monotonic()

    def _on_solved(self, peer: Peer, message: wire.Message) -> None:
        """Take a job back, unless it has since gone to another solver."""
        answers, worker = internal.entries_of(message), self._workers.get(peer)
        if worker and worker.failed and message.text("job") == _TRIAL:
            self._conclude_trial(worker, _fault_of(next(iter(answers), None), _trial_batch()))
        if worker is None or (job := worker.jobs.pop(message.text("job"), None)) is None:
            return
        worker.heard = worker.started = time.monotonic()
        for item, answer in itertools.zip_longest(job, answers[: len(job)]):
            if fault := _fault_of(answer, item.batch):
                if not worker.failed:
                    trial = [internal.packed(_trial_batch())]
                    frames = internal.encode_list("solve", trial, job=_TRIAL, lease=self._lease)
                    self._listener.send(peer, frames)
                worker.failed.append((item, fault))
                continue
            worker.has_solved = True
            item.batch, item.fields = None, {"solved": answer[0], "seconds": answer[1]}
            item.feed.pace(answer[1] / len(item.arrivals))
            self._settle(item.feed)
            for other in filter(None, map(self._workers.get, item.failed_at - {peer})):
                other.strikes += 1
                if other.strikes >= _STRIKES:
                    self._ban(other, "fails windows that other solvers solve")

    def _conclude_trial(self, worker: _Worker, fault: str) -> None:
        worker.heard = worker.started = time.monotonic()
        if fault:
            self._ban(worker, f"fails even a plain window ({fault})")
            return
        failed, worker.failed = worker.failed, []
        for item, why in reversed(failed):
            item.failed_at |= {worker.peer}
            self._retry([item], why)

    def _ban(self, worker: _Worker, why: str) -> None:
        log.error("solver %r %s: it is sent away", worker.name, why)
        self._unfit[worker.peer] = why
        self._dismiss(worker, "was sent away")
        self._listener.refuse(worker.peer, _unfit(why), None)

    def _on_resign(self, peer: Peer, message: wire.Message) -> None:
        if peer in self._workers:
            self._dismiss(self._workers[peer], "left")

    def _dismiss(self, worker: _Worker, why: str, *, blame: bool = False) -> None:
        del self._workers[worker.peer]
        log.log(logging.WARNING if blame else logging.INFO, "solver %r %s", worker.name, why)
        jobs = list(worker.jobs.values())
        self.waiting.extendleft([item] for item, _ in reversed(worker.failed))
        self.waiting.extendleft(reversed(jobs[1:] if blame else jobs))
        if blame and jobs:
            self._last_failure = time.monotonic()
            self._retry(jobs[0], f"its solver {why}")

    def _retry(self, job: Job, why: str) -> None:
        self.retries += job[0].tries + 1 < MAX_TRIES
        for item in reversed(job):
            feed, item.tries = item.feed, item.tries + 1
            if item.tries < MAX_TRIES:
                self.waiting.extendleft([part] for part in reversed(feed.backlog.split(item)))
            else:
                log.error("gave up a window of %r after %d tries: %s", feed.name, item.tries, why)
                feed.backlog.give_up(item)
                self._settle(feed)


def _is_suspect(job: Job) -> bool:
    return job[0].tries >= _SUSPECT_AFTER


def _unfit(why: str) -> wire.Refusal:
    return wire.Refusal("version", f"this solver {why}: install the service's release afresh here")


@cache
def _trial_batch() -> Batch:
    """Return one window of a plain tone."""
    plan = Plan(Stream(_TRIAL, 1.0), Analysis(window=64))
    (batch,) = Cutter(plan).push(np.cos(np.arange(plan.window)))
    assert isinstance(batch, Batch)
    return batch


def _fault_of(answer: Any, batch: Batch | None) -> str:
    """Say what is wrong with a solver's answer for a batch, if anything."""
    assert batch is not None
    match answer:
        case str(error):
            return f"its solver raised {error!r:.500}"
        case [fields, float(seconds)] if 0 <= seconds < math.inf:
            with suppress(wire.Refusal):
                solved = internal.unpacked(Solved, fields)
                if (solved.first, solved.count) == (batch.first, len(batch)):
                    return ""
    return "its solver's answer was not for these windows"
