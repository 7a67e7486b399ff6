"""Read samples from the ZeroMQ PUB and PUSH sinks of GNU Radio."""

import struct
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zmq
from zmq.utils.monitor import parse_monitor_message

from poletrack import InputError, SettingsError
from poletrack.client.protocol import new_socket, receive_frames, wait
from poletrack.core.settings import GnuRadioSource
from poletrack_services.sources.reader import LOSS, Condition, Received, raw_samples
from poletrack_services.sources.tags import Stamp, read_tags

MAX_MESSAGE_BYTES = 1 << 26

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1

_ROUNDING = 1.5
"""The maximum difference in samples between a time tag and the sample count that is treated as
rounding and not as a loss. Resampling in the flowgraph can move a tag by this much."""
_SUSPICIOUS = 8
"""The number of consecutive bad messages after which the source is reported as misconfigured. A
message is bad if it is unreadable, or if the index advances by the same multiple of its length as
for the message before, which suggests a wrong `dtype`."""


class SinkMessage(NamedTuple):
    start: int | None
    samples: np.ndarray
    stamps: Sequence[Stamp] = ()


class GnuRadioReader(Condition):
    """Connects to a GNU Radio ZeroMQ sink, and reads its messages as chunks of samples.

    When a radio overflows, its sample index continues without a jump, but the next sample has a new
    ``rx_time`` tag. The reader turns the jump in time into a gap. A loss of unknown length becomes
    a gap of `least_gap` samples.
    """

    def __init__(self, source: GnuRadioSource, least_gap: int) -> None:
        super().__init__(source.stream)
        self._source, self._least_gap = source, least_gap
        self._chunks: deque[Received] = deque()
        self._last: tuple[int, int] | None = None  # the latest message's index and length
        self._stamp: Stamp | None = None
        self._overflowed = self._failures = self._stride = self._strides_in_a_row = 0
        self._socket = new_socket(zmq.SUB if source.socket == "pub" else zmq.PULL, source.address)
        self._links = self._socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        if source.socket == "pub":
            self._socket.subscribe(source.key)
        try:
            self._socket.connect(source.address)
        except zmq.ZMQError:
            raise SettingsError(f"cannot connect to {source.address}: name one host") from None

    def read(self, timeout: float) -> Received | None:
        if not self._chunks:
            wait([self._socket, self._links], timeout)
            if (frames := receive_frames(self._socket)) is None:
                return self._follow_link()
            self.is_up = True
            try:
                if (message := parse(frames, self._source)) is not None:
                    self._take(message)
            except InputError as error:
                self._failures += 1
                self.fault = str(error) if self._failures >= _SUSPICIOUS else self.fault
                raise
        return self._chunks.popleft() if self._chunks else None

    def close(self) -> None:
        self._socket.disable_monitor()
        self._links.close(linger=0)
        self._socket.close()

    def _follow_link(self) -> Received | None:
        if (frames := receive_frames(self._links)) is None:
            return None
        was_up = self.is_up
        self.is_up = parse_monitor_message(frames)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if was_up and not self.is_up:
            self.complain(f"lost the sink at {self._source.address}: trying again")
            return LOSS
        return None

    def _take(self, message: SinkMessage) -> None:
        start, samples, stamps = message
        if start is None:
            self._chunks.append(Received(None, samples))
        else:
            is_first = self._begins_anew(start, len(samples))
            for stamp in stamps:
                if 0 <= (before := stamp.item - start) < len(samples):
                    self._add(start, samples[:before])
                    start, samples = stamp.item, samples[before:]
                    self._overflowed += 0 if is_first and not before else self._lost_before(stamp)
                    self._stamp = stamp
            self._add(start, samples)
        self._failures = 0
        if self._strides_in_a_row < _SUSPICIOUS:
            self.recover()

    def _add(self, start: int, samples: np.ndarray) -> None:
        if len(samples):
            self._chunks.append(Received(start + self._overflowed, samples))

    def _begins_anew(self, start: int, count: int) -> bool:
        """Record a message's index and length, and return whether it starts a new run of samples.

        It does if it is the first message, or if the index has not advanced. The index counts the
        sink's items, so if it advances at a different rate from the decoded samples, `dtype` is
        wrong. That is raised as an error or logged.
        """
        last, self._last = self._last, (start, count)
        if last is None or not last[1] or (step := start - last[0]) <= 0:
            self._stamp, self._overflowed = None, 0
            return True
        size = np.dtype(self._source.dtype).itemsize * last[1] / step
        cause = f"the sink's items have {size:g} bytes, which does not match {self._source.dtype}"
        if step < last[1] and last[1] % step == 0:
            raise InputError(
                f"{cause}: set 'dtype' to the type of the GNU Radio sink's samples, and set "
                "the sink's vector length to 1"
            )
        stride = step // last[1] if step > last[1] and step % last[1] == 0 else 0
        self._strides_in_a_row = (self._strides_in_a_row + 1) * (0 < stride == self._stride)
        self._stride = stride
        if self._strides_in_a_row >= _SUSPICIOUS:
            self.complain(f"it seems that {cause}: check 'dtype'", is_fault=True)
        return False

    def _lost_before(self, stamp: Stamp) -> int:
        """Return the number of samples lost between the previous ``rx_time`` tag and `stamp`."""
        if (old := self._stamp) is None:
            return self._least_gap
        elapsed = stamp.seconds - old.seconds + (stamp.fraction - old.fraction)
        lost = elapsed * self._source.rate - (stamp.item - old.item)
        if abs(lost) <= _ROUNDING:
            return 0
        return round(lost) if lost > 0 else self._least_gap


def parse(frames: Sequence[bytes], source: GnuRadioSource) -> SinkMessage | None:
    """Decode one message of a sink. Return None if its key is not exactly the source's `key`.

    ZeroMQ filters by prefix, so it also delivers messages whose key merely starts with `key`.
    """
    if len(frames) != (2 if source.key else 1):
        raise InputError(
            f"a message has {len(frames)} frames: give 'key' the same value as in the sink"
        )
    if source.key and frames[0] != source.key.encode():
        return None
    data = frames[-1]
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(f"a message is too large: it may hold at most {MAX_MESSAGE_BYTES} bytes")
    if not source.tags:
        return SinkMessage(None, raw_samples(data, source.dtype))
    if len(data) < _HEADER.size or _HEADER.unpack_from(data)[:2] != (_MAGIC, _VERSION):
        raise InputError("a message has no tag header: turn on 'Pass Tags', or set tags = false")
    _, _, start, tag_count = _HEADER.unpack_from(data)
    offset, stamps = read_tags(data, _HEADER.size, tag_count)
    return SinkMessage(start, raw_samples(data, source.dtype, offset), stamps)
