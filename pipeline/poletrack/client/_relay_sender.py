"""A sender whose stream can be resumed by another process after a restart."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from poletrack.client._sender import Sender
from poletrack.core import PoletrackError


class RelaySender(Sender):
    """A `Sender` with which the service forwards samples from an MQTT or GNU Radio source.

    `token` is a string that identifies the sender. A restarted process that gives the same token
    continues the same stream. To lose nothing in a restart, the caller must store the samples and
    send them again afterwards. `forgotten` gives the indices of those that it need not store.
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
