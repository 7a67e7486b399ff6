"""Detection of bursts as clusters of rows that are strong and short.

A row is one mode fitted to one window. Rows that are adjacent in time and frequency form a cluster.
A cluster that lasts for more than `longest` becomes a steady line: it raises no event, and absorbs
the later rows at its frequency. Strong clusters that overlap in time, such as the harmonics of one
impulse, are merged into one burst. A cluster that has decayed is ended when a new onset begins. A
much weaker cluster soon after a burst is treated as an echo, and is not reported.

With `lookahead`, one track can follow a whole call: a long transient, such as an animal's call or a
chirp. A cluster then stays open while its tracks fade, and may last much longer, unless it is a
tone that was present from the start. The method is the project's own.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from operator import attrgetter
from statistics import quantiles

import numpy as np

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._burst import Burst
from poletrack.events._records import Row, Timing

_LONGEST = 20
"""The default maximum duration of a burst (the setting `longest`), in window lengths. For a long
transient that is tracked with `lookahead`, the unit is the lookahead instead.
"""
_SWEEP = 4.0
"""The number of FFT bins by which a track's frequency must change for it to count as a transient
rather than a steady tone, if its onset was not observed.
"""
_MOST_ROWS = 10_000
"""The maximum number of rows in a burst. A larger cluster is treated as a steady line, whatever the
setting `longest` is, so that memory stays bounded.
"""
_LINE_PATIENCE = 8
"""The approximate number of window lengths without a row after which a steady line is forgotten."""
_LINE_REACH = 2.0
"""The distance from a steady line, in FFT bins, within which other rows count as its sidebands."""
_TONE_SPREAD = 0.5
"""A long cluster of weak rows is taken for a faint steady tone, and not a burst, if the
interquartile range of its frequencies is below this number of FFT bins.
"""
_CLICK = 20.0
"""The decay or growth over one window, in nepers, at or above which a mode is treated as a click.
"""
_ABOVE_LINE = 10.0
"""A row that is more than this many dB above a steady line is not absorbed by the line. So a tone
hides only the bursts near its frequency that are not much stronger than the tone.
"""
_DIED_DOWN = 10.0
"""A cluster ends if its level falls from its peak by this many dB and then rises by as much again.
This makes successive ring-downs separate bursts.
"""
_ECHO = 15.0
"""A cluster soon after a burst, at its frequencies, is an echo if it is this many dB weaker. The
margin grows by the same amount for each burst duration that has passed since the burst ended.
"""
_WAKE = 2.0
"""The time after a burst in which echoes are suppressed, in multiples of the burst's duration."""


@portable
@dataclass(slots=True, eq=False)
class _Cluster:
    """Rows that are adjacent in time and frequency, from the time `first` to the time `last`."""

    first: float
    last: float
    rows: list[Row] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    """The level of each of the cluster's rows, in dB."""
    peak: float = -math.inf
    is_cut: bool = False
    """Whether a new onset ended the cluster, so that it is not merged with later clusters."""
    has_swept: bool = False

    def add(self, row: Row, level: float) -> None:
        self.rows.append(row)
        self.levels.append(level)
        self.last, self.peak = row.time, max(self.peak, level)

    def core(self) -> tuple[float, float]:
        """Return the times of the first and last loud rows in this group of adjacent rows.

        A row is loud if its level is within `_ECHO` dB of the group's maximum.
        """
        loud = [
            row.time
            for row, level in zip(self.rows, self.levels, strict=True)
            if level > self.peak - _ECHO
        ]
        return loud[0], loud[-1]

    def loudest(self, start: float, stop: float) -> float:
        """Return the maximum level, in dB, of the rows between the times `start` and `stop`."""
        time = attrgetter("time")
        span = slice(
            bisect_left(self.rows, start, key=time), bisect_right(self.rows, stop, key=time)
        )
        return max(self.levels[span], default=-math.inf)


@portable
@dataclass(slots=True)
class _Line:
    """A steady spectral line, whose rows are kept out of bursts."""

    row: Row
    """The line's latest row."""
    level: float
    """The recent peak level of the line's rows, in dB."""


