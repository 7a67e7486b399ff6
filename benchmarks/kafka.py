"""Members of a Kafka group: their cost beside `Tracker`, latency, and the time to take over."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import poletrack
from benchmarks._kafka import broker
from benchmarks._report import Report
from benchmarks._service import HOP, RATE, WINDOW, latencies, metrics, three_modes

SLOW = True

_STREAMS, _PARTITIONS = 120, 12
_PATIENCE = 120.0

_SAVE_EVERY = 4.0
"""The streams run about eight times as fast as life, so this saves a state as often, for each
window, as the default does."""


class _Member(NamedTuple):
    process: Any
    addresses: dict[str, str]


def run(report: Report) -> None:
    windows = 1000 if report.full else 300
    noise = 0.05 * report.generator("kafka").standard_normal((_STREAMS, (windows + 1) * HOP))
    chunks = (three_modes(windows) + noise).reshape(_STREAMS, -1, HOP)
    table = []
    for count in (1, 4):
        with _group(count, _SAVE_EVERY) as (address, members):
            if count == 1:
                ends = {"ingest": address, "publish": address}
                late = latencies(ends, "live", three_modes(300), 0.02)[50:]
            table.append([count, *_costs(address, members, chunks)])
    header = ["members", "Tracker, µs a window", "member, µs", "ratio", "ratio, at the same time"]
    report.table([*header, "windows a second", "MB a member", "kB a state"], table)
    for count, _, _, in_turn, together, *_ in table:
        what = f"a window's cost with {count} in the group, over its cost in Tracker"
        report.at_most(f"{what}, timed in turn", in_turn, 1.5)
        report.at_most(f"{what}, timed at the same time", together, 1.5)
    print()
    header = ["median latency from sender to subscriber, ms", "99th percentile"]
    report.table(header, [(1000 * np.nanpercentile(late, [50, 99])).tolist()])
    ends = {"killed": "kill", "stopped": "terminate"}
    rows = [[fate, _take_over(method, chunks[:, :100])] for fate, method in ends.items()]
    report.table(["a member is", "seconds until its streams go on"], rows)


@contextmanager
def _group(count: int, save_every: float = 30.0) -> Iterator[tuple[str, list[_Member]]]:
    """Yield a new cluster's address, and so many members once each has its share."""
    import psutil

    with broker() as (server, _), TemporaryDirectory() as folder, ExitStack() as stack:
        address, config = f"kafka://{server}/plant", Path(folder) / "member.toml"
        config.write_text(
            f'window = {WINDOW}\nhop = {HOP}\nmetrics = "127.0.0.1:0"\nlog_level = "error"\n'
            f"[kafka]\naddress = {json.dumps(address)}\npartitions = {_PARTITIONS}\n"
            f"save_every = {save_every}\n"
        )
        command = [sys.executable, "-m", "poletrack_services", "run", str(config)]
        processes = [psutil.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(count)]
        members = []
        for process in processes:
            stack.enter_context(process)
            stack.callback(lambda process=process: process.poll() is None and process.kill())
            ready = next(line for line in process.stderr if line.startswith("ready"))
            members.append(_Member(process, dict(word.split("=") for word in ready.split()[1:])))
        for member in members:
            _wait_for([member], "partitions", _PARTITIONS // count, is_exact=True)
        yield address, members


def _wait_for(members: list[_Member], name: str, least: float, *, is_exact: bool = False) -> None:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        total = sum(metrics(member.addresses)[name] for member in members)
        if total == least or (total > least and not is_exact):
            return
        time.sleep(0.2)
    raise TimeoutError(f"{name} has not reached {least}")


def _senders(address: str, stack: ExitStack, name: str = "") -> list[poletrack.Sender]:
    senders = (poletrack.Sender(address, f"{name}{k}", RATE) for k in range(_STREAMS))
    return list(map(stack.enter_context, senders))


def _send(senders: list[poletrack.Sender], chunks: np.ndarray) -> None:
    for turn in chunks.swapaxes(0, 1):
        for sender, chunk in zip(senders, turn, strict=True):
            sender.send(chunk)


def _track(chunks: np.ndarray) -> tuple[float, int]:
    """Return the processor time that trackers take for their streams, and the size of a state."""
    trackers = [poletrack.Tracker(RATE, window=WINDOW, hop=HOP) for _ in chunks]
    poletrack.Tracker(RATE, window=WINDOW, hop=HOP).push(chunks[0].ravel())
    started = time.process_time()
    for turn in chunks.swapaxes(0, 1):
        for tracker, chunk in zip(trackers, turn, strict=True):
            tracker.push(chunk)
    return time.process_time() - started, len(trackers[0].save())


def _costs(address: str, members: list[_Member], chunks: np.ndarray) -> list[float]:
    """Give the same chunks, a hop each, to trackers and to the members.

    The trackers are shared among as many processes as there are members. They run first by
    themselves, and then again beside the members, where both suffer the same busy machine.
    """
    half, shares = chunks[:, : chunks.shape[1] // 2], len(members)
    windows, parts = _STREAMS * (half.shape[1] - 1), np.array_split(half, shares)
    with ProcessPoolExecutor(shares, get_context("spawn")) as pool:
        times, sizes = zip(*pool.map(_track, parts), strict=True)
        spent, seconds, resident = _feed(address, members, half, "first")
        tracking = pool.map(_track, parts)
        together = _feed(address, members, half, "second")[0] / sum(cpu for cpu, _ in tracking)
    costs = [1e6 * sum(times) / windows, 1e6 * spent / windows, spent / sum(times), together]
    return [*costs, windows / seconds, resident / 1e6, sizes[0] / 1000]


def _feed(
    address: str, members: list[_Member], chunks: np.ndarray, name: str
) -> tuple[float, float, float]:
    """Return the members' processor time with all their threads, the wall time, and their size."""

    def used() -> float:
        return sum(sum(member.process.cpu_times()[:2]) for member in members)

    windows = sum(metrics(member.addresses)["windows_total"] for member in members)
    with ExitStack() as stack:
        senders, before, started = _senders(address, stack, name), used(), time.perf_counter()
        _send(senders, chunks)
        _wait_for(members, "windows_total", windows + _STREAMS * (chunks.shape[1] - 1))
        resident = sum(member.process.memory_info().rss for member in members) / len(members)
        return used() - before, time.perf_counter() - started, resident


def _take_over(method: str, chunks: np.ndarray) -> float:
    """Return the seconds from the end of one of two members until the other has caught up."""
    with _group(2) as (address, (leaver, heir)), ExitStack() as stack:
        senders = _senders(address, stack)
        _send(senders, chunks[:, :-1])
        _wait_for([leaver, heir], "windows_total", _STREAMS * (chunks.shape[1] - 2))
        before, started = metrics(heir.addresses)["windows_total"], time.perf_counter()
        getattr(leaver.process, method)()
        leaver.process.wait()
        _send(senders, chunks[:, -1:])
        _wait_for([heir], "windows_total", before + _STREAMS)
        return time.perf_counter() - started
