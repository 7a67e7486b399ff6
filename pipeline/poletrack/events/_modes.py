"""Assignment of a stream's rows to its recurring modes, and grouping of the rows into readings.

A row is one mode fitted to one window. A reading combines the rows of one ring-down, or of one
stretch of time, into a single estimate. Rows are matched to modes by track, shape and frequency, so
that a mode keeps its identity when its frequency changes.
"""

import math
from collections.abc import Iterator
from operator import attrgetter
from statistics import median

import numpy as np

from poletrack.events._baseline import RECURRING, BaselineMode
from poletrack.events._readings import Reading, begins_anew, read, read_ambient
from poletrack.events._records import Row, Timing, likeness
from poletrack.stream.linking import assign

_MOST_MODES = 128
"""The maximum number of modes that are followed in one stream, which bounds time and memory."""

_FARTHEST = 0.25
"""The maximum relative jump in frequency after which a mode is still recognised as the same."""

_ALIKE = 0.5
"""Two shapes can belong to the same mode only if their modal assurance criterion exceeds this."""

_SIDEBAND = 2.0
"""The distance in FFT bins within which one mode may be a sideband of another."""

_REWARD, _SAME_TRACK, _UNLIKE = 16.0, 4.0, 8.0
"""Terms of the score for matching a row to a mode: the reward for any match, the bonus for being on
the same track, and the penalty per unit by which the shapes' modal assurance criterion is below 1.
"""

_UNDEPENDABLE = 0.1
"""The factor on the score of a match with a seldom detected mode. It is small so that such a mode
does not take a row from a regularly detected one.
"""

_STREAK = 6
"""The number of consecutive readings that must agree in frequency before a new or seldom detected
ambient mode is tested. Chance peaks of the spectrum do not recur so consistently.
"""

_LINE_MEMORY = 12
"""The time constant, in window lengths, of the running fraction of a mode's rows that were marked
as a machine's line.
"""

_PASSING = 1 / 3
"""A machine's line of varying frequency counts as near a mode within this fraction of the mode's
frequency. By the next reading it may be hidden inside the mode's peak, and bias the fit.
"""

_LONG_AGO = 36
"""The number of window lengths after which a seldom detected ambient mode is forgotten. For the
same time after a machine's line has passed near a mode, the line may still bias the mode, so only
changes beyond the mode's own width count.
"""


