"""Detection of oscillations: lasting spectral lines that rise far above the stream's usual level.

The usual level is learnt continuously from the rows (the modes fitted to each window), in bands of
a third of an octave. A row is added to it only after a delay, and is discarded if an oscillation
begins in the meantime. So a slowly growing line cannot raise its own threshold. The method is the
project's own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

from poletrack.core import Resumable, State, portable
from poletrack.core.settings import Plan
from poletrack.core.tables import Event
from poletrack.events._records import Row, Timing

_BANDS_AN_OCTAVE = 3

_LEAST_SNR_DB = 20.0
"""The minimum SNR of an oscillation, in dB. Weaker rows may be noise."""

_ABOVE_RECORD = 1.5
"""An oscillation must exceed this multiple of the largest amplitude that any earlier line near its
frequency has sustained. So a machine that ran while the level was learnt raises no event.
"""

_ABOVE_SWELLS, _ABOVE_MODES = 3.5, 1.5
"""An oscillation must exceed this multiple of the usual RMS amplitude near its frequency: the first
value for short windows, and the second for ambient windows. Short windows see every random swell of
a mode, so they need a wider margin than ambient windows, which average over the swells.
"""

_NARROW = 0.35
"""An ambient row counts as a narrow line if the standard deviation of its frequency is below this
fraction of the usual value for the modes there. A gale lifts whole modes, but does not narrow them.
"""

_LEAST_HEIGHT = 20.0
"""The minimum ratio of an ambient line's spectral peak to the surrounding spectrum."""

_MOST_DECAY = 0.15
"""The maximum decay of an oscillation, in nepers per window length. Faster decay is a ring-down."""

_DELAY, _AMBIENT_DELAY = 30, 2
"""The number of window lengths for which rows wait before they are added to the usual level, for
short windows and for ambient windows. The delay keeps the start of an oscillation out of the level.
"""

_WARM_UP, _AMBIENT_WARM_UP = 12, 1
"""The number of window lengths that are learnt before any line is tested, for short windows and for
ambient windows. Until the noise background is known, its fluctuations get too high an SNR.
"""

_FEW_WINDOWS = 6
"""After n window lengths of history, the amplitude threshold for short windows is multiplied by
``1 + _FEW_WINDOWS / n``. A short history has probably not included the largest random swells.
"""

_OVER = 2
"""The number of window lengths without a strong row after which an oscillation has ended."""


@portable
@dataclass(slots=True)
class _Level:
    """Statistics of the rows in one frequency band: their count and summed squared amplitudes."""

    rows: int = 0
    power: float = 0.0
    log_stds: float = 0.0
    """The sum of the logarithms of the standard deviations of the rows' frequencies."""
    record: float = 0.0
    """The largest amplitude that any line in the band has sustained."""


@portable
@dataclass(slots=True)
class _Levels:
    """The count and power of a stream's rows in each frequency band, over one span of time."""

    start: float
    windows: float = 0.0
    bands: dict[int, _Level] = field(default_factory=dict)

    def add(self, other: "_Levels") -> None:
        self.windows += other.windows
        for band, more in other.bands.items():
            level = self.bands.setdefault(band, _Level())
            level.rows, level.power = level.rows + more.rows, level.power + more.power
            level.log_stds += more.log_stds
            level.record = max(level.record, more.record)


