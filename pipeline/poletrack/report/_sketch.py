"""As much of a stream's analysis as a picture can show, in memory that does not grow."""

from collections import defaultdict

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import TRACK_ROW, stacked
from poletrack.report._spectrogram import Spectrogram

MOST_MARKS = 20
_MOST_ROWS = 100_000


class Sketch:
    """A stream's spectrogram, its events and its rows, thinned to every second window as needed."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.spectrogram = plan, Spectrogram(plan)
        self.stride = 1
        """Only rows of every so many windows are kept."""
        self.marks: dict[str, list[tuple[float, str]]] = defaultdict(list)
        """The time and the label of each event, by kind."""
        self.shapes: dict[int, tuple[float, np.ndarray]] = {}
        """If joint, the `snr_db` and the shape of each track's strongest row."""
        self._rows = [np.empty(0, TRACK_ROW)]
        self._row_count = 0

    def add(self, rows: np.ndarray, shapes: np.ndarray) -> None:
        for row, shape in zip(rows, shapes, strict=False):
            if row["snr_db"] > self.shapes.get(track := int(row["track"]), (-np.inf,))[0]:
                self.shapes[track] = row["snr_db"], shape.copy()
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

    def mark(self, event: np.void) -> None:
        """Note an event of this stream, up to one more of a kind than can be shown."""
        if len(marks := self.marks[event["kind"]]) <= MOST_MARKS:
            marks.append((event["time"], event["change"] or event["kind"]))

    @property
    def rows(self) -> np.ndarray:
        return stacked(self._rows)

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        if self.stride == 1:
            return rows
        hop = self.plan.hop / self.plan.stream.rate
        return rows[np.rint((rows["time"] - self.plan.time(0)) / hop) % self.stride == 0]
