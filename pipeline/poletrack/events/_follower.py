"""The whole analysis of one stream: cut windows, fit their modes, link tracks and detect events."""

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
"""The maximum number of samples cut into windows at once, which bounds the memory used."""

Outcomes = Iterator[tuple[Step, np.ndarray]]
"""An iterator over a stream's analysis steps, each with the table of events that it completes."""


class Follower:
    """Run the whole analysis of one stream, starting at the sample index `position`.

    `Tracker` and the members of a Kafka group use this class. It registers the stream with
    `detector`. `watch` is the saved state of the stream's event detectors, and `reset` says that
    the stream's clock may have gone back since that was saved. `on_solved` is called with each
    batch of windows once its modes have been fitted.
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
        """Return a `Follower` that continues a stream's analysis exactly where it was saved.

        `plan` must be unchanged. `stages` holds the saved states of the window cutter, the track
        linker and the event detectors.
        """
        cutter, linker, watch = stages
        follower = cls(plan, detector, watch=watch, **hooks)
        follower.cutter.restore(cutter)
        follower.linker.restore(linker)
        return follower

    @property
    def stages(self) -> list[Any]:
        """The objects whose state is saved: the window cutter, track linker and event detectors."""
        return [self.cutter, self.linker, self.detector.streams.get(self.plan.stream.name)]

    def push(self, samples: np.ndarray, index: int | None = None, *, fill: bool = True) -> Outcomes:
        """Analyse samples that begin at the sample `index`, and yield pairs (result, events).

        A result is, for example, a batch of rows or a gap. If `fill` is false, even a short jump in
        the index is treated as a gap.
        """
        for start in range(0, len(samples), _BLOCK):
            first = None if index is None else index + start
            yield from self.take(self.cutter.push(samples[start:][:_BLOCK], first, fill=fill))

    def finish(self, length: int | None = None) -> Outcomes:
        """End the stream, and yield its remaining results, such as rows, each with its events.

        If a total `length` is given, samples up to it that never arrived are treated as missing.
        """
        yield from self.take([*self.cutter.finish(length), End(self.cutter.position)])

    def take(self, pieces: Iterable[Piece | End]) -> Outcomes:
        """Fit modes to the batches of windows in `pieces`, link them, and detect events.

        Other pieces, such as gaps, are passed on in order. Yield pairs of a result, such as a batch
        of rows, and the events that it causes.
        """
        name = self.plan.stream.name
        for piece in pieces:
            solved = solve(piece) if isinstance(piece, Batch) else piece
            if self._on_solved and isinstance(solved, Solved):
                self._on_solved(solved)
            for step in linked(solved, self.linker):
                yield step, self.detector.take(name, step)
