"""A sender whose stream can be resumed by another process after a restart."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from poletrack.client._sender import Sender
from poletrack.core import PoletrackError


class RelaySender(Sender):
    """A sender that the service uses to pass on the samples of its configured sources.

    `token` identifies the sender, so a restarted process with the same token resumes the same
    stream. For that, the caller must store all samples except those whose indices are in
    `forgotten`, and send them again.
    """

    def __init__(self, address: str, token: str, is_complex: bool, **options: Any) -> None:
        super().__init__(address, **options)
        self._opening |= {"token": token, "patient": False}  # `leave` waits for the last ``ack``.
        self._settle_kind(is_complex)

    @property
    def forgotten(self) -> tuple[range, range]:
        """Two ranges of sample indices that the caller need not store for resending.

        The first covers everything before the oldest sample that this sender still holds. The
        second covers the samples that it most recently dropped because of overload.
        """
        return range(self._outbox.oldest), self._outbox.dropped

    def pass_on(self, samples: np.ndarray, index: int, *, is_late: bool) -> None:
        """Send samples, the first of which has the position `index` in the stream.

        Set `is_late` for samples that were delayed by an outage and arrive in a rush. They do not
        count towards the `backlog` limit, above which unsent samples are dropped.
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
