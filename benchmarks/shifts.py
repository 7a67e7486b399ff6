"""How soon 25% more damping is reported, in ring-downs of many shapes, and at what cost."""

import time
from typing import NamedTuple

import numpy as np

import poletrack
from benchmarks._report import Report
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.core.tables import TRACK_ROW
from poletrack.events import EventDetector

SLOW = True

_RATE, _SEEDS = 1000.0, 3
_BASELINE, _UNCHANGED, _CHANGED = 10, 100, 10  # ring-downs


class Blows(NamedTuple):
    """Harmonics 1, 3 and 5 of 43 Hz, struck at uneven times and with uneven force."""

    damping: float  # of the fundamental, in 1/s
    interval: float  # s
    noise: float  # beside an amplitude of about 1
    hop: int = 128
    jitter: float = 0.0  # of the damping from blow to blow


_SHAPES = {
    "plain": Blows(4, 1.5, 0.02),
    "noisy": Blows(4, 1.5, 0.2),
    "nearly free of noise": Blows(8, 1.0, 1e-4),
    "struck again while ringing": Blows(2, 0.9, 0.02),
    "damping that varies by 3%": Blows(6, 1.0, 0.02, jitter=0.03),
    "over within a window": Blows(25, 0.7, 0.02),
    "the same, with hop 32": Blows(25, 0.7, 0.02, hop=32),
}


def ring_downs(blows: Blows, seed: int) -> np.ndarray:
    random, count = np.random.default_rng(seed), _BASELINE + _UNCHANGED + _CHANGED
    step = round(blows.interval * _RATE)
    samples, t = np.zeros((count + 5) * step), np.arange(5 * step) / _RATE
    for number in range(count):
        start = number * step + random.integers(step // 4)
        damping = blows.damping * (1 + blows.jitter * random.standard_normal())
        damping *= 1.25 if number >= count - _CHANGED else 1
        force = random.uniform(0.6, 1.4)
        for order, harmonic in enumerate((1, 3, 5)):
            wave = np.exp(-damping * (1 + order / 4) * t) * np.sin(2 * np.pi * 43 * harmonic * t)
            samples[start : start + len(t)] += force / (order + 1) * wave
    return samples[: count * step] + blows.noise * random.standard_normal(count * step)


def run(report: Report) -> None:
    table, seconds, row_count = [], 0.0, 0
    for name, blows in _SHAPES.items():
        analysis = Analysis(hop=blows.hop, baseline=_BASELINE * blows.interval)
        delays, false, repeated = [], 0, 0
        for seed in range(report.seed, report.seed + _SEEDS):
            rows = poletrack.analyze(ring_downs(blows, seed), _RATE, hop=blows.hop)
            rows = rows[list(TRACK_ROW.names)].astype(TRACK_ROW)
            detector = EventDetector(analysis)
            detector.open(Plan(Stream(name, _RATE), analysis))
            start = time.process_time()
            events = np.append(detector.push(name, rows, rows["time"][-1]), detector.close(name))
            seconds, row_count = seconds + time.process_time() - start, row_count + len(rows)
            times = events["time"][events["kind"] == "shift"]
            after = np.ceil(times / blows.interval) - _BASELINE - _UNCHANGED
            false, after = false + int((after <= 0).sum()), after[after > 0]
            repeated += max(len(after) - 1, 0)
            delays.append(f"{after[0]:.0f}" if len(after) else "missed")
        table.append([name, ", ".join(delays), false, repeated])
    header = ["ring-downs until the shift", f"shifts in {_SEEDS * _UNCHANGED} unchanged", "repeats"]
    report.table(["shape", *header], table)
    print(f"{1e6 * seconds / row_count:.1f} µs a row, with bursts and shifts")
    print(f"{_idle_microseconds(5000):.1f} µs a window without modes, among 5000 streams")


def _idle_microseconds(streams: int) -> float:
    analysis = Analysis.checked({"baseline": 1, "coincidence": {"delay": "10ms"}})
    detector, names = EventDetector(analysis), [str(number) for number in range(streams)]
    for name in names:
        detector.open(Plan(Stream(name, _RATE), analysis))
    nothing, start = np.empty(0, TRACK_ROW), time.process_time()
    for window in range(20):
        for name in names:
            detector.push(name, nothing, float(window))
    return 1e6 * (time.process_time() - start) / (20 * streams)
