"""The modes of one stream: which of them each row belongs to, and when each gives a reading.

A row is matched to a mode by its track, its shape and its frequency, so that a mode that moves is
still the same mode.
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

_FARTHEST = 0.25
"""The share of its frequency by which a mode may jump and still be known."""

_ALIKE = 0.5
"""Two shapes of one mode have more than this modal assurance criterion."""

_SIDEBAND = 2.0
"""The FFT bins within which two modes are neighbours."""

_REWARD, _SAME_TRACK, _UNLIKE = 16.0, 4.0, 8.0
"""What any match is worth, what a shared track adds, and what orthogonal shapes take off."""

_UNDEPENDABLE = 0.1
"""A match with a mode that is seldom heard is worth only this share, so it displaces no other."""

_STREAK = 6
"""An ambient mode becomes dependable once so many readings in a row agree in frequency."""

_LINE_MEMORY = 12
"""The window lengths over which the share of lines on a mode's track is taken."""

_PASSING = 1 / 3
"""A wandering line within this share of a mode's frequency may be inside its peak by next time."""

_LONG_AGO = 36
"""After so many window lengths, a stray ambient row is forgotten, and so is a line that passed."""


class Modes:
    """The bookkeeping of a list of `modes`, which it changes in place."""

    def __init__(self, modes: list[BaselineMode], timing: Timing, *, is_ambient: bool) -> None:
        self._modes, self._timing, self._is_ambient = modes, timing, is_ambient
        active = (mode for mode in modes if mode.rows)
        self.active = sorted(active, key=lambda mode: (mode.seen, -mode.rows[-1].snr_db))
        """Those with a reading in progress, by their latest row."""
        for mode in modes:
            mode.number = self._next_number() if mode.number < 0 else mode.number

    def __iter__(self) -> Iterator[BaselineMode]:
        return iter(self._modes)

    def match(self, rows: list[Row]) -> list[tuple[BaselineMode, Row]]:
        """Pair the rows of one window with modes, old or new. The loudest comes first."""
        rows = sorted(rows, key=attrgetter("snr_db"), reverse=True)
        owners = self._owners(rows)
        for k, row in enumerate(rows):
            owners[k] = owners[k] or self._new_mode(row, owners)
        return [(mode, row) for mode, row in zip(owners, rows, strict=True) if mode]

    def is_complete(self, mode: BaselineMode, row: Row) -> bool:
        """Say whether `row` belongs to a later reading than the mode's rows so far."""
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
        """Yield the modes whose readings are over. Ambient ones end together, once in a window."""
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
        """Sum up the rows of the mode's reading in progress, and end it."""
        rows, mode.rows = mode.rows, []
        if not self._is_ambient:
            return read(rows, self._timing)
        may_hide_a_line = mode.seen - mode.passed_at < _LONG_AGO * self._timing.window
        return read_ambient(rows, is_pulled=may_hide_a_line)

    def follow(self, mode: BaselineMode, reading: Reading) -> None:
        """Keep the mode's latest readings, and move it to where they are."""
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
        """Note the modes that a wandering line comes near, and those that prove to be lines.

        `begun` is kept up to date, with the time since which each track has been such a line.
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
        """Say whether the row has the mode's latest frequency, within its width, and its shape."""
        is_near = abs(mode.frequency - row.frequency) <= self._reach(row)
        return is_near and likeness(mode.shape, row.shape) > _ALIKE

    def neighbours(self, mode: BaselineMode) -> list[BaselineMode]:
        """Return the mode itself, and those whose sidebands it could be."""
        reach = _SIDEBAND / self._timing.window
        return [
            near
            for near in self._modes
            if abs(near.frequency - mode.frequency) <= reach
            and likeness(near.shape, mode.shape) > _ALIKE
        ]

    def is_skirt(self, mode: BaselineMode, reading: Reading) -> bool:
        """Say whether a reading is so broad that it covers another mode, which rings for longer.

        A window that holds a blow's onset is fitted with such modes, which are not there.
        """
        reach = 1 / self._timing.window + reading.damping.value / math.pi
        return any(
            other is not mode
            and (len(other.rows) > 2 or any(one.is_confirmed for one in other.recent))
            and abs(other.frequency - reading.frequency.value) < reach
            for other in self._modes
        )

    def merge_with_origin(self, mode: BaselineMode) -> bool:
        """Let a mode that has recurred replace the nearest learnt one that went as it came."""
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
        """Return the mode of each row, or None, by the assignment of least cost."""
        pairs = [
            (i, j, cost)
            for j, row in enumerate(rows)
            for i, mode in enumerate(self._modes)
            if (cost := self._cost(mode, row)) < 0
        ]
        chosen = {j: i for i, j, _ in pairs}
        if len(set(chosen.values())) < len(pairs):  # Some rows or modes have a choice.
            costs = np.zeros((len(self._modes), len(rows)))
            for i, j, cost in pairs:
                costs[i, j] = cost
            chosen = {j: i for j, i in enumerate(assign(costs).tolist()) if i >= 0}
        return [self._modes[chosen[j]] if j in chosen else None for j in range(len(rows))]

    def _cost(self, mode: BaselineMode, row: Row) -> float:
        """Return a cost below 0 if the row may be the mode's.

        An ambient mode is in nearly every window, so if it is not in its place it has probably
        moved. A ring-down may simply be over, and must be missed for longer: see
        `merge_with_origin`.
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
        """Return a mode for a row that has none, unless another row of its window is there."""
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
