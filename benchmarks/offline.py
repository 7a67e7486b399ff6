"""Recordings on one core and on two, and how `poletrack analyze` grows with its input.

The gains are in wall time, so the machine should be otherwise idle.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import poletrack
from benchmarks._contestant import tones
from benchmarks._report import Report

SLOW = True

_FILES, _SAMPLES, _ROUNDS = 8, 2**21, 3
_SETTINGS = {"rate": 1000, "window": 256}

# A process's peak memory starts at its parent's, so a small parent has to stand in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class _Run(NamedTuple):
    seconds: float
    megabytes: float


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.f32" for k in range(_FILES)]
        with (long := Path(folder) / "long.f32").open("wb") as whole:
            for seed, path in enumerate(files):
                path.write_bytes(samples := tones(_SAMPLES, seed).astype("<f4").tobytes())
                whole.write(samples)
        _analyze(files[:1], 1)  # This compiles the kernels, if need be.
        short, whole_run = _analyze(files[:1], 1), _analyze([long], 1)
        gains = {
            "`analyze`, eight files, processes": (_commands(files), 1.7),
            "`analyze`, one long file, threads": (_commands([long]), 1.5),
            "`track`, eight files, threads": (
                _in_turns(partial(_track, files), {"workers": 2}),
                1.5,
            ),
        }
        on_dask, client_share = _on_dask(files)
        gains["`track`, eight files, Dask"] = on_dask, 1.7
    windows = _FILES * _SAMPLES / (_SETTINGS["window"] // 2)
    report.table(
        ["windows a second", "one worker", "two", "ratio"],
        ([name, windows / a, windows / b, a / b] for name, ((a, b), _) in gains.items()),
    )
    for name, ((one, two), least) in gains.items():
        report.at_least(f"two workers over one, {name}", one / two, least)
    report.at_most("the Dask client's share of the processor time", client_share, 0.1)
    report.at_most("time at eight times the input", whole_run.seconds / short.seconds, 8.8)
    report.at_most(
        "peak memory at eight times the input", whole_run.megabytes / short.megabytes, 1.2
    )
    print(f"\nThe long file takes {whole_run.megabytes:.0f} MB.")


def _commands(paths: list[Path]) -> np.ndarray:
    rounds = [[_analyze(paths, workers).seconds for workers in (1, 2)] for _ in range(_ROUNDS)]
    return np.median(rounds, axis=0)


def _in_turns(seconds: Callable[..., float], with_two: dict[str, Any]) -> np.ndarray:
    return np.median([[seconds(), seconds(**with_two)] for _ in range(_ROUNDS)], axis=0)


def _on_dask(paths: list[Path]) -> tuple[np.ndarray, float]:
    """The seconds here and on two workers, and the client's share of the processor time."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        workers = [psutil.Process(worker.pid) for worker in cluster.workers.values()]
        _track(paths, scheduler=cluster.scheduler_address)  # The workers load their kernels.
        seconds = _in_turns(partial(_track, paths), {"scheduler": cluster.scheduler_address})
        before = _processor_seconds(workers)
        _track(paths, scheduler=cluster.scheduler_address)
        spent = _processor_seconds(workers) - before
    return seconds, spent[0] / spent.sum()


def _processor_seconds(workers: list[psutil.Process]) -> np.ndarray:
    """The first is that of this process, which also holds the scheduler."""
    return np.array([sum(one.cpu_times()[:2]) for one in (psutil.Process(), *workers)])


def _track(paths: list[Path], **settings: Any) -> float:
    start = time.perf_counter()
    poletrack.track(paths, **_SETTINGS, **settings)
    return time.perf_counter() - start


def _analyze(paths: list[Path], workers: int) -> _Run:
    """Time the command from start to exit, with its rows written as CSV."""
    options = [f"--{name}={value}" for name, value in (_SETTINGS | {"workers": workers}).items()]
    command = [sys.executable, "-m", "poletrack_services", "analyze", *paths, *options]
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", _LAUNCHER, *command, "-o", paths[0].with_suffix(".csv")]
    )
    return _Run(
        time.perf_counter() - start, float(peak) / 2 ** (20 if sys.platform == "darwin" else 10)
    )
