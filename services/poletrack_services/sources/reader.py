"""The types and functions that the readers of all sources share."""

import logging
from typing import NamedTuple

import numpy as np

from poletrack import InputError

log = logging.getLogger(__name__)


class Received(NamedTuple):
    """A chunk of samples decoded from one message of a source."""

    start: int | None
    """The index of the first sample in the source's own numbering, if the message states it."""
    samples: np.ndarray
    time: float | None = None
    """The Unix time of the first sample, if the message states it."""
    mark: int | None = None
    """A fingerprint of the message, used to recognise a duplicate."""
    is_late: bool = False
    """Whether the message may have been queued while the connection was down."""


LOSS = Received(None, np.empty(0))
"""A marker, used in place of a chunk, which says that an unknown number of samples was lost."""


class Condition:
    """The health of one source's connection: whether it is up, and any permanent error."""

    def __init__(self, stream: str) -> None:
        self.stream, self.is_up = stream, False
        self.fault = ""
        """The text of a permanent error, which needs an operator, or "" if there is none."""
        self._trouble = ""

    def complain(self, trouble: str, *, is_fault: bool = False) -> None:
        """Log `trouble`, unless it repeats the last message. `is_fault` marks it as permanent."""
        self.fault = trouble * is_fault
        if trouble != self._trouble:
            level = logging.ERROR if is_fault else logging.WARNING
            log.log(level, "for %r, %s", self.stream, trouble)
        self._trouble = trouble

    def recover(self) -> None:
        self.is_up, self.fault, self._trouble = True, "", ""


def raw_samples(data: bytes, dtype: str, offset: int = 0) -> np.ndarray:
    """Read little-endian items from `offset` to the end of `data`."""
    item = np.dtype(dtype).newbyteorder("<")
    size = len(data) - offset
    if size < 0 or size % item.itemsize:
        raise InputError(
            f"{max(size, 0)} bytes are not a whole number of {dtype} items: check 'dtype'"
        )
    return np.frombuffer(data, item, offset=offset)
