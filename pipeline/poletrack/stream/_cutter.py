"""All that is done to a stream's samples before they are solved."""

import numpy as np

from poletrack.core import InputError, Resumable, State
from poletrack.core.settings import Plan
from poletrack.stream._framer import Framer
from poletrack.stream._joint_framer import JointFramer
from poletrack.stream._pieces import OnHole, Piece
from poletrack.stream.conditioning import Liveness


class Cutter(Resumable):
    """Frame a stream from the sample `position` on, and watch it for silences.

    One that is restored from a saved state gives the same pieces for the samples that follow.
    """

    _STATE = ("_recipe", "_framer", "liveness")

    def __init__(self, plan: Plan, position: int = 0, on_hole: OnHole = None) -> None:
        self.plan = plan
        self._framer = (JointFramer if plan.analysis.joint else Framer)(plan, position, on_hole)
        self.liveness = Liveness(plan, position)
        analysis = plan.analysis
        settings = analysis.band, analysis.whiten, analysis.ambient, analysis.max_missing
        self._recipe = repr((plan.window, plan.hop, plan.stream.width, plan.ranking, *settings))
        self._recipe += analysis.method * (analysis.method != "search")

    @property
    def position(self) -> int:
        """The index of the next sample expected."""
        return self._framer.position

    def push(
        self, samples: np.ndarray, index: int | None = None, *, fill: bool = True
    ) -> list[Piece]:
        """As `Framer.push`."""
        first = self.position if index is None else index
        pieces = self._framer.push(samples, index, fill=fill)  # It refuses bad chunks at once.
        return [*self.liveness.push(samples, first), *pieces]

    def finish(self, length: int | None = None) -> list[Piece]:
        """End the stream. If it has a `length`, the samples that have not come are missing."""
        return self._framer.push(np.empty(0), length) + self._framer.finish()

    def restore(self, saved: State) -> None:
        recipe = self._recipe
        super().restore(saved)
        if self._recipe != recipe:
            raise InputError("the state was saved under other settings")
