"""Pass a source's chunks to ingest, without ever making the source wait."""

import logging
import os
import time
from typing import Any

from poletrack import PoletrackError
from poletrack.client import RelaySender
from poletrack.core.settings import Config, SourceSettings
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.listener import local_address
from poletrack_services.runtime.pace import Pace
from poletrack_services.sources.placement import Place, Placement
from poletrack_services.sources.reader import LOSS, Received
from poletrack_services.sources.spool import Spool

log = logging.getLogger(__name__)

PATIENCE = 0.05
"""The maximum seconds to wait for a source's message before polling the stream's sender."""
_RETRY_SECONDS = 5.0
"""The seconds for which sending pauses after an error, such as a refusal by ingest."""
LEAVING_SECONDS = 10.0
"""The maximum seconds spent at shutdown on handing unsent samples to ingest."""
_MOST_WHILE_PAUSED = 10_000
"""The maximum number of messages kept in a stream's spool while ingest refuses the stream."""


class Relay:
    """Sends the chunks of one source to ingest as one stream.

    The first sample received is the stream's sample 0. A loss of unknown length becomes a gap of at
    least `least_gap` samples.

    If the source's index goes back, the source has restarted. The stream then ends, and a new
    stream continues its name and its clock. With `dates`, the stream also restarts when its clock
    has drifted too far, and the clock is corrected. With a spool, which holds the samples on disk,
    the stream continues after a restart of the service.
    """

    def __init__(self, source: SourceSettings, config: Config) -> None:
        self.stream, self.pace = source.stream, Pace(source.stream, source.rate)
        self._placement = Placement.of(
            source.stream, source.rate, source.dtype, source.dates, config
        )
        self.least_gap = self._placement.least_gap
        self._source, self._config = source, config
        self._spool: Spool | None = None
        self._place: Place | None = None
        self._sender: RelaySender | None = None
        self._paused_until, self._count = 0.0, 0

    def keep_in(self, spool: Spool) -> None:
        """Save further samples in the on-disk buffer `spool`, and resume any stream it holds."""
        self._spool, self._place = spool, spool.place()
        if self._place and self._place.is_ending:
            self.end()

    def take(self, chunk: Received | None) -> None:
        """Send a chunk of samples to the ingest stage.

        If `chunk` is the marker `LOSS`, record that samples were lost. If it is None, only give the
        sender a chance to transmit the samples that it has queued.
        """
        is_paused = time.monotonic() < self._paused_until
        if is_paused and not self._spool:
            return
        try:
            if chunk is not None and len(chunk.samples):
                self._send(chunk, is_paused=is_paused)
            elif self._place:
                if chunk is LOSS:
                    self._place.has_loss = True
                    self._save()
                if not is_paused:
                    self._connected().send([])
        except PoletrackError as error:
            log.error("cannot send %r: %s", self._source.stream, error)
            self._paused_until = time.monotonic() + _RETRY_SECONDS
            if self._sender:
                self._sender.leave(0)
            self._sender, self._place = None, self._place if self._spool else None

    def leave(self, seconds: float) -> None:
        """Send the unsent samples for at most `seconds`, and disconnect without ending
        the stream.
        """
        if self._sender:
            self._sender.leave(seconds)

    def _send(self, chunk: Received, *, is_paused: bool) -> None:
        now = wall_time()
        place, index = self._locate(chunk, now)
        if self._source.dates:
            self._count += index - place.position
            is_live = not chunk.is_late or bool(chunk.time)
            self.pace.note(self._placement.date(chunk, now), self._count, is_live=is_live)
            self._count += len(chunk.samples)
        self._placement.advance(chunk, place, index, now)
        if self._spool:
            for samples in self._sender.forgotten if self._sender else ():
                self._spool.forget(samples)
            if is_paused:
                self._spool.keep_latest(_MOST_WHILE_PAUSED)
            self._spool.add(place, chunk.samples, chunk.mark)
        if is_paused:
            return
        is_in_hand = self._spool and self._sender is None  # A new sender resends the whole spool.
        sender = self._connected()
        if not is_in_hand:
            sender.pass_on(chunk.samples, index, is_late=chunk.is_late)

    def _locate(self, chunk: Received, now: float) -> tuple[Place, int]:
        """Return the position and clock of the chunk's stream, and the chunk's sample index in it.

        If the chunk cannot continue the current stream, end that stream and start a new one.
        """
        if self._place:
            if (index := self._placement.locate(chunk, self._place, now)) is not None:
                return self._place, index
            self.end()
        self._place = self._placement.first_place(chunk, os.urandom(16).hex(), now)
        return self._place, 0

    def _connected(self) -> RelaySender:
        if self._sender is None:
            assert self._place
            self._sender = resume(self._config, self._place, self._spool, self._source.backlog)
        return self._sender

    def _save(self) -> None:
        if self._spool and self._place:
            self._spool.save(self._place)

    def end(self) -> None:
        if self._place is None:
            return
        self._place.is_ending = True
        self._save()
        try:
            self._connected().close()
        except PoletrackError as error:
            log.error("cannot end %r: %s", self._source.stream, error)
        self._sender = self._place = None
        if self._spool:
            self._spool.clear()


def resume(config: Config, place: Place, spool: Spool | None, backlog: float = 0.0) -> RelaySender:
    """Return a new sender to ingest for the stream whose saved position and clock are `place`.

    All the samples that `spool` has kept on disk are queued in the sender, to be sent again.
    """
    options: dict[str, Any] = place.opening | {"backlog": max(backlog, place.opening["backlog"])}
    address = local_address(config.ingest)
    sender = RelaySender(address, key=config.key, server_key=config.key, **options)
    try:
        for index, samples in spool.chunks() if spool else ():
            sender.pass_on(samples, index, is_late=True)
    except PoletrackError:
        sender.leave(0)
        raise
    return sender