class OscillationFinder(Resumable):
    """Detect lasting lines that rise far above the usual level of one stream."""

    _STATE = ("_key", "_usual", "_waiting", "_runs", "_raised", "_age", "_last")

    def __init__(self, plan: Plan, start: float) -> None:
        self._timing, self._is_ambient = Timing.of(plan), plan.analysis.ambient
        self._name = plan.stream.name
        self._key = [*self._timing, self._is_ambient, *(plan.analysis.band or ())]
        self._length = max(self._timing.window, self._timing.hop)
        self._delay = self._length * (_AMBIENT_DELAY if self._is_ambient else _DELAY)
        self._warm_up = self._length * (_AMBIENT_WARM_UP if self._is_ambient else _WARM_UP)
        self._warm_up = max(self._warm_up, plan.analysis.baseline or 0)
        self._span = max(self._timing.hop, 0 if self._is_ambient else self._length / 2)
        self._usual, self._waiting = _Levels(0.0), [_Levels(0.0)]
        self._runs: list[list[Row]] = []  # the latest rows of each line
        self._raised: list[Row] = []  # the last loud row of each oscillation that is going on
        self._age, self._last = 0.0, start  # seconds analysed, and the last window's time

    def resume(self, saved: State, skipped: float) -> None:
        """Restore a state that was saved `skipped` seconds ago.

        The state is ignored if the window, hop, band or `ambient` has changed, since its amplitudes
        are then not comparable.
        """
        if saved["_key"] == self._key:
            self.restore(saved)
            if skipped:
                self.interrupt(skipped)

    def interrupt(self, skipped: float) -> None:
        self._runs, self._last = [], self._last + skipped
        self._raised = [row._replace(time=row.time + skipped) for row in self._raised]

    def covers(self, row: Row) -> bool:
        """Say whether the row is part of an oscillation that has been reported."""
        return any(self._continues(last, row) for last in self._raised)

    def push(self, rows: list[Row], is_explained: Callable[[Row], bool]) -> list[Row]:
        """Process one window's rows, and return those that confirm a new, unusually strong line.

        A line is not reported while `is_explained` returns true for its row. The caller uses this
        for a growing line, which is reported as growth instead.
        """
        now = rows[0].time
        self._grow_older(now)
        self._raised = [row for row in self._raised if now - row.time <= _OVER * self._length]
        self._runs = [run for run in self._runs if now - run[-1].time <= self._timing.patience]
        risen = []
        for row in sorted(rows, key=lambda row: -row.amplitude):
            kept_up = self._extend(row) if self._is_line(row) else 0.0
            is_judged = self._age > self._warm_up and kept_up > 0
            if self.covers(row):
                if row.amplitude > self._threshold(row, rows) / _ABOVE_RECORD:
                    self._raised = [row if self._continues(x, row) else x for x in self._raised]
            elif is_judged and row.snr_db > _LEAST_SNR_DB and kept_up > self._threshold(row, rows):
                if not is_explained(row):
                    risen.append(row)
                    self._raised.append(row)
            else:
                self._learn(row, kept_up)
        if self._raised:
            self._waiting = [_Levels(self._age)]
        return risen

    def event(self, row: Row) -> Event:
        duration = self._timing.window + self._span
        event = Event("shift", self._name, row.time, duration, row.frequency, row.snr_db)
        return event._replace(change="oscillation", damping=row.damping)

    def _grow_older(self, now: float) -> None:
        """Advance to the time `now`, and add older rows to the statistics of the usual amplitude.

        Rows are added only after a delay, so that a growing line cannot raise its own threshold.
        """
        elapsed, self._last = max(now - self._last, 0), now
        self._waiting[-1].windows += elapsed / self._timing.hop
        before, self._age = self._age, self._age + elapsed
        delay = min(self._delay, self._age / 2)
        if self._age - self._waiting[-1].start > delay / 4:
            self._waiting.append(_Levels(self._age))
        while len(self._waiting) > 1 and (
            self._waiting[1].start <= self._age - delay or before <= self._warm_up
        ):
            self._usual.add(self._waiting.pop(0))

    def _learn(self, row: Row, kept_up: float) -> None:
        level = self._waiting[-1].bands.setdefault(self._band(row), _Level())
        level.rows, level.power = level.rows + 1, level.power + row.amplitude**2
        level.log_stds += math.log(row.frequency_std or 1e-300)
        level.record = max(level.record, kept_up)

    def _is_line(self, row: Row) -> bool:
        """Say whether a row is a narrow line, rather than an ambient mode that is driven harder.

        Without `ambient`, every row counts as a line.
        """
        if not self._is_ambient:
            return True
        if row.energy < _LEAST_HEIGHT * row.damping * self._timing.window:
            return False
        near = (self._usual.bands.get(self._band(row) + k) for k in (-1, 0, 1))
        level = max(filter(None, near), key=lambda level: level.rows, default=None)
        if level is None or level.rows < self._usual.windows / 2:
            return True
        return row.frequency_std < _NARROW * math.exp(level.log_stds / level.rows)

    def _extend(self, row: Row) -> float:
        """Add a row to the recent rows of its line, and return the line's sustained amplitude.

        That is the minimum amplitude over half a window length, or over one hop if that is longer
        or the rows are ambient. The result is 0 if the line is too recent or is decaying.
        """
        run = next((run for run in self._runs if self._continues(run[-1], row)), None)
        if run is None:
            self._runs.append(run := [])
        elif run[-1].time == row.time:
            return 0.0
        start = row.time - self._span + self._timing.hop / 2
        run.append(row.without_shape())
        while len(run) > 1 and run[1].time < start:
            del run[0]
        if run[0].time > start:
            return 0.0
        decay = median(one.damping for one in run) * self._timing.window
        is_dying = decay > _MOST_DECAY and not self._is_ambient
        return 0.0 if is_dying else min(one.amplitude for one in run)

    def _threshold(self, row: Row, rows: list[Row]) -> float:
        """Return the amplitude above which a line at the row's frequency raises an event."""
        own, usual = self._band(row), self._usual
        weights = [(_nearness(band - own), level) for band, level in usual.bands.items()]
        record = max((weight * level.record for weight, level in weights), default=0.0)
        powers = (x.power * w**2 / max(usual.windows, x.rows, 1) for w, x in weights)
        if not self._is_ambient:
            caution = 1 + _FEW_WINDOWS * self._length / max(self._age, self._length)
            rms = math.sqrt(max(powers, default=0))
            return caution * max(_ABOVE_RECORD * record, _ABOVE_SWELLS * rms)
        # A gale lifts every peak, so the line must stand out from the other rows of its window too.
        others = (
            (_nearness(self._band(other) - own) * other.amplitude) ** 2 / _ABOVE_MODES
            for other in rows
            if other.damping and not self._continues(row, other) and not self._is_line(other)
        )
        return max(_ABOVE_RECORD * record, _ABOVE_MODES * math.sqrt(max([0, *powers, *others])))

    def _continues(self, last: Row, row: Row) -> bool:
        reach = 1 / self._timing.window + self._is_ambient * 0.01 * abs(row.frequency)
        return last.track == row.track or abs(last.frequency - row.frequency) <= reach

    def _band(self, row: Row) -> int:
        cycles = max(abs(row.frequency) * self._timing.window, 1)
        return math.floor(_BANDS_AN_OCTAVE * math.log2(cycles))


def _nearness(bands: int) -> float:
    """Return how much a frequency band's usual amplitude counts in a line's detection threshold.

    `bands` is the band's distance from the line, in thirds of an octave. The weight is 1 within an
    octave, and halves with each further octave.
    """
    return min(2 ** (1 - abs(bands) / _BANDS_AN_OCTAVE), 1)
