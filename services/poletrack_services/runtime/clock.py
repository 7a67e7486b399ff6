"""The time, as the service believes it: a jump of the system's clock counts only once it lasts."""

import logging
import math
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

PROBATION = 600.0
"""The seconds for which a jump must last."""

_SLACK = 2.0
"""A step of up to so many seconds is an ordinary correction, and is followed at once."""


class SteadyClock:
    """Unix time, which runs on by the monotonic clock while the system's has jumped.

    `known` is a time that has already been, such as that of an archive's last message. When a jump
    is accepted, `on_jump` gets its size, and whether the clock was wrong from the start.
    """

    def __init__(
        self, known: float = 0.0, on_jump: Callable[[float, bool], None] = lambda *_: None
    ) -> None:
        self._began, self._known, self._on_jump = time.monotonic(), known, on_jump
        self._offset = max(time.time(), known) - self._began
        self._jump, self._jumped_at = 0.0, math.inf

    def now(self) -> float:
        ticks = time.monotonic()
        jump = time.time() - ticks - self._offset
        if abs(jump) <= _SLACK:
            self._offset, self._jumped_at = self._offset + jump, math.inf
            return ticks + self._offset
        if self._jumped_at == math.inf or abs(jump - self._jump) > _SLACK:
            self._jump, self._jumped_at = jump, ticks
            log.warning("the system's clock is %+.0f s off ours: it counts if that lasts", jump)
        is_early = self._jumped_at < self._began + PROBATION
        if ticks >= self._jumped_at + PROBATION or (is_early and self._is_return(ticks, jump)):
            log.warning("following the system's clock, by %+.0f s", jump)
            self._offset, self._jumped_at = self._offset + jump, math.inf
            self._on_jump(jump, is_early)
        return ticks + self._offset

    def certain(self) -> float:
        """Return a time that has surely come, by which old things may be removed.

        At the start, a clock that is far ahead cannot be told from a long pause.
        """
        now, running = self.now(), time.monotonic() - self._began
        is_new = running < PROBATION and now - self._known > PROBATION
        return min(now, self._known + running) if is_new and self._known else now

    def _is_return(self, ticks: float, jump: float) -> bool:
        """Say whether a jump goes most of the way back to the known time, from far ahead of it."""
        lead = ticks + self._offset - self._known
        return lead > PROBATION and 0 <= lead + jump < lead / 2 and self._known > 0


wall_time = SteadyClock().now
"""The clock of a stage that stores no times."""
