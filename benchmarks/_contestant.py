"""Time the whole pipeline of one checkout, in a process of its own that stays for many rounds.

It uses only what every release has, so that it runs under any of them.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

import poletrack
from benchmarks import _service
from benchmarks._service import HOP, RATE, STAGES, WINDOW

HERE = Path(__file__).parents[1]
SENSORS, CHUNK = 200, 64
_SHORT_WINDOW = 256


@contextmanager
def contestant(checkout: Path) -> Iterator[Callable[..., float]]:
    """Yield a function that runs one of this module's trials under that checkout, by its name."""
    command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment(checkout)) as process:

        def run(trial: str, *arguments: object) -> float:
            assert process.stdin
            assert process.stdout
            process.stdin.write(json.dumps([trial, *arguments]).encode() + b"\n")
            process.stdin.flush()
            return float(process.stdout.readline())

        yield run


def environment(checkout: Path) -> dict[str, str]:
    folders = checkout.resolve() / "pipeline", checkout.resolve() / "services", HERE
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}


def tones(count: int, seed: int = 0) -> np.ndarray:
    """Three steady tones in white noise."""
    waves = np.cos(np.outer(np.arange(count), [0.3, 0.9, 2.1])).sum(axis=1)
    return waves + 0.1 * np.random.default_rng(seed).standard_normal(count)


def track_tones() -> float:
    """This trial and the next three give processor seconds a window."""
    return _track(tones(2**20), RATE)


def track_file(path: str) -> float:
    signal = poletrack.read(path)
    return _track(np.asarray(signal.samples), signal.rate)


def push_hops() -> float:
    hops = tones(2**18).reshape(-1, _SHORT_WINDOW // 2)
    tracker, start = poletrack.Tracker(RATE, window=_SHORT_WINDOW), time.process_time()
    for hop in hops:
        tracker.push(hop)
    return (time.process_time() - start) / (len(hops) - 1)


def serve_sensors(interval: float) -> float:
    """Each sensor sends a chunk every `interval`, or as fast as it can. They take even turns."""
    windows, untimed = 64, WINDOW
    streams = [tones(untimed + windows * HOP, seed) for seed in range(SENSORS)]
    with _service.service(1) as addresses, ExitStack() as stack:

        def await_windows(each: int) -> None:
            while _service.metrics(addresses)["windows_total"] < SENSORS * each:
                time.sleep(0.25)

        senders = [
            stack.enter_context(poletrack.Sender(addresses["ingest"], str(k), RATE, timeout=60))
            for k in range(SENSORS)
        ]
        for sender, samples in zip(senders, streams, strict=True):
            sender.send(samples[:untimed])
        await_windows(1)
        before, start = _stage_seconds(), time.perf_counter()
        for turn in range(SENSORS * windows * HOP // CHUNK):
            if (early := start + turn * interval / SENSORS - time.perf_counter()) > 0:
                time.sleep(early)
            first = untimed + turn // SENSORS * CHUNK
            senders[turn % SENSORS].send(streams[turn % SENSORS][first : first + CHUNK])
        await_windows(1 + windows)
        return (_stage_seconds() - before) / (SENSORS * windows)


def lone_latency() -> float:
    """The median, in wall seconds, of a stream of 100 windows a second."""
    with _service.service(1) as addresses:
        return np.nanmedian(_service.latencies(addresses, "lone", _service.three_modes(400), 0.01))


def _track(samples: np.ndarray, rate: float) -> float:
    start = time.process_time()
    poletrack.track(samples, rate, window=_SHORT_WINDOW)
    return (time.process_time() - start) / (2 * len(samples) // _SHORT_WINDOW - 1)


def _stage_seconds() -> float:
    processes = _service.processes()
    return sum(sum(processes[stage].cpu_times()[:2]) for stage in STAGES)


if __name__ == "__main__":
    for line in sys.stdin:
        trial, *arguments = json.loads(line)
        print(globals()[trial](*arguments), flush=True)
