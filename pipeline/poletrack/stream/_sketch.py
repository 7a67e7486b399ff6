"""As much of a stream's analysis as a picture can show, in memory that does not grow."""

from collections import defaultdict

import numpy as np
import scipy.fft

from poletrack.stream._plan import Plan
from poletrack.stream._work import Batch
from poletrack.tables import TRACK

MOST_MARKS = 20
_COLUMNS = 1024
_LEAST_BINS, _MOST_BINS = 256, 2048
_MOST_ROWS = 100_000
_MOST_CHANNELS = 16
"""Of a joint stream, whose spectra are added up."""


class Sketch:
    """A spectrogram of the windows that the solver saw, and the rows that it found in them.

    Windows are averaged into columns, and the two halves fold together each time the columns run
    out. Rows are thinned to every second window in the same way.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.windows = 0
        """The number of the last window, plus one."""
        self.band = (0.0, plan.stream.rate / 2)
        self.stride = 1
        """Only rows of every so many windows are kept."""
        self.marks: dict[str, list[tuple[float, str]]] = defaultdict(list)
        """The time and the label of each event, by kind."""
        self.shapes: dict[int, tuple[float, np.ndarray]] = {}
        """If joint, the `snr_db` and the shape of each track's strongest row."""
        self._bins = min(max(plan.length, _LEAST_BINS), _MOST_BINS)
        self._power = np.zeros((_COLUMNS, self._bins), np.float32)
        self._counts = np.zeros(_COLUMNS)
        self._per_column = 1
        self._scales = np.zeros(plan.stream.width)
        self._rows = [np.empty(0, TRACK)]
        self._row_count = 0

    def add(self, batch: Batch, rows: np.ndarray, shapes: np.ndarray) -> None:
        self.windows = batch.first + len(batch)
        rate = self.plan.stream.rate / self.plan.decimation
        self.band = (batch.low * rate, batch.high * rate)
        while self.windows > _COLUMNS * self._per_column:
            self._fold()
        columns = np.arange(batch.first, self.windows) // self._per_column
        starts = np.flatnonzero(np.diff(columns, prepend=-1))
        channels = batch.samples.swapaxes(0, 1) if batch.is_joint else [batch.samples]
        for channel, samples in enumerate(channels[:_MOST_CHANNELS]):
            spectra = self._summed_spectra(batch, self._scaled(samples, channel), starts)
            self._power[columns[starts]] += spectra
        self._counts[columns[starts]] += np.diff(starts, append=len(batch))
        for track, snr_db, shape in zip(
            rows["track"].tolist(), rows["snr_db"], shapes, strict=False
        ):
            if snr_db > self.shapes.get(track, (-np.inf,))[0]:
                self.shapes[track] = snr_db, shape.copy()
        self._keep(rows)

    def _keep(self, rows: np.ndarray) -> None:
        if len(rows := self._thinned(rows)):
            self._rows.append(rows)
            self._row_count += len(rows)
        while self._row_count > _MOST_ROWS:
            self.stride *= 2
            self._rows = [self._thinned(self.rows)]
            self._row_count = len(self._rows[0])
            self.shapes = {
                k: self.shapes[k] for k in self.shapes.keys() & self._rows[0]["track"].tolist()
            }

    def mark(self, events: np.ndarray) -> None:
        """Note the events that involve this stream, up to one more of a kind than can be shown."""
        for event in events:
            marks = self.marks[event["kind"]]
            if f"+{self.plan.stream.name}+" in f"+{event['stream']}+" and len(marks) <= MOST_MARKS:
                marks.append((event["time"], event["change"] or event["kind"]))

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self._rows)

    def spectrogram(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Decibels by frequency and time, with NaN in gaps, and the times of its two edges."""
        used = -(-self.windows // self._per_column)
        counts = np.where(self._counts[:used] > 0, self._counts[:used], np.nan)
        levels = 10 * np.log10(self._power[:used].T / counts + 1e-300)
        hop = (self.plan.window if self.windows == 1 else self.plan.hop) / self.plan.stream.rate
        first = self.plan.time(0) - hop / 2
        return levels, (first, first + used * self._per_column * hop)

    def _scaled(self, samples: np.ndarray, channel: int) -> np.ndarray:
        """In units of the channel's first swing, so that each has a like say."""
        samples = np.nan_to_num(samples) if self.plan.analysis.joint else samples
        if not self.plan.is_complex:
            samples = samples - samples.mean(axis=1, keepdims=True)
        self._scales[channel] = self._scales[channel] or abs(samples).max()
        return samples / (self._scales[channel] or 1)

    def _summed_spectra(self, batch: Batch, samples: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The power across the band, over each run of windows. A pixel keeps its highest bin."""
        length = samples.shape[1]
        size = max(2 * length, int(min(self._bins / (batch.high - batch.low), 16 * length)))
        size = 1 << (size - 1).bit_length()
        tapered = samples * np.blackman(length)
        with np.errstate(all="ignore"):  # A picture can bear a level beyond single precision.
            if self.plan.is_complex:
                spectra = scipy.fft.fft(tapered.astype(np.complex64), size)
            else:
                spectra = scipy.fft.rfft(tapered.astype(np.float32), size)
            power = np.fmin(spectra.real**2 + spectra.imag**2, 1e30)
        power = np.add.reduceat(power, starts)
        edges = np.rint(np.linspace(batch.low, batch.high, self._bins + 1) * size).astype(int)
        inside = power[:, np.arange(edges[0], edges[-1] + 1) % power.shape[1]]
        return np.maximum.reduceat(inside, edges[:-1] - edges[0], axis=1)

    def _fold(self) -> None:
        for array in (self._power, self._counts):
            array[: _COLUMNS // 2] = array[::2] + array[1::2]
            array[_COLUMNS // 2 :] = 0
        self._per_column *= 2

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        hop = self.plan.hop / self.plan.stream.rate
        return rows[np.rint((rows["time"] - self.plan.time(0)) / hop) % self.stride == 0]
