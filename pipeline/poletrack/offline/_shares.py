"""Files shared out by stream: a worker reads, cuts, solves, links and watches some channels."""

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
"""Of the recordings whose rows are held at once. Longer ones are shared out by window."""

_SHARES_A_WORKER = 2
_ENOUGH_SHARES = 4
"""Sharing out windows keeps no more workers busy than this, since one process cuts for them all."""

_Blocks = list[list[tuple[int, Any]]]
"""A share's steps, each after the number of its plan, for each block of the recording."""


@dataclass(frozen=True)
class _Share:
    recipe: Recipe
    length: int
    plans: Sequence[Plan]
    """Those of the whole recording,"""
    part: slice
    """and which of them this is for."""
    sketched: list[Plan]
    events: bool


def suits_shares(plans: Plans, workers: int, *, together: bool) -> bool:
    """Whether these are files with enough streams for the workers, and their rows fit memory."""
    if not all(recording.recipe for recording in plans):
        return False
    sizes = [[_windows(recording, plan) for plan in each] for recording, each in plans.items()]
    total, longest = sum(map(sum, sizes)), max(map(max, sizes))
    held = total if together else max(map(sum, sizes))
    return held <= _MOST_WINDOWS and total >= 0.9 * longest * max(min(workers, _ENOUGH_SHARES), 2)


def are_at_hand(recipes: Sequence[Recipe | None]) -> bool:
    """A worker runs this, to say whether it sees the files."""
    return all(recipe and recipe.is_at_hand() for recipe in recipes)


def shared_steps(
    plans: Plans, pool: Pool, sketched: Collection[Plan], *, events: bool, together: bool
) -> Generator[PlannedStep, None, None]:
    """Yield what `steps` would, in the same order. The `events` include no coincidences."""
    total = sum(_windows(recording, plan) for recording, each in plans.items() for plan in each)
    size = total / (_SHARES_A_WORKER * pool.workers())
    shares = (
        ((recording, share), share)
        for recording, each in plans.items()
        for share in _shares_of(recording, each, size, sketched, events)
    )
    with closing(pool.in_order(follow, shares, _SHARES_A_WORKER)) as answers:
        recordings = (
            # A worker that joined late may not see the file. Its share is then done here.
            _interleaved(
                plans[recording], [x or _blocks(recording, share) for (_, share), x in own]
            )
            for recording, own in groupby(answers, key=lambda answer: answer[0][0])
        )
        yield from arranged(recordings, together=together)


def follow(share: _Share) -> _Blocks | None:
    """A worker runs this. It returns None if it does not see the same file."""
    if not share.recipe.is_at_hand():
        return None
    try:
        recording = open_recording(share.recipe.path, **share.recipe.options)
    except InputError:  # It may lack a file that goes with this one, or a library for the format.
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
    """Each share reads the whole file, so it takes as many channels as make up `size` windows."""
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
