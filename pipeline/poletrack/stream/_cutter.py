"""All that is done to a stream's samples before they are solved."""

import numpy as np

from poletrack._snapshot import Resumable
from poletrack.stream._framer import Framer, Piece
from poletrack.stream._joint_framer import JointFramer
from poletrack.stream._liveness import Liveness, Silence
from poletrack.stream._plan import Plan


class Cutter(Resumable):
    """Frame a stream from the sample `position` on, and watch it for silences.

    One that is restored from a snapshot gives the same pieces for the samples that follow.
    """

    _STATE = ("_recipe", "_framer", "liveness")

    def __init__(self, plan: Plan, position: int = 0) -> None:
        self.plan = plan
        self._framer = (JointFramer if plan.analysis.joint else Framer)(plan, position)
        self.liveness = Liveness(plan, position)
        analysis = plan.analysis
        settings = analysis.band, analysis.whiten, analysis.ambient, analysis.max_missing
        self._recipe = repr((plan.window, plan.hop, plan.stream.width, plan.ranking, *settings))

    @property
    def position(self) -> int:
        """The index of the next sample expected."""
        return self._framer.position

    def push(
        self, samples: np.ndarray, index: int | None = None, *, fill: bool = True
    ) -> list[Piece | Silence]:
        """As `Framer.push`."""
        silences = self.liveness.push(samples, self.position if index is None else index)
        return [*silences, *self._framer.push(samples, index, fill=fill)]

    def finish(self, length: int | None = None) -> list[Piece]:
        """End the stream. If it has a `length`, the samples that have not come are missing."""
        return self._framer.push(np.empty(0), length) + self._framer.finish()

    def restore(self, snapshot: bytes) -> None:
        recipe = self._recipe
        super().restore(snapshot)
        if self._recipe != recipe:
            raise ValueError("the snapshot was taken under other settings")
