"""Cut each channel of a joint stream into windows separately, and combine the channels' windows."""

from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core import InputError, Resumable, as_numbers, stretches
from poletrack.core.settings import Plan
from poletrack.estimate import Batch
from poletrack.stream._framer import Framer
from poletrack.stream._pieces import Gap, Holes, OnHole, Piece
from poletrack.stream.conditioning import longest_hole


class JointFramer(Resumable):
    """Cut samples of the shape (time, channels) into windows, with one `Framer` for each channel.

    A window is returned once every channel has either produced it or moved past it. A channel that
    lacks the window is filled with NaN. So the stream has a `Gap` only where every channel has a
    gap. A gap in just some of the channels is reported as `Holes`.
    """

    _STATE = ("position", "_framers", "_waiting", "_gaps", "_last_gap", "_present", "_is_dropped")

    def __init__(self, plan: Plan, position: int = 0, on_hole: OnHole = None) -> None:
        self.plan, self.position, self._on_hole = plan, position, on_hole
        self._framers = [Framer(plan, position) for _ in range(plan.stream.width)]
        self._waiting: list[deque[Batch]] = [deque() for _ in self._framers]
        self._gaps: deque[Gap] = deque()  # gaps in all channels at once, not yet returned
        self._last_gap: Gap | None = None
        # `_present` is the index after the last time at which any channel had a sample.
        # `_is_dropped` says whether samples that must not be interpolated were skipped since then.
        self._present, self._is_dropped = position, False

    def push(
        self, samples: ArrayLike, index: int | None = None, *, fill: bool = True
    ) -> list[Piece]:
        samples = as_numbers(samples)
        if samples.size != len(samples) * len(self._framers):
            raise InputError(
                f"a chunk of the shape {samples.shape} came in a stream of "
                f"{len(self._framers)} channels: give every chunk one column for each channel"
            )
        samples = samples.reshape(len(samples), len(self._framers))
        first = self.position if index is None else index
        pieces = [
            one.push(x, index, fill=fill) for one, x in zip(self._framers, samples.T, strict=True)
        ]
        self._is_dropped |= first > self.position and not fill
        self.position = first + len(samples)
        for start, stop in (stretches(np.isfinite(samples).any(axis=1)) + first).tolist():
            self._note_absence(start, is_edge=self._present == 0)
            self._present = stop
        return self._take(pieces, min(framer.settled for framer in self._framers))

    def finish(self) -> list[Piece]:
        self._note_absence(self.position, is_edge=True)
        return self._take([framer.finish() for framer in self._framers], self.position + 1)

    def _note_absence(self, until: int, *, is_edge: bool) -> None:
        """Record a gap for a run of samples that every channel lacks, unless it is interpolated.

        The run starts at the index `_present` and ends before `until`. A short run is normally
        interpolated. It is a gap, however short, if it was skipped with ``fill=False``, or if it
        lies at the start or end of the stream (`is_edge`).
        """
        if until - self._present > (0 if is_edge or self._is_dropped else longest_hole(self.plan)):
            self._gaps.append(Gap(self._present, until, "missing samples"))
            if self._on_hole:
                self._on_hole(self._present, until)
        self._is_dropped = False

    def _take(self, pieces: list[list[Piece]], settled: int) -> list[Piece]:
        """Queue each channel's windows, and return the combined output that is now complete.

        The output is the multichannel windows and the gaps before the window number `settled`,
        followed by the reports of holes.
        """
        holes: dict[Holes, None] = {}  # Holes that channels share are reported only once.
        common = {(gap.start, gap.stop) for gap in (*self._gaps, self._last_gap) if gap}
        for channel, own in enumerate(pieces):
            for piece in own:
                if isinstance(piece, Batch):
                    self._waiting[channel].append(piece)
                elif isinstance(piece, Holes):
                    holes[piece] = None
                elif isinstance(piece, Gap) and (piece.start, piece.stop) not in common:
                    holes[Holes(piece.start, piece.stop, piece.stop - piece.start, 0, channel)] = (
                        None
                    )
        found: list[Piece] = []
        while self._gaps and (before := -(-self._gaps[0].start // self.plan.hop)) <= settled:
            self._last_gap = self._gaps.popleft()
            found += [*self._batches(before), self._last_gap]
        return [*found, *self._batches(settled), *holes]

    def _batches(self, stop: int) -> list[Batch]:
        """Combine the channels' queued windows before the window `stop` into multichannel batches.

        A combined batch ends wherever a batch of any one channel ends.
        """
        waiting = [batch for queue in self._waiting for batch in queue]
        edges = {min(edge, stop) for one in waiting for edge in (one.first, one.first + len(one))}
        joined = []
        for first, end in pairwise(sorted(edges)):
            parts = [_take_windows(queue, first, end) for queue in self._waiting]
            if any(parts):
                joined.append(_side_by_side(parts))
        return joined


def _take_windows(queue: deque[Batch], first: int, stop: int) -> Batch | None:
    if not queue or queue[0].first != first:
        return None
    batch = queue.popleft()
    if len(batch) > stop - first:
        queue.appendleft(batch[stop - first :])
    return batch[: stop - first]


def _side_by_side(parts: list[Batch | None]) -> Batch:
    """Combine the channels' batches of the same windows into one joint batch.

    Each channel keeps its own noise filter and gain. The noise spectrum that remains after those
    filters is averaged over the channels. A channel whose batch is None is filled with NaN.
    """
    present = [part for part in parts if part]
    model, size = present[0], max(len(part.colour) for part in present)
    samples = np.full((len(model), len(parts), model.samples.shape[1]), np.nan, model.samples.dtype)
    taps = np.zeros((len(parts), max(len(part.taps) for part in present)), complex)
    gain = np.ones((len(parts), len(model.gain)))
    for k, part in enumerate(parts):
        if part:
            samples[:, k], taps[k, : len(part.taps)], gain[k] = part.samples, part.taps, part.gain
    colour = np.mean([np.broadcast_to(part.colour, size) for part in present], axis=0)
    lines = np.any([np.broadcast_to(part.lines, size) for part in present], axis=0)
    return replace(
        model, samples=samples, taps=taps, level=0.0, colour=colour, lines=lines, gain=gain
    )
