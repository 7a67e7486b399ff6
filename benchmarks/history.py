"""Exporting one hour of one stream: from a large archive, and from one of that hour alone."""

import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import poletrack
from benchmarks._report import Report
from poletrack.core.tables import TRACK_ROW
from poletrack_services.publish.archive import Archive, StreamRecord

SLOW = True

_STREAMS, _SECONDS, _ROWS = 50, 10, 30
"""Each stream has a message in so many seconds, with so many rows."""


def run(report: Report) -> None:
    hours = report.trials(10_000_000) / (_STREAMS * _ROWS * 3600 / _SECONDS)
    span, lines = (1800 * (hours - 1), 1800 * (hours + 1)), []
    with TemporaryDirectory() as folder:
        for streams, held in ((1, span), (_STREAMS, (0, 3600 * hours))):
            path = Path(folder) / f"{streams}.sqlite"
            count, writing = _fill(path, streams, held)
            seconds = []
            for _ in range(7):
                start = time.perf_counter()
                rows = poletrack.export(path, stream="pipe-0", span=span).rows
                seconds.append(time.perf_counter() - start)
            size, reading = path.stat().st_size / count, 1e3 * float(np.median(seconds))
            lines.append([count, size, 1e6 * writing / count, len(rows), reading])
    report.table(("rows archived", "bytes a row", "µs to write one", "rows exported", "ms"), lines)
    report.at_most("time of the export over that from the hour alone", lines[1][4] / lines[0][4], 3)


def _fill(path: Path, streams: int, span: tuple[float, float]) -> tuple[int, float]:
    rows = np.frombuffer(np.random.default_rng(0).random(13 * _ROWS).tobytes(), TRACK_ROW).copy()
    names, times = [f"pipe-{k}" for k in range(streams)], np.arange(*span, _SECONDS)
    start = time.process_time()
    with closing(Archive(path)) as archive:
        for name in names:
            archive.save_stream(StreamRecord(name, "token", "session", "ended", 1.0, 0.0, False))
        for at in times:
            rows["track"], rows["time"] = 0, at + np.arange(_ROWS) * _SECONDS / _ROWS
            for name in names:
                archive.append(name, {"type": "tracks", "stream": name}, rows.tobytes())
            archive.commit()
    return len(times) * streams * _ROWS, time.process_time() - start
