"""The first run, in wall time: from the wheel of `make wheel`, and from source beside --release."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks._contestant import HERE, environment, tones
from benchmarks._report import Report

SLOW = True

_COMPILE = [sys.executable, "-c", "from poletrack import stream; stream.compile_kernels()"]


def run(report: Report) -> None:
    checkouts = {"source": HERE} | ({"the release": report.release} if report.release else {})
    runs = {name: _twice(_COMPILE, environment(place)) for name, place in checkouts.items()}
    if wheels := sorted((HERE / "dist").glob("*.whl"), key=lambda path: path.stat().st_mtime):
        runs["`analyze` from the wheel"] = from_wheel = _from_wheel(wheels[-1])
    else:
        print("There is no wheel to time: run `make wheel` first.\n")
    report.table(["seconds", "first run", "second run"], ([k, *x] for k, x in runs.items()))
    if report.release:
        report.at_most(
            "compiling, over the release", runs["source"][0] / runs["the release"][0], 0.65
        )
    if wheels:
        report.at_most("the wheel's first run over its second", from_wheel[0] / from_wheel[1], 3)


def _from_wheel(wheel: Path) -> list[float]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "-qq", wheel], check=True)
        np.save(recording := folder / "tones.npy", tones(2**16))
        outputs = ["-o", folder / "rows.csv", "--events", folder / "events.csv"]
        command = [folder / "bin" / "poletrack", "analyze", recording, "--rate=1000", *outputs]
        return _twice(command, os.environ | {"PYTHONPATH": ""})


def _twice(command: Sequence[str | Path], variables: dict[str, str]) -> list[float]:
    """Run a command with an empty cache of kernels, and then with what that has left in it."""
    seconds = []
    with TemporaryDirectory() as cache:
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, env=variables | {"NUMBA_CACHE_DIR": cache}, check=True)
            seconds.append(time.perf_counter() - start)
    return seconds
