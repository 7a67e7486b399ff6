"""The service's wall clock, which follows a jump of the system clock only if the jump persists."""

import logging
import math
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

PROBATION = 600.0
"""The seconds for which a jump of the system clock must persist before the service follows it.

A clock that is wrong only briefly must not make retention delete data, or alarms expire.
"""

_SLACK = 2.0
"""The largest step of the system clock, in seconds, that is followed at once as a correction."""


class SteadyClock:
    """A source of Unix time that follows the monotonic clock while a clock jump is unconfirmed.

    `known` is a Unix time that is known to have passed, such as that of the archive's last message.
    When a jump is accepted, `on_jump` is called with its size in seconds, and with whether the
    clock is taken to have been wrong since the process started.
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
            log.warning("the system's clock jumped by %+.0f s: ignoring that unless it lasts", jump)
        is_early = self._jumped_at < self._began + PROBATION
        if ticks >= self._jumped_at + PROBATION or (is_early and self._is_return(ticks, jump)):
            log.warning("following the system's clock, which jumped by %+.0f s", jump)
            self._offset, self._jumped_at = self._offset + jump, math.inf
            self._on_jump(jump, is_early)
        return ticks + self._offset

    def certain(self) -> float:
        """Return a Unix time that has certainly passed, for deciding which old data to delete.

        At start-up, a system clock that is far ahead looks the same as a long downtime. So for the
        first `PROBATION` seconds after such a start, return the last time known to have passed
        before the start, plus the time that this process has run.
        """
        now, running = self.now(), time.monotonic() - self._began
        is_new = running < PROBATION and now - self._known > PROBATION
        return min(now, self._known + running) if is_new and self._known else now

    def _is_return(self, ticks: float, jump: float) -> bool:
        """Say whether a backward `jump`, in seconds, corrects a system clock that was far ahead.

        It does if it removes most, but no more than all, of the clock's lead over the last time
        known to have passed. `ticks` is the time on the monotonic clock.
        """
        lead = ticks + self._offset - self._known
        return lead > PROBATION and 0 <= lead + jump < lead / 2 and self._known > 0


wall_time = SteadyClock().now
"""Return the Unix time by a `SteadyClock`, for code that does not write times to the archive."""
