"""A sender whose stream can be resumed by another process after a restart."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from poletrack.client._sender import Sender
from poletrack.core import PoletrackError


class RelaySender(Sender):
    """A sender for the service's own sources, which resumes the stream with this `token`, if any.

    To resume after a restart, the caller must store all samples except those in `forgotten`, and
    send them again.
    """

    def __init__(self, address: str, token: str, is_complex: bool, **options: Any) -> None:
        super().__init__(address, **options)
        self._opening |= {"token": token, "patient": False}  # `leave` waits for the last ``ack``.
        self._settle_kind(is_complex)

    @property
    def forgotten(self) -> tuple[range, range]:
        """Two ranges of indices that need not be stored: released samples, and the latest drop."""
        return range(self._outbox.oldest), self._outbox.dropped

    def pass_on(self, samples: np.ndarray, index: int, *, is_late: bool) -> None:
        """Send samples like `send`. With `is_late`, they do not count towards the backlog's limit.

        Set `is_late` for samples that were delayed by an outage and arrive in a rush.
        """
        self._is_excused = is_late
        self.send(samples, index=index)

    def leave(self, seconds: float) -> None:
        """Send held samples for at most `seconds`, then disconnect without ending the stream."""
        limit = time.monotonic() + seconds
        if seconds and self._failure is None:
            with suppress(PoletrackError):
                self._exchange(
                    lambda: self._outbox.is_received or time.monotonic() > limit, seconds
                )
        self._connection.close()
