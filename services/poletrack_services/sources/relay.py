"""Passing a source's chunks to ingest without ever making the source wait."""

import logging
import os
import threading
import time
from typing import Any

from poletrack import InputError, PoletrackError
from poletrack.client import RelaySender
from poletrack.client.protocol import wire
from poletrack.core.settings import Config, SourceSettings
from poletrack_services.runtime.listener import local_address
from poletrack_services.sources.reader import LOSS, Reader, Received
from poletrack_services.sources.spool import Place, Spool

log = logging.getLogger(__name__)

_PATIENCE = 0.05
_STATED_SLACK, _ARRIVAL_SLACK = 2.0, 60.0
_RETRY_SECONDS = 5.0
_LEAVING_SECONDS = 10.0


class Relay:
    """The first sample heard is the stream's sample 0. A loss is a gap of at least `least_gap`.

    If the source's index goes back, the source has restarted: the stream ends, and a new one
    carries its name and its clock on. With `dates`, so does one whose clock has gone astray.
    With a `spool`, the stream goes on after a restart of the service.
    """

    def __init__(
        self, source: SourceSettings, config: Config, least_gap: int, spool: Spool | None
    ) -> None:
        self.unreadable = 0
        """How many messages were skipped."""
        self._source, self._config, self._least_gap, self._spool = source, config, least_gap, spool
        self._place = spool.place() if spool else None
        self._sender: RelaySender | None = None
        self._paused_until = 0.0

    def run(self, reader: Reader, stop: threading.Event) -> None:
        try:
            if self._place and self._place.is_ending:
                self._end()
            while not stop.is_set():
                if time.monotonic() >= self._paused_until:
                    self._forward(self._read(reader))
                elif self._spool:  # The broker holds the messages meanwhile.
                    stop.wait(_PATIENCE)
                else:
                    self._read(reader)
        finally:
            reader.close()
            if self._spool is None:
                self._end()
            elif self._sender:
                self._sender.leave(_LEAVING_SECONDS)

    def _read(self, reader: Reader) -> Received | None:
        try:
            return reader.read(_PATIENCE)
        except InputError as error:
            log.warning("skipped a message for %r: %s", self._source.stream, error)
            self.unreadable += 1
            return LOSS

    def _forward(self, chunk: Received | None) -> None:
        try:
            if chunk is not None and len(chunk.samples):
                self._send(chunk)
            elif self._place:
                if chunk is LOSS:
                    self._place.has_loss = True
                    self._save()
                self._connected().send([])  # Gives the sender a turn to work off its backlog.
        except PoletrackError as error:
            log.error("cannot send %r: %s", self._source.stream, error)
            self._paused_until = time.monotonic() + _RETRY_SECONDS
            if self._sender:
                self._sender.leave(0)
            self._sender, self._place = None, self._place if self._spool else None

    def _send(self, chunk: Received) -> None:
        place, index = self._locate(chunk)
        place.position, place.has_loss = index + len(chunk.samples), False
        if not chunk.is_late:
            place.began = time.time() - place.position / self._source.rate
        if self._spool:
            for samples in self._sender.forgotten if self._sender else ():
                self._spool.forget(samples)
            self._spool.add(place, chunk.samples, chunk.mark)
            if self._sender is None:
                self._connected()
                return
        self._connected().pass_on(chunk.samples, index, is_late=chunk.is_late)

    def _locate(self, chunk: Received) -> tuple[Place, int]:
        """The stream that `chunk` belongs to, which may be a new one, and its index there."""
        if place := self._place:
            index = self._index(chunk, place)
            if not 0 <= index - place.position < wire.MAX_INDEX // 4:
                log.warning("the source of %r has restarted", self._source.stream)
            elif off := self._clock_error(chunk, place, index):
                log.warning(
                    "the clock of %r is %.3g s off: it begins anew", self._source.stream, off
                )
            else:
                return place, index
            self._end()
        source = self._source
        opening = {
            "token": os.urandom(16).hex(),
            "is_complex": chunk.samples.dtype.kind == "c",
            "stream": source.stream,
            "rate": source.rate,
            "start": self._date(chunk) if source.dates else 0.0,
            "append": not source.dates,
            "reset_clock": source.dates,
            "backlog": 3 * len(chunk.samples) / source.rate,
        }
        self._place = Place(opening, chunk.start or 0, began=time.time())
        return self._place, 0

    def _index(self, chunk: Received, place: Place) -> int:
        """Without one from the source, the length of a loss is judged by the time."""
        if chunk.start is not None:
            return chunk.start - place.origin
        if not place.has_loss:
            return place.position
        began = place.began if chunk.time is None else place.opening["start"]
        due = round((self._date(chunk) - began) * self._source.rate)
        return max(due, place.position + self._least_gap)

    def _date(self, chunk: Received) -> float:
        """That of its first sample. If it states none, its arrival stands in."""
        if chunk.time is None:
            return time.time() - len(chunk.samples) / self._source.rate
        return chunk.time

    def _clock_error(self, chunk: Received, place: Place, index: int) -> float:
        """The seconds by which a dated stream's clock is ahead, if that is too much, or else 0."""
        rate, slack = self._source.rate, max(_STATED_SLACK, 2 / self._source.rate)
        if not self._source.dates or (chunk.time is None and chunk.is_late):
            return 0.0
        if chunk.time is None:  # A busy network makes it late.
            slack = max(_ARRIVAL_SLACK, 2 * len(chunk.samples) / rate)
        off = place.opening["start"] + index / rate - self._date(chunk)
        return off if abs(off) > slack else 0.0

    def _connected(self) -> RelaySender:
        if self._sender is None:
            assert self._place
            self._sender = resume(self._config, self._place, self._spool, self._source.backlog)
        return self._sender

    def _save(self) -> None:
        if self._spool and self._place:
            self._spool.save(self._place)

    def _end(self) -> None:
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
    """The sender of the stream at `place`, which has been given all that is in the `spool`."""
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
