"""Parallel analysis of files by stream, in which each worker analyses some channels end to end.

A *share* is one worker's task: some channels of one file, which the worker reads, cuts into
windows, fits, links into tracks and checks for events. The alternative is to distribute only the
fitting of windows.
"""

import math
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any

from poletrack.core import InputError
from poletrack.core.settings import Plan
from poletrack.files import Recipe, Recording, open_recording
from poletrack.offline._pools import HERE, Pool
from poletrack.offline._steps import (
    NextBlock,
    PlannedStep,
    Plans,
    arranged,
    cut,
    steps,
    with_events,
)

_MOST_WINDOWS = 2**19
"""The maximum number of windows whose rows may be held in memory at once. Longer recordings are
distributed by window instead of by stream."""

_SHARES_A_WORKER = 2
_ENOUGH_SHARES = 4
"""The number of equally long streams from which distribution by stream is always preferred.
Distribution by window keeps only about this many workers busy, because a single process cuts and
links for all of them."""

_Blocks = list[list[tuple[int, Any]]]
"""The output of a share: for each block of the recording, a list of (plan's index, step) pairs."""


@dataclass(frozen=True)
class _Share:
    """One worker's task: how to open a file, and which of its streams to analyse."""

    recipe: Recipe
    length: int
    plans: Sequence[Plan]
    """The plans of all streams of the recording."""
    part: slice
    """The slice of `plans` that this share analyses."""
    sketched: list[Plan]
    events: bool


def suits_shares(plans: Plans, workers: int, *, together: bool) -> bool:
    """Say whether the work should be distributed by stream instead of by window.

    The recordings must be files, with enough streams of similar length to keep the workers busy,
    and their rows must fit in memory.
    """
    if not all(recording.recipe for recording in plans):
        return False
    sizes = [[_windows(recording, plan) for plan in each] for recording, each in plans.items()]
    total, longest = sum(map(sum, sizes)), max(map(max, sizes))
    held = total if together else max(map(sum, sizes))
    return held <= _MOST_WINDOWS and total >= 0.9 * longest * max(min(workers, _ENOUGH_SHARES), 2)


def are_at_hand(recipes: Sequence[Recipe | None]) -> bool:
    """Say whether this process can see all the files. This function runs on a worker."""
    return all(recipe and recipe.is_at_hand() for recipe in recipes)


def shared_steps(
    plans: Plans, pool: Pool, sketched: Collection[Plan], *, events: bool, together: bool
) -> Generator[PlannedStep, None, None]:
    """Analyse the recordings with some whole streams on each worker, and yield the results.

    The results and their order are the same as those of the function `steps`. With `events`, the
    workers also detect events, but not those that involve several streams.
    """
    total = sum(_windows(recording, plan) for recording, each in plans.items() for plan in each)
    size = total / (_SHARES_A_WORKER * pool.workers())
    shares = (
        ((recording, share), share)
        for recording, each in plans.items()
        for share in _shares_of(recording, each, size, sketched, events)
    )
    with closing(pool.in_order(follow, shares, _SHARES_A_WORKER)) as answers:
        recordings = (
            # A worker that joined late may not see the file. This process then does its share.
            _interleaved(
                plans[recording], [x or _blocks(recording, share) for (_, share), x in own]
            )
            for recording, own in groupby(answers, key=lambda answer: answer[0][0])
        )
        yield from arranged(recordings, together=together)


def follow(share: _Share) -> _Blocks | None:
    """Analyse the channels of a file that `share` names. This function runs on a worker.

    Return None if the worker cannot open the same file.
    """
    if not share.recipe.is_at_hand():
        return None
    try:
        recording = open_recording(share.recipe.path, **share.recipe.options)
    except InputError:  # The worker may lack a companion file, or the format's library.
        return None
    with recording:
        return _blocks(recording, share) if recording.length == share.length else None


def _blocks(recording: Recording, share: _Share) -> _Blocks:
    numbers = {plan: number for number, plan in enumerate(share.plans)}
    plain = steps(cut(recording, share.plans, share.part), HERE, share.sketched)
    blocks: _Blocks = [[]]
    for plan, item in with_events(plain, share.plans[share.part]) if share.events else plain:
        if isinstance(item, NextBlock):
            blocks.append([])
        else:
            blocks[-1].append((numbers[plan], item))
    return blocks


def _shares_of(
    recording: Recording,
    plans: Sequence[Plan],
    size: float,
    sketched: Collection[Plan],
    events: bool,
) -> Iterator[_Share]:
    """Split a recording's streams into tasks for workers, of about `size` windows each.

    Every task reads the whole file, so channels are grouped to avoid reading it too often.
    """
    assert recording.recipe
    count = math.ceil(size / _windows(recording, plans[0]))
    for first in range(0, len(plans), count):
        part = slice(first, first + count)
        own = [plan for plan in plans[part] if plan in sketched]
        yield _Share(recording.recipe, recording.length or 0, plans, part, own, events)


def _interleaved(plans: Sequence[Plan], parts: list[_Blocks]) -> Iterator[PlannedStep]:
    for block in zip(*parts, strict=True):
        yield from ((plans[number], item) for number, item in chain(*block))


def _windows(recording: Recording, plan: Plan) -> int:
    return (recording.length or 0) // plan.hop + 1
