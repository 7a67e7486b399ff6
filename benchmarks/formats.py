"""How the time to read a file grows with its channels, in every format."""

import time
from datetime import UTC, datetime
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory

import poletrack
from benchmarks._report import Report
from benchmarks._writers import WRITERS, Truth

_SAMPLES, _ROUNDS = 200, 3
_MOST_IN_SOUND = 1000
"""libsndfile takes up to 1,024 channels."""


def run(report: Report) -> None:
    table = []
    for name in WRITERS:
        most = _MOST_IN_SOUND if name == "sound" or not report.full else 5000
        few, many = (_seconds(report, name, width) for width in (most // 10, most))
        table.append([name, most, many, many / few])
    report.table(["format", "channels", "seconds", "over the time for a tenth of them"], table)
    report.at_most("the cost of ten times the channels, at worst", max(x[3] for x in table), 12)


def _seconds(report: Report, name: str, width: int) -> float:
    samples = report.generator("formats").integers(-9000, 9000, (_SAMPLES, width))
    truth = Truth(samples, 500, datetime(2024, 6, 21, tzinfo=UTC), [f"s{k}" for k in range(width)])
    times = []
    with TemporaryDirectory() as folder:
        written = WRITERS[name](Path(folder), truth, itemgetter(0))
        options = written.options | (
            {"time_axis": 0} if name in ("numpy", "matlab", "hdf5") else {}
        )
        for _ in range(_ROUNDS):
            started = time.process_time()
            assert poletrack.read(written.path, **options).samples.shape == samples.shape
            times.append(time.process_time() - started)
    return min(times)
