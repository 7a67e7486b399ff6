"""Reading a CSV of two million rows beside `pandas.read_csv`, and how the cost grows.

Times are wall times, the best of five, since both use several threads. pandas leaves ISO stamps as
text, where poletrack parses them and fits a clock.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import poletrack
from benchmarks._report import Report
from poletrack.files._recording import open_recording

_ROWS, _ROUNDS = 2_000_000, 5


def run(report: Report) -> None:
    import pandas as pd

    def write(rows: int, channels: int, *, is_dated: bool = False) -> Path:
        frame = pd.DataFrame(report.generator("cells").standard_normal((rows, channels)).round(5))
        times = np.datetime64("2025-03-14T10:00:00.000") + 2 * np.arange(rows)
        stamps = np.datetime_as_string(times, timezone="UTC") if is_dated else np.arange(rows) / 500
        frame = frame.add_prefix("channel ").set_index(pd.Index(stamps, name="time (s)"))
        frame.to_csv(path := Path(folder) / f"{rows}-{channels}-{is_dated}.csv")
        return path

    with TemporaryDirectory() as folder:
        paths = {"seconds": write(_ROWS, 2), "ISO 8601": write(_ROWS, 2, is_dated=True)}
        lines = []
        for stamps, path in paths.items():
            ours, theirs = _best(partial(poletrack.read, path), partial(pd.read_csv, path))
            lines.append([stamps, ours, theirs, ours / theirs, _peak_megabytes(path)])
        pairs = {
            "rows": (write(_ROWS // 10, 2), paths["seconds"]),
            "columns": (write(300, 1600), write(300, 16_000)),
        }
        growths = {
            name: _best(*(partial(poletrack.read, path) for path in pair))
            for name, pair in pairs.items()
        }
    report.table(["stamps", "poletrack.read, s", "pandas, s", "ratio", "MB, in blocks"], lines)
    for stamps, _, _, ratio, _ in lines:
        report.at_most(f"time over that of pandas, with {stamps}", ratio, 2)
    for name, (small, large) in growths.items():
        report.at_most(f"time of ten times the {name} ({large:.2g} s)", large / small, 12)


def _best(*functions: Callable[[], object]) -> list[float]:
    def seconds(function: Callable[[], object]) -> float:
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return np.min([[seconds(one) for one in functions] for _ in range(_ROUNDS)], axis=0).tolist()


def _peak_megabytes(path: Path) -> float:
    """Of Python and numpy, while the file is read as `analyze` reads it."""
    tracemalloc.start()
    with open_recording(path) as recording:
        for _ in recording.blocks():
            pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
