"""Leaks placed and sized, in ring-downs that TSNet simulated. Needs --data."""

from pathlib import Path

import numpy as np

import poletrack
from benchmarks._pipes import INTERVAL, RATE, replay
from benchmarks._report import Report

_CONFIG = Path(__file__).parents[1] / "configs" / "pipe-leak.toml"
_BORE = np.pi * 0.1**2 / 4
_SOUND, _LEAKING = 12, 10
"""Pulses."""


def run(report: Report) -> None:
    if report.data is None:
        print("skipped: give --data")
        return
    with np.load(report.data / "pipe" / "tsnet_ringdowns.npz") as file:
        ring_downs = dict(file)
    random, lines = report.generator("leaks"), []

    def events(*stages: tuple[str, int]) -> np.ndarray:
        pulses = [ring_downs[name] for name, count in stages for _ in range(count)]
        return poletrack.track(replay(pulses, random), RATE, config=_CONFIG).events

    for name in (name for name in ring_downs if not name.endswith("sound")):
        sound = "fast_flow_sound" if name.startswith("fast") else "sound"
        runs = [events((sound, _SOUND), (name, _LEAKING)) for _ in range(report.trials(30))]
        every = np.concatenate(runs)
        placed = every[np.isfinite(every["position"])]
        shares = [np.mean([kind in run["kind"] for run in runs]) for kind in ("shift", "leak")]
        found = placed["position"], placed["area"] / _BORE, placed["time"] / INTERVAL - _SOUND
        ranges = [f"{x.min():.3g} to {x.max():.3g}" if len(x) else "" for x in found]
        lines.append([name, *(f"{x:.0%}" for x in (*shares, len(placed) / len(runs))), *ranges])
    report.table(("case", "shift", "leak", "placed", "at, m", "area", "after pulses"), lines)
    hours = report.trials(24)
    report.at_most(f"events in {hours} sound hours", len(events(("sound", 60 * hours))), 0)
