"""The events `silent` and `resumed`, for a stream that loses its samples or modes and recovers.

Each event is raised once, however often its cause is reported.
"""

import math
from collections import deque

from poletrack.core import Resumable
from poletrack.core.tables import Event
from poletrack.events._records import Row, Timing

NO_MODES = "no_modes"

MOST_DEAD = 64
"""The maximum number of past periods of missing or constant samples that are remembered."""

_PLAIN_DB = 20.0
"""The minimum SNR, in dB, at which a row shows that a mode is present. Weaker rows may be noise."""
_PAUSES, _WINDOWS = 3, 8
"""The modes count as lost after an absence of `_PAUSES` times their longest pause so far, plus
`_WINDOWS` window lengths. An ordinary pause between ring-downs must not raise an event.
"""
_KEPT_PAUSES, _IRREGULAR = 5, 10
"""The time-out for lost modes is at least their longest pause, plus `_IRREGULAR` times the range of
the `_KEPT_PAUSES` longest pauses. If pauses are random, a longer one will eventually occur.
"""
_PROOF, _PROOF_WINDOWS = 8, 24
"""The loss of modes is reported only if they had been present for `_PROOF` times their longest
pause. Unless they are ambient, they must also have been present for `_PROOF_WINDOWS` window
lengths, because until then the estimate of the noise background may still absorb them.
"""


class Silences(Resumable):
    """Return an event when a stream falls silent, and another when it resumes.

    A stream is silent while it has lost its samples or its usual modes.
    """

    _STATE = ("ongoing", "_ended", "_dead")

    def __init__(self, name: str) -> None:
        self._name = name
        self.ongoing: dict[str, float] = {}
        """The start time of each silence that is in progress, by its cause."""
        self._ended: dict[str, float] = {}
        self._dead: deque[tuple[float, float]] = deque(maxlen=MOST_DEAD)

    def move(self, seconds: float) -> None:
        """Add `seconds` to the start times of ongoing silences, after a correction of the clock.

        A silence is a period without samples or without the usual modes. Past ones are forgotten.
        """
        self.ongoing = {change: start + seconds for change, start in self.ongoing.items()}
        self._ended.clear()
        self._dead.clear()

    def begin(self, change: str, start: float, time: float) -> list[Event]:
        if change in self.ongoing or time <= self._ended.get(change, -math.inf):
            return []
        if change != NO_MODES:
            self._dead.append((time, math.inf))
        elif any(since <= time and start < until for since, until in self._dead):
            return []  # The sensor was dead, which explains the lost modes and has been reported.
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
    """Detect when all the modes of a stream's baseline vanish, after being regularly present."""

    _STATE = ("_heard", "_longest_pause", "_pauses", "_first")
    _ADDED = ("_pauses", "_first")

    def __init__(self, silences: Silences, timing: Timing, *, is_ambient: bool) -> None:
        self._silences, self._window = silences, max(timing.window, timing.hop)
        self._least_proof = 0 if is_ambient else _PROOF_WINDOWS * self._window
        self._heard, self._longest_pause = math.nan, 0.0
        self._pauses: list[float] = []  # the longest ones, in descending order
        self._first = -math.inf

    def postpone(self, seconds: float) -> None:
        self._heard, self._first = self._heard + seconds, self._first + seconds

    def hear(self, row: Row) -> list[Event]:
        """Record a row of a known mode, and return a `resumed` event if the modes had been lost."""
        if row.snr_db < _PLAIN_DB:
            return []
        pause, self._heard = row.time - self._heard, row.time
        if math.isnan(pause):
            self._first = row.time
        elif len(self._pauses) < _KEPT_PAUSES or pause > self._pauses[-1]:
            # A reported outage may have lasted for days, so cap it before it counts as a pause.
            pause = min(pause, self._wait()) if NO_MODES in self._silences.ongoing else pause
            self._pauses = sorted([*self._pauses, pause], reverse=True)[:_KEPT_PAUSES]
            self._longest_pause = max(self._longest_pause, pause)
        return self._silences.end(NO_MODES, row.time)

    def check(self, now: float, learnt_at: float) -> list[Event]:
        due = self._heard + self._wait()
        due = learnt_at if due < learnt_at else due
        proof = max(_PROOF * self._longest_pause, self._least_proof)
        is_gone = now > due and self._heard - self._first >= proof
        return self._silences.begin(NO_MODES, self._heard, due) if is_gone else []

    def _wait(self) -> float:
        spread = self._pauses[0] - self._pauses[-1] if self._pauses else 0.0
        if_regular = _PAUSES * self._longest_pause + _WINDOWS * self._window
        return max(if_regular, self._longest_pause + _IRREGULAR * spread)
