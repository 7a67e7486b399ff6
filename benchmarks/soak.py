"""Fifty streams that cannot wait, at twice the service's capacity: memory, and lost windows."""

import time
from collections import Counter
from contextlib import ExitStack

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._service import HOP, RATE, WINDOW, metrics, resident_megabytes, service, three_modes

SLOW = True

_STREAMS = 50
_SECONDS = 120.0
_CHUNK_HOPS = 4


def run(report: Report) -> None:
    samples = three_modes(1999)
    with service(1) as addresses:
        started = time.perf_counter()
        with poletrack.Sender(addresses["ingest"], "capacity", RATE) as sender:
            sender.send(samples)
        capacity = 1999 / (time.perf_counter() - started)

        before = metrics(addresses)
        chunks, memory = _flood(addresses["ingest"], samples, 2 * capacity)
        solved = metrics(addresses)["windows_total"] - before["windows_total"]
        delivered, lost = _count(addresses["publish"])

    offered = _STREAMS * (chunks * _CHUNK_HOPS - WINDOW // HOP + 1)
    report.table(
        ["capacity, windows/s", "offered", "solved", "delivered", "in gaps"],
        [[capacity, offered, int(solved), delivered.total(), lost]],
    )
    report.table(
        ["MB after", *memory[0]],
        [[f"{(k + 1) * _SECONDS / 4:g} s", *sizes.values()] for k, sizes in enumerate(memory)],
    )
    report.at_most("windows unaccounted for", abs(offered - delivered.total() - lost), 0)
    growth = max(memory[-1][role] / memory[1][role] for role in memory[0])
    report.at_most("largest growth of a process in the second half", growth, 1.05)
    fairness = min(delivered.values()) / max(delivered.values())
    report.at_least("windows of the least served stream over the most served", fairness, 0.8)


def _flood(
    address: str, samples: np.ndarray, windows_a_second: float
) -> tuple[int, list[dict[str, float]]]:
    """Return the number of chunks sent to each stream, and the memory after each quarter."""
    chunks = samples.reshape(-1, _CHUNK_HOPS * HOP)
    interval = _STREAMS * _CHUNK_HOPS / windows_a_second
    quarter, memory = round(_SECONDS / 4 / interval), []
    with ExitStack() as stack:
        senders = [
            stack.enter_context(poletrack.Sender(address, f"soak{k}", RATE, backlog=10))
            for k in range(_STREAMS)
        ]
        started = time.perf_counter()
        for number in range(4 * quarter):
            time.sleep(max(started + number * interval - time.perf_counter(), 0))
            for sender in senders:
                sender.send(chunks[number % len(chunks)])
            if (number + 1) % quarter == 0:
                memory.append(resident_megabytes())
    return 4 * quarter, memory


def _count(address: str) -> tuple[Counter[str], int]:
    """The windows that each stream's rows come from, and the windows in all gap messages."""
    delivered, lost = Counter[str](), 0
    with poletrack.Subscriber(address, replay=True, until_end=True) as reader:
        for message in reader:
            if message["type"] == "tracks" and message["stream"] != "capacity":
                delivered[message["stream"]] += len(np.unique(message["rows"]["time"]))
            elif message["type"] == "gap":
                lost += message["windows"]
    return delivered, lost
