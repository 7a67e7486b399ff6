"""What ingest has to tell publish."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from poletrack.estimate import Batch

Owner = TypeVar("Owner")


@dataclass(eq=False)
class Item(Generic[Owner]):
    """One thing to tell publish: a piece of a stream, a snapshot, an opening or an end.

    Once it is archived, every window that starts before the sample `done` is accounted for.
    """

    feed: Owner
    """Whatever stands for its stream, for those who are handed the item."""
    kind: str
    done: int = 0
    fields: dict[str, Any] = field(default_factory=dict)
    batch: Batch | None = None
    """The windows, for as long as they are unsolved."""
    arrivals: list[float] = field(default_factory=list)
    """When each window's last sample arrived."""
    frames: tuple[bytes, ...] = ()
    tries: int = 0
    failed_at: frozenset[bytes] = frozenset()
    """The solvers that have failed it, and yet are sound."""
