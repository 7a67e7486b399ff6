"""What the benchmarks of the live service share."""

import time
from contextlib import AbstractContextManager
from typing import Any
from urllib.request import ProxyHandler, build_opener

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import poletrack
from poletrack_services.runtime.scratch import scratch_service

RATE = 1000.0
WINDOW, HOP = 512, 256
STAGES = ("ingest", "solve", "publish")


def three_modes(windows: int) -> np.ndarray:
    """Three steady tones in noise that fill exactly so many windows."""
    times = np.arange(WINDOW + (windows - 1) * HOP) / RATE
    tones = sum(np.cos(2 * np.pi * frequency * times) for frequency in (61.0, 143.0, 310.0))
    return tones + 0.1 * np.random.default_rng(0).standard_normal(len(times))


def service(workers: int) -> AbstractContextManager[dict[str, str]]:
    return scratch_service(window=WINDOW, hop=HOP, workers=workers)


def metrics(addresses: dict[str, str]) -> dict[str, float]:
    """Each sample by its name without the prefix, followed by its label's value if it has one."""
    with build_opener(ProxyHandler({})).open(f"http://{addresses['metrics']}/metrics") as answer:
        families = list(text_string_to_metric_families(answer.read().decode()))
    return {
        " ".join([sample.name.removeprefix("poletrack_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


def latencies(
    addresses: dict[str, str], name: str, samples: np.ndarray, interval: float
) -> np.ndarray:
    """Each window's, from outside. One hop is sent each `interval`."""
    sent, received = (
        np.empty(len(samples) // HOP),
        np.full((len(samples) - WINDOW) // HOP + 1, np.nan),
    )
    with (
        poletrack.Subscriber(addresses["publish"], name, True, until_end=True) as reader,
        poletrack.Sender(addresses["ingest"], name, RATE) as sender,
    ):

        def receive_until(moment: float) -> None:
            while message := reader.receive(moment - time.perf_counter()):
                if message["type"] == "tracks":
                    windows = np.rint((message["rows"]["time"] * RATE - WINDOW / 2) / HOP)
                    received[windows.astype(int)] = time.perf_counter()

        started = time.perf_counter()
        for number, chunk in enumerate(samples.reshape(-1, HOP)):
            receive_until(started + number * interval)
            sent[number] = time.perf_counter()
            sender.send(chunk)
        receive_until(time.perf_counter() + 1)
    return received - sent[WINDOW // HOP - 1 :]


def processes() -> dict[str, Any]:
    """This process, which holds the senders, and the stages of a service with one solver."""
    import psutil

    stages = {child.cmdline()[-1]: child for child in psutil.Process().children()}
    return {"senders": psutil.Process()} | {role: stages[role] for role in STAGES}


def resident_megabytes() -> dict[str, float]:
    return {role: process.memory_info().rss / 1e6 for role, process in processes().items()}
