"""What each stage of the live service spends on a window and on a stream, with 2000 streams."""

import time
from contextlib import ExitStack

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._service import (
    HOP,
    RATE,
    metrics,
    processes,
    resident_megabytes,
    service,
    three_modes,
)
from poletrack_services.runtime.process import allow_many_sockets

SLOW = True

_STREAMS = 2000


def run(report: Report) -> None:
    allow_many_sockets()
    samples = three_modes(27)
    phases = {
        "first 23 windows, in one chunk": [samples[: 24 * HOP]],
        "next 4, one at a time": list(samples[24 * HOP :].reshape(-1, HOP)),
    }
    rows, hops = [], 0
    with service(1) as addresses, ExitStack() as stack:
        empty = resident_megabytes()
        senders = [
            stack.enter_context(poletrack.Sender(addresses["ingest"], str(k), RATE, timeout=60))
            for k in range(_STREAMS)
        ]
        for phase, chunks in phases.items():
            before, solved = _processor_seconds(), metrics(addresses)["windows_total"]
            for chunk in chunks:
                for sender in senders:
                    sender.send(chunk)
                hops += len(chunk) // HOP
                while (total := metrics(addresses)["windows_total"]) < _STREAMS * (hops - 1):
                    time.sleep(0.25)
            rows.append([phase, *(1e6 * (_processor_seconds() - before) / (total - solved))])
        full = resident_megabytes()
    report.table(["processor µs a window", *empty], rows)
    report.table(
        ["process", "MB when idle", "kB a stream"],
        [[role, empty[role], 1000 * (full[role] - empty[role]) / _STREAMS] for role in empty],
    )


def _processor_seconds() -> np.ndarray:
    return np.array([sum(process.cpu_times()[:2]) for process in processes().values()])
