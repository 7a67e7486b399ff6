"""`poletrack analyze` as a whole: its gain from a second worker, and its growth with the input."""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks._report import Report

SLOW = True

_PIECE = 2**17
_SHORT, _LONG = 8 * _PIECE, 80 * _PIECE
_HOP = 128

# A process's peak memory starts at its parent's, so a small parent has to stand in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class _Run:
    seconds: float
    cpu_seconds: float
    megabytes: float


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tiny, short, long = (_write(Path(folder), count) for count in (_PIECE, _SHORT, _LONG))
        _analyze(tiny, 1)  # Compiles the kernels, if need be.
        cases = [(_SHORT, short, 1), (_LONG, long, 1), (_LONG, long, 2)]
        runs = [_analyze(path, workers) for _, path, workers in cases]
    report.table(
        ["samples", "workers", "seconds", "CPU seconds", "windows a second", "peak MB"],
        (
            [
                f"{count:,}",
                workers,
                one.seconds,
                one.cpu_seconds,
                count / _HOP / one.seconds,
                one.megabytes,
            ]
            for (count, _, workers), one in zip(cases, runs, strict=True)
        ),
    )
    small, large, shared = runs
    report.at_least("throughput of two workers over one", large.seconds / shared.seconds, 1.6)
    report.at_most("time at ten times the input", large.seconds / small.seconds, 11)
    report.at_most("peak memory at ten times the input", large.megabytes / small.megabytes, 1.2)


def _write(folder: Path, count: int) -> Path:
    """Three tones in white noise."""
    generator = np.random.default_rng(0)
    path = folder / f"{count}.f32"
    with path.open("wb") as file:
        for start in range(0, count, _PIECE):
            tones = np.cos(np.outer(start + np.arange(_PIECE), [0.3, 0.9, 2.1])).sum(axis=1)
            file.write((tones + 0.1 * generator.standard_normal(_PIECE)).astype("<f4").tobytes())
    return path


def _analyze(path: Path, workers: int) -> _Run:
    """Time the command from start to exit. The memory is that of its largest process."""
    options = ["--rate=1000", "--window=256", f"--hop={_HOP}", f"--workers={workers}"]
    command = [sys.executable, "-m", "poletrack_services", "analyze", str(path), *options]
    start = time.perf_counter()
    usage = subprocess.check_output(
        [sys.executable, "-c", _LAUNCHER, *command, "-o", path.with_suffix(".csv")]
    )
    cpu_seconds, peak = map(float, usage.split())
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return _Run(time.perf_counter() - start, cpu_seconds, megabytes)
