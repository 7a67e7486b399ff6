"""The queue of one stream's windows, gaps and other items that wait for the publish stage.

Every window of the stream is passed on exactly once, either solved or as part of a gap.
"""

from collections import deque
from dataclasses import astuple, replace
from typing import Any, Generic

from poletrack.core import save_state
from poletrack.core.settings import Plan
from poletrack.estimate import Batch
from poletrack.estimate.bursts import Trigger
from poletrack.stream import Gap, Holes
from poletrack.stream.conditioning import Front, Silence
from poletrack_services.ingest.item import Item, Owner
from poletrack_services.runtime.progress import Progress


class Backlog(Generic[Owner]):
    """One stream's windows, gaps and other items that wait for the publish stage, in order.

    After a restart, some samples are cut into windows a second time. Items that the archive already
    has, according to `progress`, are left out.

    `is_exact` is false if the stream resumes without a snapshot of its state. Its filters must then
    warm up again, and any windows lost to that are reported as a gap.
    """

    def __init__(
        self, feed: Owner, plan: Plan, progress: Progress, *, is_exact: bool = True
    ) -> None:
        self.unarchived, self.archived = 0, progress.done
        """The number of items that publish has yet to archive, and the highest `Item.done` among
        the archived items."""
        self.snapshot_at = 0
        """The sample index of the latest snapshot that publish has archived."""
        self._feed, self._plan, self._progress = feed, plan, progress
        self.next_window = -(-progress.done // self._plan.hop)
        self._items: deque[Item[Owner]] = deque()
        self._is_exact, self._is_warming_up = is_exact, not is_exact

    def add_windows(self, batch: Batch, arrivals: list[float], most: int) -> list[Item[Owner]]:
        """Queue the windows of `batch`, except those that were already queued or archived.

        They are grouped into queue items of at most `most` windows each. Return those items.
        """
        known = max(self.next_window - batch.first, 0)
        if known >= len(batch):
            return []
        self._cover_restart(batch.first + known)
        parts = (slice(k, k + most) for k in range(known, len(batch), most))
        items = [self._windows(batch[part], arrivals[part]) for part in parts]
        for item in items:
            self._append(item)
        self.next_window = batch.first + len(batch)
        return items

    def add_holes(self, holes: Holes) -> None:
        if not self._progress.has_holes(holes):
            self._append(Item(self._feed, "holes", fields={"holes": astuple(holes)}))

    def add_gap(self, gap: Gap, reason: str) -> None:
        plan, done = self._plan, self._progress.done
        if gap.stop <= done:
            # The archive already covers this gap. It may even have windows there, if the gap is
            # only samples that the sender no longer holds. The filters must then warm up again.
            is_new = gap.stop < done and gap.stop + plan.lead > self.next_window * plan.hop
            self._is_warming_up = is_new or not self._is_exact
            return
        gap = replace(gap, start=max(gap.start, done))
        first_spoilt = (gap.start - plan.window) // plan.hop + 1
        self._cover_restart(first_spoilt)
        after = max(-(-gap.stop // plan.hop), self.next_window)
        fields = {"start": gap.start, "stop": gap.stop, "windows": after - self.next_window}
        self._append(Item(self._feed, "gap", gap.stop, fields | {"reason": reason}))
        self.next_window = after

    def add_trigger(self, trigger: Trigger | Front) -> None:
        """Queue a burst trigger or a pressure front for the publish stage.

        A burst trigger that is already archived is skipped. A front is always queued, because the
        publish stage recognises a repeated front by itself.
        """
        if isinstance(trigger, Front) or not self._progress.has_trigger(trigger):
            self._append(Item(self._feed, "trigger", frames=(save_state(trigger),)))

    def add_silence(self, silence: Silence) -> None:
        self._append(Item(self._feed, "silence", fields={"silence": silence}))

    def add_snapshot(self, position: int, snapshot: bytes) -> None:
        self._append(Item(self._feed, "snapshot", fields={"at": position}, frames=(snapshot,)))

    def add_end(self, fields: dict[str, Any]) -> None:
        self._append(Item(self._feed, "end", fields=fields))

    def take_ready(self) -> Item[Owner] | None:
        """Remove and return the first queued item, or None if the queue is empty.

        Also return None if that item holds windows that no solver has fitted yet.
        """
        return self._items.popleft() if self._items and self._items[0].batch is None else None

    def confirm(self, item: Item[Owner]) -> None:
        """Record that the publish stage has written `item` to the archive."""
        self.unarchived -= 1
        self.archived = max(self.archived, item.done)
        if item.kind == "snapshot":
            self.snapshot_at = item.fields["at"]

    def split(self, item: Item[Owner]) -> list[Item[Owner]]:
        """Replace `item` by one item for each of its windows, and return the new items."""
        assert item.batch is not None
        parts = [self._windows(item.batch[k : k + 1], [t]) for k, t in enumerate(item.arrivals)]
        place = self._items.index(item)
        del self._items[place]
        for part in reversed(parts):
            part.tries, part.failed_at = item.tries, item.failed_at
            self._items.insert(place, part)
        self.unarchived += len(parts) - 1
        return parts

    def give_up(self, item: Item[Owner]) -> None:
        """Turn an item whose windows no solver could solve into an "unsolvable" gap."""
        assert item.batch is not None
        lost = self._lost(item.batch.first, item.batch.first + len(item.batch), "unsolvable")
        item.kind, item.fields, item.batch = lost.kind, lost.fields, None

    def _cover_restart(self, first: int) -> None:
        """Add a "restart" gap for any windows before `first` that were lost to filter warm-up."""
        if self._is_warming_up and first > self.next_window:
            self._append(self._lost(self.next_window, first, "restart"))
            self.next_window = first
        self._is_warming_up = False

    def _windows(self, batch: Batch, arrivals: list[float]) -> Item[Owner]:
        done = (batch.first + len(batch) - 1) * self._plan.hop + 1
        return Item(self._feed, "windows", done, batch=batch, arrivals=arrivals)

    def _lost(self, first: int, stop: int, reason: str) -> Item[Owner]:
        last_start = (stop - 1) * self._plan.hop
        fields = {"start": first * self._plan.hop, "stop": last_start + self._plan.window}
        fields["windows"] = stop - first
        return Item(self._feed, "gap", last_start + 1, fields | {"reason": reason})

    def _append(self, item: Item[Owner]) -> None:
        self._items.append(item)
        self.unarchived += 1
