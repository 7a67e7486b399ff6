"""The events `silent` and `resumed`, each raised once, however often its cause is reported."""

import math
from collections import deque

from poletrack.core import Resumable
from poletrack.core.tables import Event
from poletrack.events._records import Row, Timing

NO_MODES = "no_modes"

MOST_DEAD = 64
"""The latest stretches without changing samples that are remembered."""

_PLAIN_DB = 20.0
"""A row of this strength is no false alarm."""
_PAUSES, _WINDOWS = 3, 8
"""Modes have gone after so many times their longest pause in the baseline, and so many windows."""


class Silences(Resumable):
    """Those of one stream."""

    _STATE = ("ongoing", "_ended", "_dead")

    def __init__(self, name: str) -> None:
        self._name = name
        self.ongoing: dict[str, float] = {}
        """When each began."""
        self._ended: dict[str, float] = {}
        self._dead: deque[tuple[float, float]] = deque(maxlen=MOST_DEAD)

    def move(self, seconds: float) -> None:
        """Follow a correction of the clock."""
        self.ongoing = {change: start + seconds for change, start in self.ongoing.items()}
        self._ended.clear()
        self._dead.clear()

    def begin(self, change: str, start: float, time: float) -> list[Event]:
        if change in self.ongoing or time <= self._ended.get(change, -math.inf):
            return []
        if change != NO_MODES:
            self._dead.append((time, math.inf))
        elif any(since <= time and start < until for since, until in self._dead):
            return []  # A dead sensor has no modes, and has been reported.
        self.ongoing[change] = start
        return [Event("silent", self._name, time, time - start, change=change)]

    def end(self, change: str, time: float) -> list[Event]:
        if time < self.ongoing.get(change, math.inf):
            return []
        start, self._ended[change] = self.ongoing.pop(change), time
        if not self.ongoing.keys() - {NO_MODES}:
            self._dead = deque(
                ((since, min(until, time)) for since, until in self._dead), MOST_DEAD
            )
        return [Event("resumed", self._name, time, time - start, change=change)]


class Presence(Resumable):
    """Whether any mode of the baseline still shows, as often as it did there."""

    _STATE = ("_heard", "_longest_pause")

    def __init__(self, silences: Silences, timing: Timing) -> None:
        self._silences, self._timing = silences, timing
        self._heard, self._longest_pause = math.nan, 0.0

    def postpone(self, seconds: float) -> None:
        self._heard += seconds

    def hear(self, row: Row, *, is_learning: bool) -> list[Event]:
        """Take a row of a known mode."""
        if row.snr_db < _PLAIN_DB:
            return []
        if is_learning and row.time - self._heard > self._longest_pause:
            self._longest_pause = row.time - self._heard
        self._heard = row.time
        return self._silences.end(NO_MODES, row.time)

    def check(self, now: float, learnt_at: float) -> list[Event]:
        window = max(self._timing.window, self._timing.hop)
        due = self._heard + _PAUSES * self._longest_pause + _WINDOWS * window
        due = learnt_at if due < learnt_at else due
        return self._silences.begin(NO_MODES, self._heard, due) if now > due else []
