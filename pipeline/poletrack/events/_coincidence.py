"""Detection of coincidences: bursts in different streams that come from the same signal.

Bursts from the matched-filter search must match the same template. Bursts made from rows must agree
in time and frequency.

A coincidence is reported as soon as its last burst is known. Its false-alarm rate depends only on
the earlier bursts of the streams involved. So no stream waits for another, and the order in which
the streams arrive does not change the result.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import Analysis, ranking_of
from poletrack.core.tables import Event
from poletrack.estimate import bursts
from poletrack.events._burst import Burst, template_event
from poletrack.events._time_shifts import chance_rate

MOST_BURSTS, MOST_BYTES = 100_000, 1 << 26
"""The maximum number of bursts, and of bytes of their triggers, kept for a group of streams. Bursts
are kept so that a stream that lags, or is sent later, can still be matched with them. The bytes
suffice for some hours of two streams.
"""
TIME_ERROR = 0.75
"""The timing tolerance for bursts made from rows, in window lengths. Two bursts can coincide if
their times differ by at most this plus the setting `delay`, since a row's time is only known to a
fraction of a window.
"""
_BACKGROUND = 1000
"""The maximum number of past bursts per stream that are used to estimate a false-alarm rate."""
_MOST_GROUPS = 256
"""The maximum number of combinations of partners that are tried for one new burst. This bounds the
cost when very many streams agree.
"""

_TIME = attrgetter("burst.event.time")


@dataclass(slots=True, eq=False)
class _Entry:
    burst: Burst
    previous: "_Entry | None"
    """The entry of the previous burst in the same stream."""

    def history(self) -> list[Burst]:
        """Return this burst and the earlier bursts of its stream, newest first.

        The list stops at `_BACKGROUND` bursts, or at the first burst that was found by the other
        method (from rows rather than by matched filter, or the reverse).
        """
        past, entry = [self.burst], self.previous
        while entry and len(past) < _BACKGROUND:
            if (entry.burst.trigger is None) != (self.burst.trigger is None):
                break
            past.append(entry.burst)
            entry = entry.previous
        return past


class Coincidence(NamedTuple):
    """A coincidence event, with the names of the streams that took part in it."""

    event: Event
    streams: list[str]
    portrait: bursts.Portrait | None = None
    """The whitened waveforms and their fits, if the matched-filter search found the bursts."""


class Coincidences:
    """Store the bursts of a group of streams, and match each new burst with the stored ones."""

    def __init__(self, analysis: Analysis) -> None:
        assert analysis.coincidence
        self._delay, self._size = analysis.coincidence.delay, analysis.coincidence.streams
        self._ranking = ranking_of(analysis)
        self._by_time: list[_Entry] = []
        self._by_arrival: deque[_Entry] = deque()
        self._latest: dict[str, _Entry] = {}
        self._longest_window, self._bytes = 0.0, 0

    def __len__(self) -> int:
        return len(self._by_arrival)

    def add(self, burst: Burst) -> list[Coincidence]:
        """Store a new burst, and return the coincidences that it forms with stored bursts."""
        new, time = self.remember(burst), burst.event.time
        windows = 2 * bursts.REACH + 1 if burst.trigger else TIME_ERROR
        reach = self._delay + windows * self._longest_window
        start = bisect_left(self._by_time, time - reach, key=_TIME)
        stop = bisect_right(self._by_time, time + reach, key=_TIME)
        partners = [old for old in self._by_time[start:stop] if self._may_agree(old, new)]
        found = (self._judge(group) for group in self._groups(new, partners))
        return [one for one in found if one]

    def remember(self, burst: Burst) -> _Entry:
        entry = _Entry(burst, self._latest.get(burst.event.stream))
        self._latest[burst.event.stream] = entry
        self._longest_window = max(self._longest_window, burst.window)
        self._bytes += burst.size
        insort(self._by_time, entry, key=_TIME)
        self._by_arrival.append(entry)
        while len(self) > MOST_BURSTS or self._bytes > MOST_BYTES:
            self._forget(self._by_arrival.popleft())
        return entry

    def _forget(self, entry: _Entry) -> None:
        entry.previous = None
        self._bytes -= entry.burst.size
        start = bisect_left(self._by_time, _TIME(entry), key=_TIME)
        del self._by_time[self._by_time.index(entry, start)]
        if self._latest.get(entry.burst.event.stream) is entry:
            del self._latest[entry.burst.event.stream]

    def _groups(self, new: _Entry, partners: list[_Entry]) -> Iterator[list[_Entry]]:
        for others in islice(combinations(partners, self._size - 1), _MOST_GROUPS):
            if all(self._may_agree(*pair) for pair in combinations(others, 2)):
                yield sorted([new, *others], key=attrgetter("burst.event.stream"))

    def _tolerance(self, *group: Burst) -> float:
        return self._delay + TIME_ERROR * max(burst.window for burst in group)

    def _may_agree(self, first: _Entry, second: _Entry) -> bool:
        one, other = first.burst, second.burst
        if one.event.stream == other.event.stream:
            return False
        if one.trigger and other.trigger and self._ranking:
            return bursts.share_a_template(one.trigger, other.trigger, self._ranking)
        return (
            abs(one.event.time - other.event.time) <= self._tolerance(one, other)
            and one.band[0] <= other.band[1]
            and other.band[0] <= one.band[1]
        )

    def _judge(self, group: list[_Entry]) -> Coincidence | None:
        triggers = [entry.burst.trigger for entry in group if entry.burst.trigger]
        streams = [entry.burst.event.stream for entry in group]
        if not (self._ranking and len(triggers) == len(group)):
            return Coincidence(self._of_rows(group), streams)
        if not (match := bursts.best_match(triggers, self._ranking)):
            return None
        histories = [[old.trigger for old in entry.history() if old.trigger] for entry in group]
        rate = bursts.chance_rate(histories, match, self._ranking)
        peaks = bursts.refined(triggers, match.peaks)
        portrait = bursts.describe(triggers, peaks)
        parts = [
            template_event(entry.burst.event.stream, trigger, peak)
            for entry, trigger, peak in zip(group, triggers, peaks, strict=True)
        ]
        event = _joined(parts, *rate)._replace(
            delay=portrait.arrivals[-1] - portrait.arrivals[0],
            **{f"ringdown_{name}": value for name, value in portrait.ring_down._asdict().items()},
        )
        return Coincidence(event, streams, portrait._replace(streams=streams))

    def _of_rows(self, group: list[_Entry]) -> Event:
        tolerance = self._tolerance(*(entry.burst for entry in group))
        rate = chance_rate([entry.history() for entry in group], tolerance)
        return _joined([entry.burst.event for entry in group], *rate)


def _joined(events: list[Event], rate: float, is_upper_limit: bool) -> Event:
    energies = [10 ** (event.snr_db / 10) for event in events]
    offsets = [event.time - events[0].time for event in events]
    return Event(
        "coincidence",
        "+".join(event.stream for event in events),
        time=events[0].time + float(np.average(offsets, weights=energies)),
        duration=max(event.duration for event in events),
        frequency=float(np.average([event.frequency for event in events], weights=energies)),
        snr_db=10 * math.log10(sum(energies)),
        frequency_low=min(event.frequency_low for event in events),
        frequency_high=max(event.frequency_high for event in events),
        false_alarm_rate=rate,
        is_upper_limit=is_upper_limit,
        delay=offsets[-1],
    )
