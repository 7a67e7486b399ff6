"""What ingest has to tell publish."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from poletrack.stream import Batch, Solved

if TYPE_CHECKING:
    from poletrack_services.ingest.feed import Feed


@dataclass(eq=False)
class Item:
    """One thing to tell publish: a piece of a stream, a snapshot, an opening or an end.

    Once it is archived, every window that starts before the sample `done` is accounted for.
    """

    feed: "Feed"
    kind: str
    done: int = 0
    fields: dict[str, Any] = field(default_factory=dict)
    batch: Batch | None = None
    """The windows, for as long as they are unsolved."""
    solved: Solved | None = None
    arrivals: list[float] = field(default_factory=list)
    """When each window's last sample arrived."""
    frames: tuple[bytes, ...] = ()
    tries: int = 0
