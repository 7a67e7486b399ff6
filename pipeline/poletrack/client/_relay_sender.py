"""A sender whose stream can outlive its process."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from poletrack.client._sender import Sender
from poletrack.core import PoletrackError


class RelaySender(Sender):
    """For the service's own sources. It resumes the stream that has this `token`, if there is one.

    Whoever wants that stores the samples, except for those in `forgotten`, and sends them again.
    """

    def __init__(self, address: str, token: str, is_complex: bool, **options: Any) -> None:
        super().__init__(address, **options)
        self._opening |= {"token": token, "patient": False}  # `leave` waits for the last ``ack``.
        self._settle_kind(is_complex)

    @property
    def forgotten(self) -> tuple[range, range]:
        """The samples that are no longer needed, and the latest that were dropped."""
        return range(self._outbox.oldest), self._outbox.dropped

    def pass_on(self, samples: np.ndarray, index: int, *, is_late: bool) -> None:
        """As `send`. Samples that are late after a break do not count against the backlog."""
        self._is_excused = is_late
        self.send(samples, index=index)

    def leave(self, seconds: float) -> None:
        """Hand over what is held, for at most so long, and hang up without ending the stream."""
        limit = time.monotonic() + seconds
        if seconds and self._failure is None:
            with suppress(PoletrackError):
                self._exchange(
                    lambda: self._outbox.is_received or time.monotonic() > limit, seconds
                )
        self._connection.close()
