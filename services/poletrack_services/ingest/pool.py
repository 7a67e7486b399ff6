"""Ingest's pool of solvers: it assigns jobs, enforces their time limits and retries failures.

A job's lease is the time that a solver may take over the job.
"""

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
"""The maximum number of jobs that a solver holds. With one being solved and one queued, the solver
never waits for the network."""

MAX_TRIES = 4
"""The number of failed attempts after which a window becomes an "unsolvable" gap. This keeps a
window that kills every solver from blocking its stream."""

_SUSPECT_AFTER = 2
"""The number of failed attempts after which a window is given to a solver on its own."""
_STRIKES = 3
"""The number of items that a solver may fail, and other solvers then solve, before it is banned."""
_TRIAL = "trial"
_SILENCE = 3.0
"""The seconds without a message after which an idle solver is removed. An idle solver normally
sends an offer twice a second."""
_PLAIN_WINDOW = 2048
"""The window length in samples above which the lease grows in proportion to the length."""
_JOB_BYTES = 1 << 20
"""The maximum bytes of samples in a job of several items. A single item may be larger."""
_PING = wire.encode("ping")

Job = list[Item[Feed]]
"""The items that go to a solver in one message. They may belong to different streams."""


@dataclass(eq=False)
class _Worker:
    peer: Peer
    name: str
    heard: float = 0.0
    jobs: dict[str, Job] = field(default_factory=dict)
    """The solver's unfinished jobs by name, in the order in which it solves them."""
    started: float = 0.0
    """The monotonic time at which the solver began its current job."""
    has_solved: bool = False
    failed: list[tuple[Item[Feed], str]] = field(default_factory=list)
    """The items that the solver has failed, each with its error. While this list is not empty, the
    solver has a trial job to answer and gets no new work."""
    strikes: int = 0
    """The number of items that this solver failed and another solver then solved."""


class SolverPool:
    """Assigns jobs (batches of windows) to solvers, and reassigns them after a death or timeout.

    A job that fails is split into single windows, which are retried. A window that fails again goes
    alone to an idle solver that is known to be alive, so that a further failure is not counted
    against other windows.

    An error may be the fault of the solver and not of the window. So a solver that reports an error
    gets a trial job, which any working solver can solve. A solver that fails the trial is banned.
    Otherwise the failure counts against the window, which is retried on other solvers.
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
        """Group `items`, which are batches of windows, into jobs for the solvers, and queue them.

        A job takes about `seconds` to solve. A slow item starts a new job, so that the quick items
        before it do not have to wait for it.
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
        """Send the waiting jobs to solvers. Return whether a solver has room for another job."""
        while self.waiting:
            if (worker := self._choose(self.waiting[0])) is None:
                return False
            self._assign(worker, self.waiting.popleft())
        return self._choose(None) is not None

    def check(self, now: float) -> None:
        """Remove the solvers that have died, stopped answering or exceeded a job's time limit."""
        for worker in list(self._workers.values()):
            first = next(iter(worker.jobs.values()), None)
            if worker.failed and first is None:
                if now > worker.started + self._lease:
                    self._dismiss(worker, "did not answer its trial job")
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
        # For a retry, prefer a solver that has not failed this job and has solved another.
        if job and job[0].tries:
            others = [one for one in self._workers.values() if one.peer not in job[0].failed_at]
            others = [one for one in others if one.has_solved] or others
            workers = [worker for worker in workers if worker in others or not others]
        for worker in workers:
            if not worker.jobs and (not is_suspect or worker.heard >= self._last_failure):
                return worker
            if 0 < len(worker.jobs) < CREDITS and not any(map(_is_suspect, worker.jobs.values())):
                # The solver that began its current job last is the least likely to be stuck.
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
        """Return the time limit, in seconds, for a solver to finish `job`.

        The limit is higher for long windows, which take longer to solve. It also triples with each
        failed attempt after the first, in case the window is merely slow.
        """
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
        """Handle a solver's answer to a job. Ignore it if the job has since been reassigned."""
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
            self._ban(worker, f"fails even a simple test window ({fault})")
            return
        failed, worker.failed = worker.failed, []
        for item, why in reversed(failed):
            item.failed_at |= {worker.peer}
            self._retry([item], why)

    def _ban(self, worker: _Worker, why: str) -> None:
        log.error(
            "solver %r %s, so it will get no more jobs: fix the cause and restart that solver",
            worker.name,
            why,
        )
        self._unfit[worker.peer] = why
        self._dismiss(worker, "was removed from the pool")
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
    return wire.Refusal(
        "version",
        f"this solver {why}: reinstall poletrack here, in the same version as the service",
    )


@cache
def _trial_batch() -> Batch:
    """Return one window of a pure tone, to test a solver that has reported an error.

    Any working solver can solve it.
    """
    plan = Plan(Stream(_TRIAL, 1.0), Analysis(window=64))
    (batch,) = Cutter(plan).push(np.cos(np.arange(plan.window)))
    assert isinstance(batch, Batch)
    return batch


def _fault_of(answer: Any, batch: Batch | None) -> str:
    """Return what is wrong with a solver's `answer` for `batch`, or "" if the answer is valid."""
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
