"""Passing a source's chunks to ingest without ever making the source wait."""

import logging
import threading
import time
from typing import NamedTuple, Protocol

import numpy as np

from poletrack import InputError, PoletrackError
from poletrack.client import Sender
from poletrack.config import Config, Source
from poletrack.protocol import wire
from poletrack_services.runtime.listener import local_address

log = logging.getLogger(__name__)

_PATIENCE = 0.05
_STATED_SLACK, _ARRIVAL_SLACK = 2.0, 60.0
_RETRY_SECONDS = 5.0


class Chunk(NamedTuple):
    start: int | None
    """The source's own index of the first sample, if it states one."""
    samples: np.ndarray
    time: float | None = None
    """The Unix time of the first sample, if it states one."""


class Reader(Protocol):
    def read(self, timeout: float) -> Chunk | None:
        """The next chunk, or None. A bad message raises `InputError`, and the next is read."""

    def close(self) -> None: ...


class Relay:
    """The first sample heard is the stream's sample 0.

    If the source's index goes back, the source has restarted: the stream ends, and a new one
    carries its name and its clock on. With `dates`, so does one whose clock has gone astray.
    """

    def __init__(self, source: Source, config: Config) -> None:
        self.unreadable = 0
        """How many messages were skipped."""
        self._source = source
        self._config = config
        self._sender: Sender | None = None
        self._origin = self._position = 0
        self._start = 0.0
        self._paused_until = 0.0

    def run(self, reader: Reader, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                try:
                    chunk = reader.read(_PATIENCE)
                except InputError as error:
                    log.warning("skipped a message for %r: %s", self._source.stream, error)
                    self.unreadable += 1
                    chunk = None
                if time.monotonic() >= self._paused_until:
                    self._forward(chunk)
        finally:
            reader.close()
            self._end()

    def _forward(self, chunk: Chunk | None) -> None:
        try:
            if chunk is not None and len(chunk.samples):
                self._send(chunk)
            elif self._sender is not None:
                self._sender.send([])  # Gives the sender a turn to work off its backlog.
        except PoletrackError as error:
            log.error("cannot send %r: %s", self._source.stream, error)
            self._paused_until = time.monotonic() + _RETRY_SECONDS
            self._end()

    def _send(self, chunk: Chunk) -> None:
        start = self._position if chunk.start is None else chunk.start
        if self._sender is not None and not 0 <= start - self._position < wire.MAX_INDEX // 4:
            log.warning("the source of %r has restarted", self._source.stream)
            self._end()
        date = self._date(chunk, start) if self._source.dates else 0.0
        if self._sender is None:
            self._origin, self._start = start, date
            self._sender = Sender(
                local_address(self._config.ingest),
                self._source.stream,
                self._source.rate,
                start=date,
                append=not self._source.dates,
                reset_clock=self._source.dates,
                backlog=max(self._source.backlog, 3 * len(chunk.samples) / self._source.rate),
                key=self._config.key,
                server_key=self._config.key,
            )
        self._sender.send(chunk.samples, index=start - self._origin)
        self._position = start + len(chunk.samples)

    def _date(self, chunk: Chunk, start: int) -> float:
        """That of its first sample. If the stream's clock is too far from it, the stream ends."""
        rate, seconds = self._source.rate, len(chunk.samples) / self._source.rate
        date, slack = chunk.time, max(_STATED_SLACK, 2 / rate)
        if date is None:  # Its arrival stands in, which a busy network makes late.
            date, slack = time.time() - seconds, max(_ARRIVAL_SLACK, 2 * seconds)
        if self._sender and abs(off := date - self._start - (start - self._origin) / rate) > slack:
            log.warning("the clock of %r is %.3g s off: it begins anew", self._source.stream, -off)
            self._end()
        return date

    def _end(self) -> None:
        sender, self._sender = self._sender, None
        try:
            if sender is not None:
                sender.close()
        except PoletrackError as error:
            log.error("cannot end %r: %s", self._source.stream, error)


def raw_samples(data: bytes, dtype: str, offset: int = 0) -> np.ndarray:
    """Read little-endian items from `offset` to the end of `data`."""
    item = np.dtype(dtype).newbyteorder("<")
    size = len(data) - offset
    if size < 0 or size % item.itemsize:
        raise InputError(f"{max(size, 0)} bytes are not whole {dtype} items: check 'dtype'")
    return np.frombuffer(data, item, offset=offset)