class BurstFinder(Resumable):
    """Find the bursts of one stream, whose samples begin at the time `start`."""

    _STATE = (
        "_key",
        "_lines",
        "_growing",
        "_held",
        "_wake",
        "_run_start",
        "_origin",
        "_observed",
        "_noise",
    )
    _ADDED = ("_noise",)

    def __init__(self, plan: Plan, start: float) -> None:
        settings = plan.analysis.burst
        self._key = repr(({"window": plan.window, "hop": plan.hop}, plan.analysis.band, settings))
        self._key += f" lookahead {plan.lookahead}" * (plan.lookahead > 0)
        self._fade = plan.lookahead / plan.stream.rate
        self._name, self._lead = plan.stream.name, plan.lead / plan.stream.rate
        self._window, self._hop, self._patience = Timing.of(plan)
        self._longest = settings.longest or _LONGEST * max(self._window, self._hop)
        self._longest_call = settings.longest or max(self._longest, _LONGEST * self._fade)
        self._least_energy = 10 ** (settings.snr_db / 10)
        self._lines: dict[int, _Line] = {}  # by track
        self._growing: list[_Cluster] = []
        self._held: list[_Cluster] = []  # strong, finished clusters that may still be merged
        self._wake: tuple[Event, float] | None = None
        """The last burst that was not an echo, and the time at which it ended."""
        self._run_start = self._origin = start + self._lead
        self._observed = 0.0  # the seconds analysed up to the last burst
        self._noise = math.inf  # the noise level in dB, from the last row that was not a click

    def resume(self, saved: State) -> None:
        """Restore a saved state, unless it was saved with different settings."""
        if saved["_key"] == self._key:
            self.restore(saved)

    def push(self, windows: list[list[Row]], until: float) -> list[Burst]:
        """Process each window's rows, and return the bursts that have ended by the time `until`."""
        bursts = []
        for rows in windows:
            if self._growing or self._held:
                bursts += self._advance(rows[0].time)
            for row in rows:
                level = self._level(row)
                if not self._joins_line(row, level):
                    self._join_cluster(row, level)
        if self._growing or self._held:
            bursts += self._advance(until)
        return bursts

    def interrupt(self, last: float, resumed: float) -> list[Burst]:
        """Handle a gap or the end of the stream, and return the bursts that were still pending.

        `last` is the time of the last window before the gap, and `resumed` is the time at which the
        samples begin again.
        """
        # Drop the clusters that span the whole run of windows: they may be steady lines.
        self._growing = [c for c in self._growing if c.last < last - self._hop or self._is_call(c)]
        bursts = self._advance(math.inf)
        self._origin += resumed + self._lead - max(last, self._run_start)
        self._run_start = resumed + self._lead
        return bursts

    def _is_call(self, cluster: _Cluster) -> bool:
        """Say whether a cluster of adjacent rows is a transient, rather than a steady tone.

        It is a transient if it began well after the samples did or, with `lookahead`, if its
        frequency has swept by more than `_SWEEP` bins.
        """
        if cluster.first > self._run_start + self._window / 2 + self._patience + self._fade / 8:
            return True
        if self._fade and not cluster.has_swept:
            firsts = {row.track: row.frequency for row in reversed(cluster.rows)}
            farthest = max(abs(row.frequency - firsts[row.track]) for row in cluster.rows)
            cluster.has_swept = farthest * self._window > _SWEEP
        return cluster.has_swept

    def _level(self, row: Row) -> float:
        """Return the row's mean-square level over its window, in dB.

        A click (a mode that decays or grows very fast) may have been fitted to only part of the
        window, so extrapolating it would overstate its level. Its level is therefore capped at the
        noise level plus its SNR plus a margin.
        """
        level = row.level(self._window)
        if abs(row.damping) * self._window < _CLICK:
            self._noise = level - row.snr_db
            return level
        return min(level, self._noise + row.snr_db + _DIED_DOWN)

    def _joins_line(self, row: Row, level: float) -> bool:
        line = self._lines.get(row.track)
        if line is None or level > line.level + _ABOVE_LINE:
            oldest = row.time - _LINE_PATIENCE * self._patience
            self._lines = {k: line for k, line in self._lines.items() if line.row.time >= oldest}
            near = (line for line in self._lines.values() if self._belongs(row, level, line))
            if (line := next(near, None)) is None:
                return False
            line = self._lines[row.track] = _Line(row, line.level)
        # The level falls by at most 1 dB per window length, so one poor fit hardly lowers it.
        sunk = line.level - (row.time - line.row.time) / self._window
        line.row, line.level = row, level if level > sunk else sunk
        return True

    def _belongs(self, row: Row, level: float, line: _Line) -> bool:
        reach = _LINE_REACH / self._window + abs(line.row.chirp_rate) * self._patience
        is_near = abs(row.frequency - line.row.frequency) <= reach
        return is_near and level <= line.level + _ABOVE_LINE

    def _join_cluster(self, row: Row, level: float) -> None:
        loudest = max(self._growing, key=attrgetter("peak"), default=None)
        if loudest and self._is_new_onset(loudest, row.time, level):
            self._cut(row.time)
        touched = [cluster for cluster in self._growing if self._touches(row, cluster)]
        self._growing = [cluster for cluster in self._growing if cluster not in touched]
        cluster = _merged(touched) if touched else _Cluster(row.time, row.time)
        cluster.add(row, level)
        age = row.time - cluster.first
        is_short = age <= self._longest or (age <= self._longest_call and self._is_call(cluster))
        if is_short and len(cluster.rows) <= _MOST_ROWS:
            self._growing.append(cluster)
            return
        recent = [old for old in cluster.rows if old.time >= row.time - self._patience]
        level = max(cluster.levels[-len(recent) :])
        self._lines |= {old.track: _Line(old, level) for old in recent}
        if self._lull(cluster, row.time) < cluster.peak - _ECHO and self._is_strong(cluster):
            self._hold(cluster)  # The burst itself was short, and only its echo has lasted.

    def _lull(self, cluster: _Cluster, now: float) -> float:
        """Return the recent level in dB of a cluster of adjacent rows, to show if it has decayed.

        This is the maximum over the last quarter of the cluster's duration. The final window length
        before the time `now` is left out, since it may hold a new onset.
        """
        stop = min(now - self._window, cluster.last)
        return cluster.loudest(stop - max((stop - cluster.first) / 4, self._patience), stop)

    def _is_new_onset(self, cluster: _Cluster, now: float, level: float) -> bool:
        # Echoes fluctuate too, so a row that is as weak as an echo must rise twice as far.
        rise = _DIED_DOWN if level > cluster.peak - _ECHO else 2 * _DIED_DOWN
        lull = self._lull(cluster, now)
        if not -math.inf < lull < level - rise:
            return False
        return lull < cluster.loudest(cluster.first, now - self._window) - _DIED_DOWN

    def _cut(self, now: float) -> None:
        """End the clusters that have died down, because a new burst begins at the time `now`.

        A cluster is a group of rows that may be a burst. Those that are strong enough are kept for
        reporting, and the others are dropped.
        """
        for cluster in list(self._growing):
            if (
                self._lull(cluster, now)
                < cluster.loudest(cluster.first, now - self._window) - _DIED_DOWN / 2
            ):
                self._growing.remove(cluster)
                cluster.is_cut = True
                if self._is_strong(cluster):
                    self._hold(cluster)
        for cluster in self._held:
            cluster.is_cut = True

    def _touches(self, row: Row, cluster: _Cluster) -> bool:
        width = self._half_width(row)
        for old in reversed(cluster.rows):
            is_recent = old.time >= row.time - self._patience
            if not is_recent and (not self._fade or old.time < cluster.last - self._patience):
                break
            apart = abs(row.frequency - old.frequency)
            if old.track == row.track or (is_recent and apart <= width + self._half_width(old)):
                return True
        return False

    def _half_width(self, row: Row) -> float:
        """Return the row's spectral half-width in Hz, from the window length, decay and sweep."""
        sweep = abs(row.chirp_rate) * self._window / 2
        return 1 / self._window + abs(row.damping) / (2 * math.pi) + sweep

    def _advance(self, now: float) -> list[Burst]:
        # The cluster that got a row last is at the end, so they are in order of `last`.
        while self._growing and self._growing[0].last < now - self._patience - self._fade:
            cluster = self._growing.pop(0)
            if self._is_strong(cluster):
                self._hold(cluster)
        bursts = []
        while self._held and not any(self._may_join(self._held[0], c) for c in self._growing):
            cluster = self._held.pop(0)
            burst = self._describe(cluster)
            if not self._is_echo(burst.event, cluster):
                bursts.append(burst)
                self._observed += burst.observed
        return bursts

    def _is_echo(self, event: Event, cluster: _Cluster) -> bool:
        """Say whether a burst is only an echo of a much stronger burst just before it."""
        if self._wake:
            call, end = self._wake
            delay, reach = max(cluster.first - end, 0) / call.duration, 1 / self._window
            if event.snr_db < call.snr_db - _ECHO * (1 + delay) and delay <= _WAKE:
                return call.frequency_low - reach <= event.frequency <= call.frequency_high + reach
        self._wake = event, cluster.last
        return False

    def _is_strong(self, cluster: _Cluster) -> bool:
        rows = cluster.rows
        if any(row.energy >= self._least_energy for row in rows):
            return True
        # A tone at the detection limit gives intermittent rows, which must not add up to a burst.
        if cluster.last - cluster.first > self._patience:
            lower, _, upper = quantiles((row.frequency for row in rows), method="inclusive")
            if upper - lower < _TONE_SPREAD / self._window:
                return False
        return self._energy(rows) >= self._least_energy

    def _hold(self, cluster: _Cluster) -> None:
        while self._held and self._joins(self._held[-1], cluster):
            cluster = _merged([self._held.pop(), cluster])
        self._held.append(cluster)

    def _joins(self, over: _Cluster, later: _Cluster) -> bool:
        """Say whether two clusters of adjacent rows belong to one burst. `over` has already ended.

        The loud parts of `over` and `later` must overlap in time, so that an echo does not link one
        burst to the next.
        """
        if self._is_within_call(over, later):
            return True
        if later.last - later.first > self._longest and later.peak < over.peak - _DIED_DOWN:
            return False  # A long, faint line must not merge the bursts that occur during it.
        return self._may_join(over, later) and later.core()[0] <= over.core()[1] + self._patience

    def _may_join(self, over: _Cluster, later: _Cluster) -> bool:
        if self._is_within_call(over, later):
            return True
        if over.is_cut and later.last > over.last + self._patience:
            return False
        is_short = later.last - min(over.first, later.first) <= self._longest_call
        return is_short and later.first <= over.last + self._patience

    def _is_within_call(self, over: _Cluster, later: _Cluster) -> bool:
        return self._fade > 0 and later.first <= over.first and later.peak >= over.peak

    def _energy(self, rows: list[Row]) -> float:
        """Return the rows' total energy over the noise variance, corrected for window overlap."""
        energies = [row.energy for row in rows]
        return max(max(energies), sum(energies) * min(self._hop / self._window, 1))

    def _describe(self, cluster: _Cluster) -> Burst:
        rows, origin = cluster.rows, cluster.first
        energies = [row.energy for row in rows]
        centres = np.array([row.centre(self._window) for row in rows])
        times = centres + [row.time - origin for row in rows]
        reaches = self._window / 2 - abs(centres)
        event = Event(
            "burst",
            self._name,
            time=origin + float(np.average(times, weights=energies)),
            duration=float((times + reaches).max() - (times - reaches).min()),
            frequency=float(np.average([row.frequency for row in rows], weights=energies)),
            snr_db=10 * math.log10(self._energy(rows)),
            frequency_low=min(row.frequency for row in rows),
            frequency_high=max(row.frequency for row in rows),
        )
        return Burst(event, self._window, max(cluster.last - self._origin - self._observed, 0))


def _merged(clusters: list[_Cluster]) -> _Cluster:
    if len(clusters) == 1:
        return clusters[0]
    merged = _Cluster(min(cluster.first for cluster in clusters), 0.0)
    merged.is_cut = any(cluster.is_cut for cluster in clusters)
    pairs = (
        pair for cluster in clusters for pair in zip(cluster.rows, cluster.levels, strict=True)
    )
    for row, level in sorted(pairs, key=lambda pair: pair[0].time):
        merged.add(row, level)
    return merged
