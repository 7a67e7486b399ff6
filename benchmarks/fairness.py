"""A light stream's latency alone, and beside a heavy stream that saturates the one solver.

The heavy stream is recorded speech, given --data, and otherwise a made-up crowd of modes.
"""

import multiprocessing
from multiprocessing.synchronize import Event

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._service import RATE, latencies, metrics, service, three_modes

_WINDOWS, _INTERVAL = 400, 0.021


def run(report: Report) -> None:
    light, heavy = three_modes(_WINDOWS), _heavy(report)
    processes = multiprocessing.get_context("spawn")
    is_flowing, is_over = processes.Event(), processes.Event()
    with service(1) as addresses:
        alone = latencies(addresses, "alone", light, _INTERVAL)
        flood = processes.Process(
            target=_flood, args=(addresses["ingest"], heavy, is_flowing, is_over)
        )
        flood.start()
        is_flowing.wait()
        beside = latencies(addresses, "beside", light, _INTERVAL)
        queued = metrics(addresses)["queue_depth"]
        is_over.set()
        flood.join()
    report.table(
        ["the light stream is", "ms: median latency", "99th percentile"],
        [
            [case, *1000 * np.percentile(seconds, [50, 99])]
            for case, seconds in (("alone", alone), ("beside a heavy one", beside))
        ],
    )
    report.at_least("windows that the heavy stream kept waiting", queued, 50)
    report.at_most("median latency beside it over alone", np.median(beside) / np.median(alone), 10)


def _heavy(report: Report) -> np.ndarray:
    if report.data:
        (path,) = report.data.rglob("speech-female.wav")
        return poletrack.read(path).samples[:, 0]
    random, k = report.generator("crowd"), np.arange(100_000)
    phases = np.cumsum(random.normal(0, 0.01, (30, len(k))), axis=1)
    tones = np.cos(np.outer(random.uniform(0.1, 3, 30), k) + phases)
    return tones.sum(axis=0) + 0.1 * random.standard_normal(len(k))


def _flood(address: str, samples: np.ndarray, is_flowing: Event, is_over: Event) -> None:
    with poletrack.Sender(address, "heavy", RATE) as sender:
        while not is_over.is_set():
            sender.send(samples)
            is_flowing.set()
