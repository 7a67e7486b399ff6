"""The data needed to plot one stream's analysis, collected in bounded memory."""

from collections import defaultdict

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import TRACK_ROW, stacked
from poletrack.report._spectrogram import Spectrogram

MOST_MARKS = 20
"""The maximum number of events of one kind that a plot marks. With more, it marks none of them."""
_MOST_ROWS = 100_000


class Sketch:
    """Collect a stream's spectrogram, events and rows (the modes of each window) for plotting.

    Whenever there are too many rows, those of every second remaining window are dropped.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.spectrogram = plan, Spectrogram(plan)
        self.stride = 1
        """The thinning factor: the rows of only one window in every `stride` are kept."""
        self.marks: dict[str, list[tuple[float, str]]] = defaultdict(list)
        """The time and label of each event to be marked, by the kind of event."""
        self.shapes: dict[int, tuple[float, np.ndarray]] = {}
        """The `snr_db` and mode shape of each track's strongest row, if the stream is joint."""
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
        """Record an event to be marked in the plot.

        At most ``MOST_MARKS + 1`` of each kind are kept, which is enough to tell that there are too
        many to draw.
        """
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
