"""The whole analysis of one stream: cut it into windows, solve them, link them and find events."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from poletrack.core import State
from poletrack.core.settings import Plan
from poletrack.estimate import Batch, Solved, solve
from poletrack.events._detector import EventDetector
from poletrack.stream import Cutter, End, OnHole, Piece, Step, compile_search, linked
from poletrack.stream.linking import Linker

_BLOCK = 65_536
"""The samples that are cut at a time. This bounds the memory that a long chunk takes."""

Outcomes = Iterator[tuple[Step, np.ndarray]]
"""Each step of a stream, with the table of the events that it completes."""


class Follower:
    """Follow one stream from the sample `position` on. `Tracker` and Kafka members drive this.

    The stream is opened in `detector`. `watch` is what its detectors had learnt before, and `reset`
    says that its clock may have gone back since. `on_solved` is given each solved batch.
    """

    def __init__(
        self,
        plan: Plan,
        detector: EventDetector,
        *,
        position: int = 0,
        next_track: int = 0,
        watch: State | None = None,
        reset: bool = False,
        on_hole: OnHole = None,
        on_solved: Callable[[Solved], None] | None = None,
    ) -> None:
        compile_search(plan.analysis)
        self.plan, self.detector, self._on_solved = plan, detector, on_solved
        self.cutter, self.linker = Cutter(plan, position, on_hole), Linker(plan, next_track)
        detector.open(plan, watch, reset=reset)
        self.watch = detector.streams[plan.stream.name]

    @classmethod
    def resumed(
        cls, plan: Plan, detector: EventDetector, stages: Sequence[Any], **hooks: Any
    ) -> "Follower":
        """Return one that goes on exactly from the loaded `stages` of another with this plan."""
        cutter, linker, watch = stages
        follower = cls(plan, detector, watch=watch, **hooks)
        follower.cutter.restore(cutter)
        follower.linker.restore(linker)
        return follower

    @property
    def stages(self) -> list[Any]:
        """The parts whose state must be saved."""
        return [self.cutter, self.linker, self.detector.streams.get(self.plan.stream.name)]

    def push(self, samples: np.ndarray, index: int | None = None, *, fill: bool = True) -> Outcomes:
        """Take samples that begin at `index`. Without `fill`, even a short jump is a gap."""
        for start in range(0, len(samples), _BLOCK):
            first = None if index is None else index + start
            yield from self.take(self.cutter.push(samples[start:][:_BLOCK], first, fill=fill))

    def finish(self, length: int | None = None) -> Outcomes:
        """End the stream. If it has a `length`, the samples that have not come are missing."""
        yield from self.take([*self.cutter.finish(length), End(self.cutter.position)])

    def take(self, pieces: Iterable[Piece | End]) -> Outcomes:
        """Solve and link pieces that have been cut, and look for events in them."""
        name = self.plan.stream.name
        for piece in pieces:
            solved = solve(piece) if isinstance(piece, Batch) else piece
            if self._on_solved and isinstance(solved, Solved):
                self._on_solved(solved)
            for step in linked(solved, self.linker):
                yield step, self.detector.take(name, step)
