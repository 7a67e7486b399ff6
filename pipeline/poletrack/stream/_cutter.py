"""All the processing of a stream's samples that comes before its windows are solved."""

import numpy as np

from poletrack.core import InputError, Resumable, State
from poletrack.core.settings import Plan
from poletrack.stream._framer import Framer
from poletrack.stream._joint_framer import JointFramer
from poletrack.stream._pieces import OnHole, Piece
from poletrack.stream.conditioning import FrontFinder, Liveness


class Cutter(Resumable):
    """Cut a stream into windows, and detect its silences and its fronts (sudden pressure falls).

    The stream starts at the sample index `position`. A cutter that is restored from a saved state
    returns the same results for the following samples as the original cutter would.
    """

    _STATE = ("_recipe", "_framer", "liveness", "_fronts")
    _ADDED = ("_fronts",)

    def __init__(self, plan: Plan, position: int = 0, on_hole: OnHole = None) -> None:
        self.plan = plan
        self._framer = (JointFramer if plan.analysis.joint else Framer)(plan, position, on_hole)
        self.liveness = Liveness(plan, position)
        analysis = plan.analysis
        settings = analysis.band, analysis.whiten, analysis.ambient, analysis.max_missing
        self._recipe = repr((plan.window, plan.hop, plan.stream.width, plan.ranking, *settings))
        self._recipe += analysis.method * (analysis.method != "search")
        names = plan.stream.channels if analysis.joint else (plan.stream.name,)
        self._sensors = [k for k, name in enumerate(names) if analysis.is_sensor(name)]
        self._fronts = [FrontFinder(plan, names[k], position) for k in self._sensors]
        if analysis.pipe and self._fronts:
            self._recipe += repr((analysis.pipe.length, analysis.pipe.wave_speed, self._sensors))

    @property
    def position(self) -> int:
        """The index of the next sample expected."""
        return self._framer.position

    def push(
        self, samples: np.ndarray, index: int | None = None, *, fill: bool = True
    ) -> list[Piece]:
        """Take a chunk of samples, and return the resulting windows, gaps, silences and fronts.

        `index` is the index of the chunk's first sample, and by default follows the previous chunk.
        Skipped indices count as missing samples. If `fill` is false, they are never interpolated.
        """
        first = self.position if index is None else index
        # This rejects a bad chunk before any state has changed.
        pieces = self._framer.push(samples, index, fill=fill)
        for column, finder in zip(self._sensors, self._fronts, strict=True):
            own = np.reshape(samples, (len(samples), self.plan.stream.width))[:, column]
            pieces += finder.push(own, first)
        return [*self.liveness.push(samples, first), *pieces]

    def finish(self, length: int | None = None) -> list[Piece]:
        """End the stream, and return the windows, gaps and reports that were still held back.

        If the stream's total `length` is given, the samples that never arrived count as missing.
        """
        fronts = [front for finder in self._fronts for front in finder.finish()]
        return [*self._framer.push(np.empty(0), length), *self._framer.finish(), *fronts]

    def restore(self, saved: State) -> None:
        if isinstance(saved, State) and saved.get("_recipe") != self._recipe:
            raise InputError(
                "the state cannot be restored, as it was saved with different settings"
            )
        super().restore(saved)
