"""Leaks placed and sized by their damping, with pulses and without.

With --data, ring-downs that TSNet simulated are replayed too.
"""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import poletrack
from benchmarks._pipes import INTERVAL, RATE, replay
from benchmarks._report import Report
from benchmarks._water_hammer import Pipe, pulsed, unpulsed

SLOW = True

_CONFIG = Path(__file__).parents[1] / "configs" / "pipe-leak.toml"
_BORE = np.pi * 0.1**2 / 4
_SOUND, _LEAKING = 12, 10
"""Pulses."""


def run(report: Report) -> None:
    _along_the_pipe(report)
    _without_pulses(report)
    if report.data:
        _tsnet(report)


def _leaks(head: np.ndarray, rate: float, **settings: object) -> np.ndarray:
    events = poletrack.track(head, rate, config=_CONFIG, **settings).events
    return events[events["kind"] == "leak"]


def _score(runs: list[np.ndarray], place: float | None) -> list[object]:
    """Return the shares of runs with an event and with a place, and those places' worst errors."""
    placed = np.concatenate([run[np.isfinite(run["position"])][-1:] for run in runs])
    shares = f"{np.mean([len(run) > 0 for run in runs]):.0%}", f"{len(placed) / len(runs):.0%}"
    if not len(placed):
        return [*shares, "", ""]
    errors = abs(placed["position"] - (place or np.inf))
    return [*shares, round(errors.max()), round((errors / placed["position_std"]).max(), 1)]


def _along_the_pipe(report: Report) -> None:
    rng, runs, lines = report.generator("along the pipe"), report.trials(20), []
    cases: list[dict[str, Any]] = [{"leak": place} for place in range(25, 500, 50)]
    cases += [{"leak": place} for place in (100, 250, 350)]
    cases += [{"leak": place, "demand": 2} for place in (100, 225, 350)]
    cases += [{"draw": place} for place in (50, 150, 300, 450)] + [{"demand": 2}]
    for case in sorted(cases, key=lambda case: (len(case), *case.items())):
        found = [_leaks(pulsed(rng, **case), Pipe().rate) for _ in range(runs)]
        name = ", ".join(f"{key} {value}" for key, value in case.items())
        lines.append([name, *_score(found, case.get("leak"))])
    report.table(("change", "leak event", "placed", "worst error, m", "in sigmas"), lines)
    report.at_most("worst error of a place, in sigmas", max(line[-1] or 0 for line in lines), 3)
    print()


def _without_pulses(report: Report) -> None:
    """Each run has a baseline of two hours, and the last two of four hours are with the leak."""
    rng, runs, lines = report.generator("without pulses"), report.trials(10), []
    ambient = {"ambient": True, "window": "10min", "hop": "5min", "baseline": "2h"}
    for customers, place in product((False, True), (150, 350)):
        heads = (unpulsed(rng, 4, place, customers=customers) for _ in range(runs))
        found = [_leaks(head, 10, **ambient) for head in heads]
        lines.append(
            [f"{'taps' if customers else 'flow noise'}, leak {place}", *_score(found, place)]
        )
    report.table(("without pulses", "leak event", "placed", "worst error, m", "in sigmas"), lines)
    days = (unpulsed(rng, 24, customers=True) for _ in range(runs))
    events = sum(len(poletrack.track(day, 10, config=_CONFIG, **ambient).events) for day in days)
    report.at_most(f"events in {runs} sound days under taps", events, 0)
    print()


def _tsnet(report: Report) -> None:
    assert report.data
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
