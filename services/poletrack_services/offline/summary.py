"""What a run found, in little memory: a few figures for each track, and counts for each stream."""

import heapq
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from poletrack.stream import Gap, Holes
from poletrack_services.offline.tracking import End, Events, Step

_KEPT = 2000  # Tracks remembered besides those still running. The weakest are forgotten.
_GATHERED = 256  # Pieces of rows that are added up at once.
_AVERAGED = ("frequency", "damping", "amplitude", "snr_db")


@dataclass
class Counts:
    """One stream's totals."""

    samples: int = 0
    windows: int = 0
    rows: int = 0
    tracks: int = 0
    gaps: int = 0
    missing: int = 0
    filled: int = 0
    """Missing samples in short holes, besides those in gaps."""
    left_out: int = 0
    """Windows that lacked too many."""
    events: int = 0


@dataclass
class Track:
    stream: str
    number: int
    first: float
    last: float = 0.0
    windows: int = 0
    low: float = np.inf
    high: float = -np.inf
    sums: np.ndarray | float = 0.0

    @property
    def energy_db(self) -> float:
        return self.mean("snr_db") + 10 * math.log10(self.windows)

    def mean(self, column: str) -> float:
        return float(np.asarray(self.sums)[_AVERAGED.index(column)]) / self.windows


class Summary:
    """Counts the steps of a run, and with `detailed` follows each track too."""

    def __init__(self, *, detailed: bool) -> None:
        self.streams: dict[str, Counts] = defaultdict(Counts)
        self.events: Counter[str] = Counter()
        self._detailed = detailed
        self._tracks: dict[tuple[str, int], Track] = {}
        self._waiting: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, step: Step) -> None:
        plan, item = step
        name = plan.stream.name
        counts = self.streams[name]
        if isinstance(item, Gap):
            counts.gaps += 1
            counts.missing += item.stop - item.start
        elif isinstance(item, Holes):
            counts.filled += item.samples
            counts.left_out += item.windows
        elif isinstance(item, Events):
            self.events.update(item.table["kind"].tolist())
            counts.events += int((item.table["stream"] == name).sum())
        elif isinstance(item, End):
            counts.samples = item.length
            self._add_up(name)
        else:
            counts.windows += len(item.batch)
            counts.rows += len(item.rows)
            if self._detailed and len(item.rows):
                self._waiting[name].append(item.rows)
                if len(self._waiting[name]) >= _GATHERED:
                    self._add_up(name)

    def strongest(self, count: int) -> list[Track]:
        """The `count` tracks with most signal over all their windows, strongest first."""
        return heapq.nlargest(count, self._tracks.values(), key=lambda track: track.energy_db)

    def _add_up(self, name: str) -> None:
        if not (waiting := self._waiting.pop(name, None)):
            return
        rows = np.concatenate(waiting)
        rows = rows[np.argsort(rows["track"], kind="stable")]
        numbers, starts = np.unique(rows["track"], return_index=True)
        for number, part in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=True):
            track = self._tracks.setdefault((name, number), Track(name, number, part["time"][0]))
            track.last, track.windows = part["time"][-1], track.windows + len(part)
            track.low = min(track.low, part["frequency"].min())
            track.high = max(track.high, part["frequency"].max())
            track.sums = track.sums + np.array([part[column].sum() for column in _AVERAGED])
        counts = self.streams[name]
        counts.tracks = max(counts.tracks, int(numbers[-1]) + 1)
        if len(self._tracks) > 2 * _KEPT + len(numbers):
            kept = {(track.stream, track.number) for track in self.strongest(_KEPT)}
            kept |= {(name, number) for number in numbers.tolist()}
            self._tracks = {key: track for key, track in self._tracks.items() if key in kept}
