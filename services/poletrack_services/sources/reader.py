"""What the readers of all sources have in common."""

import logging
from typing import NamedTuple

import numpy as np

from poletrack import InputError

log = logging.getLogger(__name__)


class Received(NamedTuple):
    start: int | None
    """The source's own index of the first sample, if it states one."""
    samples: np.ndarray
    time: float | None = None
    """The Unix time of the first sample, if it states one."""
    mark: int | None = None
    """What its message is known by, should it come again."""
    is_late: bool = False
    """Whether it may have waited for us during a break."""


LOSS = Received(None, np.empty(0))
"""Stands for messages that are lost, where nothing says how many."""


class Condition:
    """How the connection of one source stands."""

    def __init__(self, stream: str) -> None:
        self.stream, self.is_up = stream, False
        self.fault = ""
        """A permanent error, which needs an operator."""
        self._trouble = ""

    def complain(self, trouble: str, *, is_fault: bool = False) -> None:
        """Log it, unless it is what was logged last."""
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
        raise InputError(f"{max(size, 0)} bytes are not whole {dtype} items: check 'dtype'")
    return np.frombuffer(data, item, offset=offset)
