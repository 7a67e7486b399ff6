"""The steps of recordings: cut here, solve on a pool, and link here in order."""

import heapq
import math
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import EVENT, Event
from poletrack.estimate import Batch, Solved, solve
from poletrack.estimate.bursts import Trigger
from poletrack.events import Coincidence, EventDetector, PipeEvidence
from poletrack.files import Recording
from poletrack.offline._pools import Pool
from poletrack.report import Spectrogram
from poletrack.stream import Cutter, End, Found, Gap, Holes, Piece, Step, linked
from poletrack.stream.linking import Linker

# A window of n samples costs about n + 1000. This is some tens of milliseconds of work, which
# hides the cost of sending it and keeps little in flight.
_TASK_COST = 2**18
_TASK_ITEMS = 1024
_TASKS_A_WORKER = 4  # Enough that a worker has more to do while its results are linked.
_BLOCK_SAMPLES = 2**20


@dataclass(frozen=True)
class Detected:
    """The events that a stream's last step completed. A coincidence involves other streams too."""

    table: np.ndarray
    coincidences: Sequence[Coincidence] = ()
    warning: str = ""
    leaks: Sequence[tuple[Event, PipeEvidence]] = ()


class NextBlock:
    """Every channel has been given a block of the recording. It marks a place among the steps."""


PlannedStep = tuple[Plan, Step | Detected | Spectrogram | NextBlock]
Plans = Mapping[Recording, Sequence[Plan]]
_Work = tuple[Plan, Piece | End | NextBlock]
_Timed = TypeVar("_Timed", _Work, PlannedStep)


def steps(
    cuts: Iterable[_Work], pool: Pool, sketched: Collection[Plan] = ()
) -> Generator[PlannedStep, None, None]:
    """Solve and link what has been `cut`. A stream that is `sketched` ends with its spectrogram."""
    linkers: dict[Plan, Linker] = {}
    spectrograms = {plan: Spectrogram(plan) for plan in sketched}
    jobs = ((task, [item for _, item in task if isinstance(item, Batch)]) for task in _tasks(cuts))
    with closing(pool.in_order(solve_all, jobs, _TASKS_A_WORKER)) as answers:
        for task, answer in answers:
            solved = iter(answer)
            for plan, item in task:
                if isinstance(item, NextBlock):
                    yield plan, item
                    continue
                if plan not in linkers:
                    linkers[plan] = Linker(plan)
                if isinstance(item, Batch) and plan in spectrograms:
                    spectrograms[plan].add(item)
                piece = next(solved) if isinstance(item, Batch) else item
                yield from ((plan, step) for step in linked(piece, linkers[plan]))
                if isinstance(item, End):
                    del linkers[plan]
                    if plan in spectrograms:
                        yield plan, spectrograms.pop(plan)


def arranged(recordings: Iterable[Iterable[_Timed]], *, together: bool) -> Iterator[_Timed]:
    """Take the recordings one after another, or `together`, side by side in time."""
    return heapq.merge(*recordings, key=_time) if together else chain.from_iterable(recordings)


def with_events(plain: Iterable[PlannedStep], plans: Sequence[Plan]) -> Iterator[PlannedStep]:
    """Pass the steps on, each followed by its events, from one detector for all the streams."""
    detector = EventDetector(plans[0].analysis)
    for plan in plans:
        detector.open(plan)
    for plan, item in plain:
        yield plan, item
        if isinstance(item, Detected | Spectrogram | NextBlock):
            continue
        name = plan.stream.name
        if isinstance(item, End) and (warning := detector.streams[name].warning):
            yield plan, Detected(np.empty(0, EVENT), warning=warning)
        if len(table := detector.take(name, item)):
            yield plan, Detected(table, detector.coincidences, leaks=detector.leaks)


def solve_all(batches: list[Batch]) -> list[Solved]:
    """What a worker runs."""
    return [solve(batch) for batch in batches]


def cut(recording: Recording, plans: Sequence[Plan], part: slice = slice(None)) -> Iterator[_Work]:
    """Cut a recording by the plans of its streams, or only a `part` of those streams."""
    cutters = [Cutter(plan) for plan in plans[part]]
    # With a short hop, a whole block would be cut into many times its own size.
    width, plan = len(recording.channels), min(plans, key=lambda plan: plan.hop)
    step = plan.hop * max(min(1024, 16 * _BLOCK_SAMPLES // plan.window) // width, 1)
    for block in recording.blocks(min(step, _BLOCK_SAMPLES // width + 1)):
        block = [np.column_stack(block)] if plan.analysis.joint else block
        for cutter, samples in zip(cutters, block[part], strict=True):
            yield from _pieces(cutter.plan, cutter.push(samples))
        yield cutters[0].plan, NextBlock()
    for cutter in cutters:
        yield from _pieces(cutter.plan, cutter.finish())
        yield cutter.plan, End(cutter.position)


def _pieces(plan: Plan, items: Iterable[Piece]) -> Iterator[_Work]:
    """Split batches so that none is more than a task."""
    most = max(_TASK_COST // _cost(plan), 1)
    for item in items:
        if isinstance(item, Batch):
            yield from ((plan, item[first : first + most]) for first in range(0, len(item), most))
        else:
            yield plan, item


def _cost(plan: Plan) -> int:
    return (plan.length + 1000) * plan.stream.width


def _time(step: _Work | PlannedStep) -> float:
    """What has no time of its own comes as soon as it can."""
    match step:
        case plan, Batch(first=first):
            return plan.time(first)
        case plan, Found(windows):
            return plan.time(windows.start)
        case _, Trigger(time=time):
            return time
        case plan, Gap(start=index) | Holes(start=index) | End(length=index):
            return plan.seconds(index)
    return -math.inf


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
