"""The offline pipeline: cut recordings into windows, fit them on a pool, and link the results.

Cutting and linking run in the calling process, in order. The output is a sequence of *steps*, each
of which pairs a stream's plan with an item such as some rows, a gap or the stream's end.
"""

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

# The target cost of one task, where a window of n samples costs about n + 1000. It is some tens of
# milliseconds of work: enough to outweigh the cost of sending the task, while using little memory.
_TASK_COST = 2**18
_TASK_ITEMS = 1024
_TASKS_A_WORKER = 4  # Enough that a worker has more to do while its results are linked.
_BLOCK_SAMPLES = 2**20


@dataclass(frozen=True)
class Detected:
    """The events that were detected in a stream's latest output, with their supporting data.

    A coincidence or a rupture among them may involve other streams too.
    """

    table: np.ndarray
    coincidences: Sequence[Coincidence] = ()
    warning: str = ""
    leaks: Sequence[tuple[Event, PipeEvidence]] = ()


class NextBlock:
    """A marker in the pipeline's output: every channel has finished one block of samples."""


PlannedStep = tuple[Plan, Step | Detected | Spectrogram | NextBlock]
Plans = Mapping[Recording, Sequence[Plan]]
_Work = tuple[Plan, Piece | End | NextBlock]
_Timed = TypeVar("_Timed", _Work, PlannedStep)


def steps(
    cuts: Iterable[_Work], pool: Pool, sketched: Collection[Plan] = ()
) -> Generator[PlannedStep, None, None]:
    """Fit the windows in `cuts`, link their modes into tracks, and yield the results in order.

    Each result pairs a stream's plan with an item such as some rows or a gap. The last item of each
    stream in `sketched` is its spectrogram.
    """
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
    """Yield the recordings' items one recording after another, or with `together` by time."""
    return heapq.merge(*recordings, key=_time) if together else chain.from_iterable(recordings)


def with_events(plain: Iterable[PlannedStep], plans: Sequence[Plan]) -> Iterator[PlannedStep]:
    """Yield each item of `plain`, such as some rows or a gap, followed by any events it causes.

    All streams share one event detector.
    """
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
    """Fit every batch of windows in a task. This function runs on a worker."""
    return [solve(batch) for batch in batches]


def cut(recording: Recording, plans: Sequence[Plan], part: slice = slice(None)) -> Iterator[_Work]:
    """Read a recording in blocks, and yield the batches of windows and the gaps of its streams.

    `part` selects which of the `plans` to process.
    """
    cutters = [Cutter(plan) for plan in plans[part]]
    # With a short hop, a block's windows take many times its memory, so limit the block's size.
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
    """Pair each item with `plan`, splitting any batch with too many windows for one worker task."""
    most = max(_TASK_COST // _cost(plan), 1)
    for item in items:
        if isinstance(item, Batch):
            yield from ((plan, item[first : first + most]) for first in range(0, len(item), most))
        else:
            yield plan, item


def _cost(plan: Plan) -> int:
    return (plan.length + 1000) * plan.stream.width


def _time(step: _Work | PlannedStep) -> float:
    """Return the time of a batch, gap or other item, for merging recordings in order of time.

    Return minus infinity for an item that has no time.
    """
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
