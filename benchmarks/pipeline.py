"""The whole pipeline, offline and live, beside fast ESPRIT and with --release another checkout.

Fast ESPRIT is told the number of modes, and only solves. It cuts, links and detects nothing.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks._contestant import CHUNK, HERE, SENSORS, contestant, tones
from benchmarks._report import Report, cpu_seconds
from benchmarks._service import RATE, WINDOW


class _Case(NamedTuple):
    title: str
    trial: tuple[object, ...]
    rounds: int
    gain: float
    """The least speed-up over release 0.1.0."""
    window: int = 0
    """If fast ESPRIT can take the same windows."""


def run(report: Report) -> None:
    sensors = f"the service, {SENSORS} sensors"
    cases = [
        _Case("`track`, three tones", ("track_tones",), 7, 1.7, 256),
        _Case("`Tracker.push`, a hop at a time", ("push_hops",), 7, 2.5, 256),
        _Case(f"{sensors} at full speed", ("serve_sensors", 0), 3, 3, WINDOW),
        _Case(f"{sensors} at {RATE:g} Hz", ("serve_sensors", CHUNK / RATE), 3, 3, WINDOW),
        _Case("a lone stream's median latency", ("lone_latency",), 3, 1),
    ]
    if report.data:
        bat = str(report.data.resolve() / "bat" / "myotis.wav")
        cases.insert(1, _Case("`track`, the bat", ("track_file", bat), 7, 1.5))
    table, gains = [], {}
    with ExitStack() as stack:
        checkouts = [HERE, *([report.release] if report.release else [])]
        contestants = [stack.enter_context(contestant(checkout)) for checkout in checkouts]
        for one in contestants:
            one("track_tones")  # This compiles the kernels, if need be.
        for case in cases:
            rounds = [[one(*case.trial) for one in contestants] for _ in range(case.rounds)]
            ours, *released = np.median(rounds, axis=0).tolist()
            if released:
                gains[case] = released[0] / ours
            peer = _fast_esprit(case.window) / ours if case.window else ""
            table.append([case.title, 1e6 * ours, peer, gains.get(case, "")])
    report.table(["", "µs a window", "times fast ESPRIT", "times the release"], table)
    for case, gain in gains.items():
        report.at_least(f"speed-up over the release, {case.title}", gain, case.gain)


def _fast_esprit(length: int) -> float:
    windows = tones(50 * length).reshape(-1, length)
    return cpu_seconds(lambda: [peers.fast_esprit(one, 3) for one in windows], 1) / len(windows)
