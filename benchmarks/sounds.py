"""Real recordings beside fast ESPRIT, and with --release beside another checkout. Needs --data.

Fast ESPRIT is told, window by window, as many modes as `analyze` reports, and at least one. The
other checkout may be very slow, so it is timed on the first half second of each sound.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

import poletrack
from benchmarks import peers
from benchmarks._report import Report, cpu_seconds
from benchmarks._signals import three_modes
from poletrack import estimate, stream
from poletrack.core.settings import Analysis, Plan, Stream

_WINDOW = 1024
_ROUNDS = 3
_NOTES = ("oboe-A4.wav", "soprano-E4.wav")
_BAT = "bat/myotis.wav"
_HARD = (
    "failing/01_blocks_370Hz.mp3",
    "formats/V16-beacon-NB-IoT-uplink.sigmf-data",
    "grid/enf_whu_001_ref.wav",
    "leak/testbed_circumferential-crack.wav",
    _BAT,
)

_IN_RELEASE = """
import json, sys, time, poletrack, soundfile
seconds = []
for path in sys.argv[2:]:
    samples, rate = soundfile.read(path, always_2d=True)
    if not seconds:
        poletrack.analyze(samples[:4096, 0], rate, window=int(sys.argv[1]))
    excerpt = samples[: rate // 2, 0]
    start = time.process_time()
    poletrack.analyze(excerpt, rate, window=int(sys.argv[1]))
    seconds.append((time.process_time() - start) * len(samples) / len(excerpt))
print(json.dumps(seconds))
"""


def run(report: Report) -> None:
    if report.data is None:
        print("Skipping: give the folder of the real recordings with --data.\n")
        return
    warnings.simplefilter("ignore", poletrack.IncompleteFitWarning)
    stream.compile_kernels()
    sounds = sorted((report.data / "sound").iterdir())
    _beside_esprit(report, sounds)
    samples, rate = _read(report.data / _BAT)
    seconds = cpu_seconds(lambda: poletrack.analyze(samples, rate, window=256), budget=1)
    report.at_least("the bat at 500 kHz, times real time", len(samples) / rate / seconds, 1)
    print()
    _worst_windows(report, [*sounds, *(report.data / name for name in _HARD)])


def _beside_esprit(report: Report, sounds: list[Path]) -> None:
    table, ratios, left = [], {}, {}
    for path, released in zip(sounds, _release_seconds(report.release, sounds), strict=True):
        samples, rate = _read(path)
        windows = np.lib.stride_tricks.sliding_window_view(samples, _WINDOW)[:: _WINDOW // 2]
        ours, theirs = [], []
        for _ in range(_ROUNDS):
            start = time.process_time()
            rows = poletrack.analyze(samples, rate, window=_WINDOW)
            ours.append(time.process_time() - start)
            numbers = (rows["time"] * rate / (_WINDOW // 2)).round().astype(int) - 1
            counts = np.bincount(numbers, minlength=len(windows))
            start = time.process_time()
            for window, count in zip(windows, counts, strict=True):
                if window.any():
                    peers.fast_esprit(window, max(count, 1))
            theirs.append(time.process_time() - start)
        seconds, peer = float(np.median(ours)), float(np.median(theirs))
        residual = samples - poletrack.synthesize(rows, np.arange(len(samples)) / rate)
        ratios[path.name], left[path.name] = (
            peer / seconds,
            np.sum(residual**2) / np.sum(samples**2),
        )
        speeds = (
            len(samples) / rate / seconds,
            peer / seconds,
            released / seconds if released else "",
        )
        table.append(
            [
                path.stem,
                float(counts.mean()),
                1e3 * seconds / len(windows),
                *speeds,
                f"{left[path.name]:.1%}",
            ]
        )
    against = ("times real time", "times fast ESPRIT", "times the release")
    report.table(("sound", "rows a window", "ms a window", *against, "energy left"), table)
    for name, ratio in ratios.items():
        report.at_least(f"speed-up over fast ESPRIT on {name}", ratio, 2)
    for name in set(_NOTES) & set(left):
        report.at_most(f"share of the energy of {name} that the tracks leave", left[name], 0.02)


def _worst_windows(report: Report, paths: list[Path]) -> None:
    """The dearest window of each recording, in a stream or alone, over a window of three modes."""
    rng, table = report.generator("sounds"), []
    for path in paths:
        samples, rate = _read(path)
        row: list[object] = [path.stem]
        for length in (256, _WINDOW):
            plain = [
                three_modes(rng, length, np.iscomplexobj(samples), 30).samples for _ in range(20)
            ]
            unit = cpu_seconds(lambda plain=plain: list(map(poletrack.find_modes, plain))) / len(
                plain
            )
            plan = Plan(Stream("", rate, 0, np.iscomplexobj(samples)), Analysis(window=length))
            pieces = [x for x in stream.Cutter(plan).push(samples) if isinstance(x, estimate.Batch)]
            batches = [batch[k : k + 1] for batch in pieces for k in range(len(batch))]
            row.append(_dearest(estimate.solve, batches) / unit)
            row.append(_dearest(poletrack.find_modes, [b.samples[0] for b in batches[::8]]) / unit)
        table.append(row)
    ways = [f"{way}, {n}" for n in (256, _WINDOW) for way in ("in a stream", "`find_modes`")]
    report.table(("dearest window", *ways), table)
    report.at_most("dearest window over three modes", max(max(row[1:]) for row in table), 100)


def _dearest(solve: Callable[[Any], object], windows: list[Any]) -> float:
    """The dearest few are timed again, so that a hiccup of the machine is not taken for one."""

    def seconds(window: object) -> float:
        start = time.process_time()
        solve(window)
        return time.process_time() - start

    suspects = sorted(windows, key=seconds)[-10:]
    return max(min(seconds(window) for _ in range(_ROUNDS)) for window in suspects)


def _read(path: Path) -> tuple[np.ndarray, float]:
    if path.suffix == ".sigmf-data":
        return np.fromfile(path, "<i2").astype(float).view(complex), 640e3
    samples, rate = soundfile.read(path, always_2d=True)
    return samples[:, 0].copy(), rate


def _release_seconds(checkout: Path | None, sounds: list[Path]) -> list[float]:
    if checkout is None:
        return [0.0] * len(sounds)
    command = [sys.executable, "-c", _IN_RELEASE, str(_WINDOW), *map(str, sounds)]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve() / "pipeline")}
    return json.loads(subprocess.check_output(command, env=environment))
