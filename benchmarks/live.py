"""The live pipeline's throughput beside that of `analyze`, and its latency at half load.

All times are wall times, so the machine should be otherwise idle. Latency is measured from outside:
from the call that sends a window's last sample until a subscriber holds the window's rows.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import poletrack
from benchmarks._report import Report, cpu_seconds
from benchmarks._service import HOP, RATE, STAGES, WINDOW, latencies, metrics, service, three_modes

_WINDOWS = 2000
_ROUNDS = 7
_LOADS = (0.1, 0.5)
"""Shares of the throughput in large chunks. The targets hold for the last."""


def run(report: Report) -> None:
    from poletrack import stream

    stream.compile_kernels()
    samples = three_modes(_WINDOWS)
    short = three_modes(100)
    compute = cpu_seconds(lambda: poletrack.analyze(short, RATE, window=WINDOW, hop=HOP), 2) / 100

    speeds = {workers: _throughputs(samples, workers) for workers in (1, 2)}
    report.table(
        ["workers", "analyze, windows/s", "live, windows/s", "ratio"],
        [[workers, *pair, pair[1] / pair[0]] for workers, pair in speeds.items()],
    )
    rates = [share * speeds[1][1] for share in _LOADS]
    rows = [_latency_row(samples, rate) for rate in rates]
    report.table(
        ["windows/s", "ms: one window offline", "median latency", "99th percentile", *STAGES],
        [[rate, *(1000 * np.r_[compute, row])] for rate, row in zip(rates, rows, strict=True)],
    )
    median, slowest = rows[-1][:2]
    for workers, (offline, live) in speeds.items():
        report.at_least(f"live over offline throughput, {workers} worker(s)", live / offline, 0.7)
    report.at_most("median latency over one window's time", median / compute, 5)
    report.at_most("99th percentile over one window's time", slowest / compute, 25)


def _throughputs(samples: np.ndarray, workers: int) -> tuple[float, float]:
    """Windows a second, offline and live: the medians of rounds that alternate."""
    from poletrack import offline
    from poletrack.core.settings import Analysis, Plan
    from poletrack.files._recording import open_recording

    seconds = []
    with (
        TemporaryDirectory() as folder,
        service(workers) as addresses,
        offline.open_pool(workers, None) as pool,
    ):
        np.save(path := Path(folder) / "signal.npy", samples)
        for name in map(str, range(_ROUNDS + 1)):
            started = time.perf_counter()
            with open_recording(path, rate=RATE) as recording:
                plan = Plan(recording.channels[0], Analysis(window=WINDOW, hop=HOP))
                offline.run({recording: [plan]}, pool, [])
            halfway = time.perf_counter()
            with poletrack.Sender(addresses["ingest"], name, RATE) as sender:
                sender.send(samples)
            with poletrack.Subscriber(addresses["publish"], name, True, until_end=True) as reader:
                list(reader)
            seconds.append((halfway - started, time.perf_counter() - halfway))
    alone, live = _WINDOWS / np.median(seconds[1:], axis=0)  # The first round starts the pool.
    return alone, live


def _latency_row(samples: np.ndarray, rate: float) -> list[float]:
    """At `rate` windows a second: the median and 99th percentile, and each stage's seconds."""
    with service(1) as addresses:
        seconds = latencies(addresses, "paced", samples, interval=1 / rate)
        work = metrics(addresses)
    each = [work[f"stage_seconds_total {stage}"] / work["windows_total"] for stage in STAGES]
    return [*np.percentile(seconds, [50, 99]), *each]
