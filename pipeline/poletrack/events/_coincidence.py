"""Coincidences: bursts of different streams that agree in time and frequency.

A coincidence is reported as soon as its last burst is known, and is judged only by what came before
its bursts in their own streams. So nothing waits, and the order of arrival makes no difference.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from operator import attrgetter

import numpy as np

from poletrack._settings import CoincidenceSettings
from poletrack.events._bursts import Burst
from poletrack.events._records import Event

MOST_BURSTS = 100_000
"""Bursts kept over all streams, for those that lag to coincide with."""
TIME_ERROR = 0.75
"""Window lengths by which the times of one signal's bursts may differ, beyond its delay."""
_BACKGROUND = 1000
"""The most bursts of each stream that are shifted in time."""
_MOST_GROUPS = 256
"""The most groups tried for one burst, which bounds the work when very many streams agree."""

_TIME = attrgetter("burst.event.time")


@dataclass(slots=True, eq=False)
class _Entry:
    burst: Burst
    previous: "_Entry | None"
    """The burst before this one in its stream."""
    since: float
    """The stream's `observed` at that burst."""

    @property
    def band(self) -> tuple[float, float]:
        event, margin = self.burst.event, 0.5 / self.burst.window
        return event.frequency_low - margin, event.frequency_high + margin

    def history(self) -> Iterator["_Entry"]:
        entry: _Entry | None = self
        while entry:
            yield entry
            entry = entry.previous


class Coincidences:
    """Remember the bursts of all streams, and match each new one with them."""

    def __init__(self, settings: CoincidenceSettings) -> None:
        self._delay, self._size = settings.delay, settings.streams
        self._by_time: list[_Entry] = []
        self._by_arrival: deque[_Entry] = deque()
        self._latest: dict[str, _Entry] = {}
        self._longest_window = 0.0

    def add(self, burst: Burst) -> list[Event]:
        """Return the coincidences that `burst` completes."""
        new, event = self._remember(burst), burst.event
        reach = self._delay + TIME_ERROR * self._longest_window
        start = bisect_left(self._by_time, event.time - reach, key=_TIME)
        stop = bisect_right(self._by_time, event.time + reach, key=_TIME)
        partners = [old for old in self._by_time[start:stop] if self._agree(old, new)]
        groups = (
            sorted([new, *others], key=attrgetter("burst.event.stream"))
            for others in islice(combinations(partners, self._size - 1), _MOST_GROUPS)
            if all(self._agree(*pair) for pair in combinations(others, 2))
        )
        return [self._describe(group) for group in groups]

    def _remember(self, burst: Burst) -> _Entry:
        previous = self._latest.get(burst.event.stream)
        if previous and previous.burst.observed > burst.observed:
            previous = None  # the stream was opened anew
        entry = _Entry(burst, previous, previous.burst.observed if previous else 0.0)
        self._latest[burst.event.stream] = entry
        self._longest_window = max(self._longest_window, burst.window)
        insort(self._by_time, entry, key=_TIME)
        self._by_arrival.append(entry)
        if len(self._by_arrival) > MOST_BURSTS:
            self._forget(self._by_arrival.popleft())
        return entry

    def _forget(self, entry: _Entry) -> None:
        entry.previous = None
        start = bisect_left(self._by_time, _TIME(entry), key=_TIME)
        del self._by_time[self._by_time.index(entry, start)]
        if self._latest.get(entry.burst.event.stream) is entry:
            del self._latest[entry.burst.event.stream]

    def _tolerance(self, *entries: _Entry) -> float:
        return self._delay + TIME_ERROR * max(entry.burst.window for entry in entries)

    def _agree(self, one: _Entry, other: _Entry) -> bool:
        return (
            one.burst.event.stream != other.burst.event.stream
            and abs(_TIME(one) - _TIME(other)) <= self._tolerance(one, other)
            and max(one.band[0], other.band[0]) <= min(one.band[1], other.band[1])
        )

    def _describe(self, group: list[_Entry]) -> Event:
        events = [entry.burst.event for entry in group]
        energies = [10 ** (event.snr_db / 10) for event in events]
        offsets = [event.time - events[0].time for event in events]
        as_loud, seconds = _time_shifts(group, self._tolerance(*group))
        return Event(
            "coincidence",
            "+".join(event.stream for event in events),
            time=events[0].time + float(np.average(offsets, weights=energies)),
            duration=max(event.duration for event in events),
            frequency=float(np.average([event.frequency for event in events], weights=energies)),
            snr_db=10 * math.log10(sum(energies)),
            frequency_low=min(event.frequency_low for event in events),
            frequency_high=max(event.frequency_high for event in events),
            false_alarm_rate=(as_loud + 1) / seconds,
            is_upper_limit=as_loud == 0,
        )


def _time_shifts(group: list[_Entry], tolerance: float) -> tuple[float, float]:
    """Count the chance groups that are as loud, and the seconds of shifted data that hold them.

    Slide each stream's past round in a circle against the others', in steps of the width within
    which times agree. Every choice of one burst a stream then lines up at exactly one step, so the
    shifts need not be made: it is enough to count the choices that agree in frequency. A group is
    as loud as its weakest burst, so that a glitch in one stream does not make it loud.
    """
    weakest = min(entry.burst.event.snr_db for entry in group)
    bands, spans = [], []
    for entry in group:
        past = list(islice(entry.history(), _BACKGROUND))
        bands.append(np.array([old.band for old in past if old.burst.event.snr_db >= weakest]))
        spans.append(max(entry.burst.observed - past[-1].since, 2 * tolerance))
    width = len(group) * tolerance ** (len(group) - 1)
    return _overlapping(bands) - 1, math.prod(spans) / width


def _overlapping(bands: list[np.ndarray]) -> float:
    """The number of ways to choose a (low, high) row of each array so that all of them overlap."""
    # Such a choice has a highest low edge: all its bands cover that, and not all begin below it.
    edges = np.unique(np.concatenate(bands)[:, 0])
    covering, begun_below = np.ones((2, len(edges)))
    for lows, highs in (np.sort(band, axis=0).T for band in bands):
        ended = highs.searchsorted(edges)
        covering *= lows.searchsorted(edges, "right") - ended
        begun_below *= lows.searchsorted(edges) - ended
    return float((covering - begun_below).sum())
