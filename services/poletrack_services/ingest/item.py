"""`Item`: a batch of windows, a gap or another entry that goes from ingest to publish."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from poletrack.estimate import Batch

Owner = TypeVar("Owner")


@dataclass(eq=False)
class Item(Generic[Owner]):
    """One entry for publish, such as a batch of windows, a gap, a snapshot or a stream's end.

    Once the item is archived, every window that starts before the sample index `done` is in the
    archive, either solved or as part of a gap.
    """

    feed: Owner
    """The object that represents the item's stream. In ingest it is a `Feed`."""
    kind: str
    done: int = 0
    fields: dict[str, Any] = field(default_factory=dict)
    batch: Batch | None = None
    """The windows to solve. It is None once they are solved, and for other kinds of item."""
    arrivals: list[float] = field(default_factory=list)
    """The Unix time at which each window's last sample arrived."""
    frames: tuple[bytes, ...] = ()
    tries: int = 0
    failed_at: frozenset[bytes] = frozenset()
    """The solvers that failed on this item but then passed the trial job, so seem healthy."""