class Modes:
    """Assign a stream's rows to its recurring `modes`, and combine them into readings.

    The list `modes` is changed in place, as modes appear and are forgotten.
    """

    def __init__(self, modes: list[BaselineMode], timing: Timing, *, is_ambient: bool) -> None:
        self._modes, self._timing, self._is_ambient = modes, timing, is_ambient
        active = (mode for mode in modes if mode.rows)
        self.active = sorted(active, key=lambda mode: (mode.seen, -mode.rows[-1].snr_db))
        """The modes that have a reading in progress, in order of the time of their latest row."""
        for mode in modes:
            mode.number = self._next_number() if mode.number < 0 else mode.number

    def __iter__(self) -> Iterator[BaselineMode]:
        return iter(self._modes)

    def match(self, rows: list[Row]) -> list[tuple[BaselineMode, Row]]:
        """Return a (mode, row) pair for each row of one window that can be given a mode.

        A row is one oscillation fitted to the window, and a mode is one that recurs in the stream.
        A row that matches no known mode may start a new one. The rows with the highest SNR come
        first.
        """
        rows = sorted(rows, key=attrgetter("snr_db"), reverse=True)
        owners = self._owners(rows)
        for k, row in enumerate(rows):
            owners[k] = owners[k] or self._new_mode(row, owners)
        return [(mode, row) for mode, row in zip(owners, rows, strict=True) if mode]

    def is_complete(self, mode: BaselineMode, row: Row) -> bool:
        """Say whether `row` starts a new reading, so that the mode's current one is complete."""
        is_struck = bool(mode.rows) and not self._is_ambient
        return is_struck and begins_anew(mode.rows, row, self._timing)

    def add(self, mode: BaselineMode, row: Row) -> None:
        if mode in self.active:
            self.active.remove(mode)
        self.active.append(mode)
        if not mode.rows or row.snr_db > mode.rows[-1].snr_db:
            mode.shape = row.shape
        mode.rows.append(row.without_shape())
        mode.seen, mode.track = row.time, row.track

    def finished(self, now: float) -> Iterator[BaselineMode]:
        """Yield the modes whose current readings have ended by the time `now`.

        Ambient readings all end together, once in every window length.
        """
        while self.active:
            if self._is_ambient:
                if self._timing.slot(now) <= self._timing.slot(self.active[0].seen):
                    return
            elif self.active[0].seen >= now - self._timing.patience:
                return
            yield (mode := self.active.pop(0))
            if not mode.recent and not mode.is_known:
                self._modes.remove(mode)

    def read(self, mode: BaselineMode) -> Reading | None:
        """Combine the mode's collected rows into a reading, and clear the rows.

        Return None if they give no usable reading.
        """
        rows, mode.rows = mode.rows, []
        if not self._is_ambient:
            return read(rows, self._timing)
        may_hide_a_line = mode.seen - mode.passed_at < _LONG_AGO * self._timing.window
        return read_ambient(rows, is_pulled=may_hide_a_line)

    def follow(self, mode: BaselineMode, reading: Reading) -> None:
        """Add a reading to the mode's latest readings, and set its frequency to their median."""
        if self._is_ambient and mode.recent:
            last, (frequency, std) = mode.recent[-1], reading.frequency
            is_next = self._timing.slot(reading.time) - self._timing.slot(last.time) <= 1
            stays = abs(frequency - last.frequency.value) < 3 * math.hypot(std, last.frequency.std)
            mode.streak *= is_next and stays
        mode.streak += 1
        mode.is_dependable |= mode.streak >= _STREAK
        mode.recent = [*mode.recent[1 - RECURRING :], reading]
        mode.frequency = median(one.frequency.value for one in mode.recent)

    def note_lines(self, rows: list[Row], begun: dict[int, float]) -> None:
        """Update each mode's record of interference from machines, given one window's `rows`.

        A machine's line is an ambient row with a damping of 0. Each mode records how often its own
        track is such a line, and when a line of varying frequency last came near it. `begun` maps
        each track that is a line to the time at which it became one, and is updated in place.
        """
        window, hop, _ = self._timing
        by_track = {row.track: row for row in rows}
        lines = [row for row in rows if row.damping == 0 and row.frequency_std * window > 1]
        since = {row.track: begun.get(row.track, row.time) for row in rows if row.damping == 0}
        begun.clear()
        begun |= since
        lines = [line for line in lines if line.time - since[line.track] > window]
        for mode in self._modes:
            if own := by_track.get(mode.track):
                weight = min(hop / window, 1) / _LINE_MEMORY
                mode.line_share += weight * ((own.damping == 0) - mode.line_share)
                skirt, far = own.damping / 2, _PASSING * abs(own.frequency)
                if any(0 < skirt < abs(line.frequency - own.frequency) < far for line in lines):
                    mode.passed_at = own.time

    def is_at(self, mode: BaselineMode, row: Row) -> bool:
        """Say whether a row has the mode's shape, and its frequency to within the resolution."""
        is_near = abs(mode.frequency - row.frequency) <= self._reach(row)
        return is_near and likeness(mode.shape, row.shape) > _ALIKE

    def neighbours(self, mode: BaselineMode) -> list[BaselineMode]:
        """Return the modes of similar shape within `_SIDEBAND` bins of `mode`, including itself."""
        reach = _SIDEBAND / self._timing.window
        return [
            near
            for near in self._modes
            if abs(near.frequency - mode.frequency) <= reach
            and likeness(near.shape, mode.shape) > _ALIKE
        ]

    def is_skirt(self, mode: BaselineMode, reading: Reading) -> bool:
        """Say whether a reading's peak is so broad that it covers another, longer-lasting mode.

        Such a reading is probably spurious: a window that holds the onset of an impact is fitted
        with broad modes that do not exist.
        """
        reach = 1 / self._timing.window + reading.damping.value / math.pi
        return any(
            other is not mode
            and (len(other.rows) > 2 or any(one.is_confirmed for one in other.recent))
            and abs(other.frequency - reading.frequency.value) < reach
            for other in self._modes
        )

    def merge_with_origin(self, mode: BaselineMode) -> bool:
        """Check whether an apparently new mode is a baseline mode that has changed frequency.

        If a baseline mode of similar shape and frequency vanished when `mode` appeared, `mode`
        takes over the baseline of the nearest such mode, and the result is true.
        """
        gone = (
            old
            for old in self._modes
            if old.is_learnt
            and not old.rows
            and old.recent[-1].time < mode.recent[1].start
            and abs(old.frequency - mode.frequency) <= _FARTHEST * abs(old.frequency)
            and likeness(old.shape, mode.shape) > _ALIKE
        )
        old = min(gone, key=lambda old: abs(old.frequency - mode.frequency), default=None)
        if old:
            mode.inherit(old)
            old.forget()
            old.number, old.is_known, old.recent = self._next_number(), False, []
        return old is not None

    def _owners(self, rows: list[Row]) -> list[BaselineMode | None]:
        """Assign each row to one of the stream's recurring modes, or to None if none matches."""
        pairs = [
            (i, j, cost)
            for j, row in enumerate(rows)
            for i, mode in enumerate(self._modes)
            if (cost := self._cost(mode, row)) < 0
        ]
        chosen = {j: i for i, j, _ in pairs}
        if len(set(chosen.values())) < len(pairs):  # Some row or mode has several candidates.
            costs = np.zeros((len(self._modes), len(rows)))
            for i, j, cost in pairs:
                costs[i, j] = cost
            chosen = {j: i for j, i in enumerate(assign(costs).tolist()) if i >= 0}
        return [self._modes[chosen[j]] if j in chosen else None for j in range(len(rows))]

    def _cost(self, mode: BaselineMode, row: Row) -> float:
        """Return the cost of assigning a row to a recurring mode: negative if allowed, or else 0.

        An ambient mode appears in nearly every window, so if it is missing at its frequency it has
        probably moved, and may take a row at a distant frequency. A ring-down may simply have
        ended, so its mode takes such a row only if the row is on the same track.
        """
        apart, reach = abs(mode.frequency - row.frequency), self._reach(row)
        is_on_track = mode.track == row.track
        may_jump = mode.is_judged if self._is_ambient else is_on_track and mode.is_learnt
        if apart > reach and not (may_jump and apart <= _FARTHEST * abs(mode.frequency)):
            return 0.0
        if (alike := likeness(mode.shape, row.shape)) <= _ALIKE:
            return 0.0
        cost = math.log1p((apart / reach) ** 2) + _UNLIKE * (1 - alike) - _SAME_TRACK * is_on_track
        if not self._is_ambient:  # Of two rows at one mode, the weaker is an artefact.
            cost -= row.snr_db / 10
        return min(cost - _REWARD, -1e-3) * (1 if mode.is_dependable else _UNDEPENDABLE)

    def _reach(self, row: Row) -> float:
        return 1 / self._timing.window + self._is_ambient * row.damping / (3 * math.pi)

    def _new_mode(self, row: Row, taken: list[BaselineMode | None]) -> BaselineMode | None:
        """Create a mode for an unmatched row, and return it.

        Return None if the row duplicates an existing mode, or if there is no room for another mode.
        """
        modes, long_ago = self._modes, row.time - _LONG_AGO * self._timing.window
        if any(self.is_at(mode, row) for mode in modes):
            return None
        idle = [mode for mode in modes if not mode.rows and mode not in taken]
        for mode in idle:
            is_stray = not (mode.is_dependable or mode.is_learnt) and mode.seen < long_ago
            if is_stray or not (mode.recent or mode.is_known):
                modes.remove(mode)
        if len(modes) == _MOST_MODES:
            if not idle:
                return None
            modes.remove(min(idle, key=attrgetter("is_learnt", "seen")))
        modes.append(mode := BaselineMode(row.frequency, row.time, number=self._next_number()))
        mode.shape, mode.is_dependable = row.shape, not self._is_ambient
        return mode

    def _next_number(self) -> int:
        return 1 + max((mode.number for mode in self._modes), default=0)
