"""Cut here, solve on a pool, link here in order. The rows do not depend on the pool."""

import heapq
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from poletrack.bursts import Portrait, Trigger
from poletrack.events import EVENT, EventDetector
from poletrack.files import Recording
from poletrack.offline._pools import Pool
from poletrack.stream import (
    Batch,
    Cutter,
    Gap,
    Holes,
    Linker,
    Piece,
    Plan,
    Silence,
    Solved,
    solve,
)

# A window of n samples costs about n + 1000. This is some tens of milliseconds of work, which
# hides the cost of sending it and keeps little in flight.
_TASK_COST = 2**18
_TASK_ITEMS = 1024
_BLOCK_SAMPLES = 2**20


@dataclass(frozen=True)
class Found:
    """Some consecutive windows, their rows, and if joint the rows' shapes."""

    batch: Batch
    rows: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True)
class End:
    """The end of a stream, after this many samples."""

    length: int


@dataclass(frozen=True)
class Events:
    """The events that a stream's last step completed. A coincidence involves other streams too."""

    table: np.ndarray
    portraits: Sequence[tuple[np.void, Portrait]] = ()
    warning: str = ""


Step = tuple[Plan, Found | Gap | Holes | Trigger | Silence | End | Events]
Plans = Mapping[Recording, Sequence[Plan]]
_Work = tuple[Plan, Piece | Silence | End]


def steps(plans: Plans, pool: Pool, *, together: bool = False) -> Generator[Step, None, None]:
    """Analyse each recording by the plans of its channels, and yield each stream's steps in order.

    The recordings are taken one after another, or with `together` side by side in time.
    """
    cuts = [_cut(*pair) for pair in plans.items()]
    work = heapq.merge(*cuts, key=_time) if together else (item for cut in cuts for item in cut)
    linkers: dict[Plan, Linker] = {}
    for task, future in _submitted(_tasks(work), pool):
        solved = iter(future.result())
        for plan, item in task:
            if isinstance(item, Batch):
                if plan not in linkers:
                    linkers[plan] = Linker(plan)
                yield plan, Found(item, *linkers[plan].push(next(solved)))
            else:
                if isinstance(item, End):
                    linkers.pop(plan, None)
                yield plan, item


def with_events(plain: Iterable[Step], plans: Sequence[Plan]) -> Iterator[Step]:
    """Pass the steps on, each followed by its events, from one detector for all the streams."""
    detector = EventDetector(plans[0].analysis)
    for plan in plans:
        detector.open(plan)
    for plan, item in plain:
        yield plan, item
        name = plan.stream.name
        if isinstance(item, Holes):
            continue
        if isinstance(item, End) and (warning := detector.streams[name].warning):
            yield plan, Events(np.empty(0, EVENT), warning=warning)
        if isinstance(item, Found):
            table = detector.push(
                name, item.rows, plan.time(item.batch.first + len(item.batch) - 1)
            )
        elif isinstance(item, Silence):
            table = detector.silence(name, item)
        elif isinstance(item, Trigger):
            table = detector.trigger(name, item)
        else:
            table = detector.gap(name, item) if isinstance(item, Gap) else detector.close(name)
        if len(table):
            pairs = detector.portraits
            yield plan, Events(table, [(np.array([event], EVENT)[0], one) for event, one in pairs])


def solve_all(batches: list[Batch]) -> list[Solved]:
    """What a worker runs."""
    return [solve(batch) for batch in batches]


def _cut(recording: Recording, plans: Sequence[Plan]) -> Iterator[_Work]:
    cutters = [Cutter(plan) for plan in plans]
    # With a short hop, a whole block would be cut into many times its own size.
    width, plan = len(recording.channels), min(plans, key=lambda plan: plan.hop)
    step = plan.hop * max(min(1024, 16 * _BLOCK_SAMPLES // plan.window) // width, 1)
    for block in recording.blocks(min(step, _BLOCK_SAMPLES // width + 1)):
        block = [np.column_stack(block)] if plan.analysis.joint else block
        for cutter, samples in zip(cutters, block, strict=True):
            yield from _pieces(cutter.plan, cutter.push(samples))
    for cutter in cutters:
        yield from _pieces(cutter.plan, cutter.finish())
        yield cutter.plan, End(cutter.position)


def _pieces(plan: Plan, items: Iterable[Piece | Silence]) -> Iterator[_Work]:
    """Split batches so that none is more than a task."""
    most = max(_TASK_COST // _cost(plan), 1)
    for item in items:
        if isinstance(item, Batch) and len(item) > most:
            yield from ((plan, item[first : first + most]) for first in range(0, len(item), most))
        else:
            yield plan, item


def _cost(plan: Plan) -> int:
    return (plan.length + 1000) * plan.stream.width


def _time(work: _Work) -> float:
    plan, item = work
    if isinstance(item, Batch):
        return plan.time(item.first)
    if isinstance(item, Trigger):
        return item.time
    if isinstance(item, Silence):
        return -math.inf
    return plan.seconds(item.length if isinstance(item, End) else item.start)


def _tasks(work: Iterable[_Work]) -> Iterator[list[_Work]]:
    task: list[_Work] = []
    cost = 0
    for plan, item in work:
        task.append((plan, item))
        cost += len(item) * _cost(plan) if isinstance(item, Batch) else 0
        if cost >= _TASK_COST or len(task) >= _TASK_ITEMS:
            yield task
            task, cost = [], 0
    if task:
        yield task


def _submitted(
    tasks: Iterable[list[_Work]], pool: Pool
) -> Iterator[tuple[list[_Work], Future[list[Solved]]]]:
    """Yield the tasks in order, with as many submitted ahead as the pool asks for."""
    flying: deque[tuple[list[_Work], Future[list[Solved]]]] = deque()
    try:
        for task in tasks:
            batches = [item for _, item in task if isinstance(item, Batch)]
            flying.append((task, pool.executor.submit(solve_all, batches)))
            depth = pool.depth()
            while len(flying) >= depth:
                yield flying.popleft()
        while flying:
            yield flying.popleft()
    finally:
        for _, future in flying:
            future.cancel()
