"""The `Sender`, which sends one stream of samples to the service."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from poletrack.client._connect import connect
from poletrack.client._outbox import HeldChunk, Outbox
from poletrack.client.protocol import KeyFile, refusal_error, wire
from poletrack.core import (
    DEFAULT_INGEST,
    MAX_CHANNELS,
    InputError,
    PoletrackError,
    ServiceError,
    SettingsError,
    as_numbers,
    as_rate,
    check_channel_names,
    check_stream_name,
)

_COPY_SIZE = 1 << 16
_ABORT_SECONDS = 2.0


class Sender:
    """Send one stream of samples to a running service.

    Use a sender as a context manager, and from one thread only. It keeps each sample until the
    results of that sample's windows are archived, and resends the samples if the service restarts.
    Leaving the context ends the stream, and waits until the service has archived all of it. If an
    exception leaves the context, the stream is ended as incomplete.

    Parameters
    ----------
    address
        The service's ingest address, or ``kafka://HOST:PORT/PREFIX``. With Kafka, the sender waits
        only until the brokers have the samples, and not until they are analysed.
    stream
        The stream's name. A name can be reused only after its previous sender has gone. Its times
        must not run backwards, so reusing it needs a later `start`, or `append`, or `reset_clock`.
    rate
        The sample rate, in Hz. It is required.
    start
        The time of the first sample, in seconds. Give Unix time if the results should have dates.
    append
        If true and the name was used before, continue from the earlier stream's times instead of
        being refused.
    reset_clock
        If true and the name was used before, accept `start` even if it lies before the end of the
        earlier stream. Use this to correct a wrong clock.
    channels
        The names of the channels, if chunks have the shape (time, channels). The service accepts
        such chunks only for streams with the setting `joint`. The default names are the stream's
        name followed by ``:0``, ``:1`` and so on.
    backlog
        The maximum amount of unsent signal to hold, in seconds, for a source that cannot wait. With
        it, `send` never blocks: the oldest samples are dropped instead, and subscribers see a gap.
        By default `send` blocks while the service is behind.
    timeout
        The number of seconds without any answer from the service after which a waiting call raises
        `ServiceError`. A busy service keeps answering, so back-pressure causes no time-out.
    key, server_key
        The paths of your secret key file and of the service's public key file, if it uses keys.
    options
        A dict of librdkafka properties, such as those for TLS and SASL, for a ``kafka://`` address.

    Examples
    --------
    >>> with poletrack.Sender("tcp://127.0.0.1:7550", "fan", 8000) as sender:
    ...     sender.send(np.cos(2 * np.pi * 50 * np.arange(8000) / 8000))
    """

    def __init__(
        self,
        address: str = DEFAULT_INGEST,
        stream: str = "stream",
        rate: float | None = None,
        *,
        start: float = 0.0,
        append: bool = False,
        reset_clock: bool = False,
        channels: Sequence[str] | None = None,
        backlog: float | None = None,
        timeout: float = 20.0,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._stream = check_stream_name(stream)
        rate = as_rate(rate)
        if not math.isfinite(_as_float(start)):
            raise SettingsError(f"start must be a finite number of seconds, not {start!r}")
        self._opening: dict[str, Any] = {
            "stream": self._stream,
            "token": os.urandom(16).hex(),
            "rate": rate,
            "start": float(start),
            "append": bool(append),
            "reset_clock": bool(reset_clock),
            "patient": True,
        }
        if channels is not None:
            self._opening["channels"] = check_channel_names(
                channels if isinstance(channels, str) else list(channels)
            )
        self._backlog = None if backlog is None else _positive("backlog", backlog) * rate
        self._timeout = _positive("timeout", timeout)
        self._outbox = Outbox()
        self._position = 0
        self._is_complex: bool | None = None
        self._welcomed = self._was_opened = self._is_excused = False
        self._credit = 0  # Zero while the stream is not open on this connection.
        self._ending: wire.Frames | None = None
        self._end_sent = self._ended = False
        self._failure: PoletrackError | None = None
        self._connect = partial(connect, address, "send", key, server_key, options)
        self._connection = self._connect()

    def send(self, chunk: ArrayLike, *, index: int | None = None) -> None:
        """Send the next chunk of samples.

        The call blocks while the service is behind, unless the sender has a `backlog`.

        Parameters
        ----------
        chunk
            An array of the shape (time,), or (time, channels) for a `joint` stream. The first chunk
            decides whether the stream is real or complex. NaN and infinity mark missing samples.
        index
            The index of the chunk's first sample in the stream, counted from 0. By default the
            chunk directly follows the previous chunk. If the index skips ahead, the skipped samples
            count as missing. It must not go backwards.
        """
        if self._failure is not None:
            raise self._failure
        if self._ending is not None:
            raise InputError(f"the stream {self._stream!r} has ended: use a new Sender")
        samples = _as_wire_samples(chunk)
        start = self._position if index is None else self._checked_index(index)
        if len(samples):
            self._settle_channels(samples)
            self._settle_kind(samples.dtype.kind == "c")
        self._position = start
        for offset in range(0, max(len(samples), 1), _COPY_SIZE):
            if len(part := samples[offset : offset + _COPY_SIZE]):
                self._position += len(part)
                self._outbox.add(
                    HeldChunk(start + offset, part.copy()), is_excused=self._is_excused
                )
            if self._backlog is None:
                self._exchange(lambda: not self._outbox.unsent_count, self._timeout)
            else:
                self._exchange(lambda: True, self._timeout)
                self._outbox.shed(max(int(self._backlog), 2 * len(part)))

    def close(self) -> None:
        """End the stream, and wait until the service has archived all of it, or Kafka has it."""
        self._finish(complete=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            with suppress(PoletrackError):
                self._finish(complete=False)

    def _finish(self, *, complete: bool) -> None:
        if self._connection.is_closed:
            return
        self._ending = wire.encode(
            "end", stream=self._stream, index=self._position, complete=complete
        )
        try:
            if self._failure is not None:
                raise self._failure
            if complete:
                self._settle_kind(False)
                self._exchange(lambda: self._ended, self._timeout)
            elif self._was_opened:
                limit = time.monotonic() + _ABORT_SECONDS
                self._exchange(lambda: self._ended or time.monotonic() > limit, _ABORT_SECONDS)
        finally:
            self._connection.close()

    def _checked_index(self, index: int) -> int:
        if not (isinstance(index, int | np.integer) and self._position <= index < wire.MAX_INDEX):
            raise InputError(
                f"index must be an integer from {self._position}, the next sample, to 2**62,"
                f" not {index!r}"
            )
        return int(index)

    def _settle_channels(self, samples: np.ndarray) -> None:
        """Check that a chunk has the stream's number of channels.

        If the sender was given no channel names, the first chunk decides that number.
        """
        width = samples.size // len(samples)
        if self._is_complex is None and samples.ndim == 2 and width > 1:
            self._opening.setdefault(
                "channels", [f"{self._stream[:100]}:{k}" for k in range(width)]
            )
        if width != self._width:
            raise InputError(
                f"a chunk has {width} channels, and the stream {self._stream!r} has {self._width}: "
                "give each chunk the shape (time, channels), with the same channels"
            )

    @property
    def _width(self) -> int:
        return len(self._opening.get("channels", ())) or 1

    def _settle_kind(self, is_complex: bool) -> None:
        if self._is_complex is None:
            self._is_complex = is_complex
            self._open()
        elif is_complex and not self._is_complex:
            raise InputError(
                f"the stream {self._stream!r} began with real samples and cannot take complex"
                " ones: make its first chunk complex"
            )

    def _open(self) -> None:
        self._credit, self._end_sent = 0, False
        if self._welcomed and self._is_complex is not None:
            self._connection.send(wire.encode("open", complex=self._is_complex, **self._opening))

    def _exchange(self, is_done: Callable[[], bool], timeout: float) -> None:
        """Read the service's answers and send queued samples, until `is_done` returns true.

        Raise `ServiceError` if the service does not answer for `timeout` seconds.
        """
        deadline, patience = time.monotonic() + timeout, 0.0
        try:
            while True:
                while (message := self._connection.receive(patience)) is not None:
                    self._handle(message)
                    deadline, patience = time.monotonic() + timeout, 0.0
                self._transmit()
                if is_done():
                    return
                if (patience := min(deadline - time.monotonic(), 1.0)) <= 0:
                    raise self._connection.unanswered(timeout)
        except PoletrackError as error:
            self._failure = error
            raise
        except BaseException:
            # Ctrl-C may have interrupted a message between its frames. The next header would then
            # be read as samples, so start a new connection.
            self._connection.close()
            self._connection = self._connect()
            self._welcomed, self._credit = False, 0
            raise

    def _handle(self, message: wire.Message) -> None:
        match message.type:
            case "ack":
                self._outbox.acknowledge(message.integer("received"), message.integer("keep"))
            case "welcome":
                self._welcomed = True
                self._open()
            case "opened":
                if message.header.get("channels", 1) != self._width:
                    raise ServiceError(
                        "the service runs an older release that accepts only one channel in a "
                        "stream: upgrade the service"
                    )
                self._credit, self._end_sent = message.integer("credit"), False
                self._was_opened = True
                self._outbox.rewind(message.integer("index"))
            case "ended":
                self._ended = True
            # A message sent during a reconnection gets "not_open". It is resent, so ignore that.
            case "refused" if message.text("code") != "not_open":
                raise refusal_error(message)

    def _transmit(self) -> None:
        if not self._credit:
            return
        while (piece := self._outbox.next_piece(self._credit)) is not None:
            header = {
                "stream": self._stream,
                "index": piece.start,
                "dtype": piece.samples.dtype.str,
            }
            if 0 < piece.start == self._outbox.dropped.stop:
                header["dropped"] = True
            self._connection.send(wire.encode("samples", piece.samples.tobytes(), **header))
        if self._ending is not None and not self._outbox.unsent_count and not self._end_sent:
            self._connection.send(self._ending)
            self._end_sent = True


def _positive(name: str, value: object) -> float:
    if not 0 < _as_float(value) < math.inf:
        raise SettingsError(f"{name} must be a positive number, not {value!r}")
    return _as_float(value)


def _as_float(value: object) -> float:
    return float(value) if isinstance(value, Real) else math.nan


def _as_wire_samples(chunk: ArrayLike) -> np.ndarray:
    """Validate a chunk of samples, and return it in a dtype that the wire format supports.

    An unsupported dtype is converted to float64 or complex128.
    """
    samples = as_numbers(chunk)
    if samples.ndim not in (1, 2) or (len(samples) and not samples.size):
        raise InputError(f"a chunk has the shape {samples.shape}: give (time,) or (time, channels)")
    if samples.ndim == 2 and samples.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"a chunk has the shape {samples.shape}, which is read as (time, channels), and a "
            f"stream has at most {MAX_CHANNELS} channels: share them among several streams, or "
            "transpose the chunk if each of its rows is a channel"
        )
    if samples.dtype.str in wire.SAMPLE_TYPES:
        return samples
    return samples.astype(complex if samples.dtype.kind == "c" else float)
