"""False alarms a month, the least damage that is found, and the delay.

The long runs replay rows that have the errors that theory gives. One run of each kind starts from
samples, to show that this is fair. With --data, a real bridge and a real grid are watched too.
"""

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._weather import (
    CONFIGS,
    STEP,
    STEPS_A_DAY,
    as_rows,
    bridge_frequencies,
    bridge_samples,
    grid_samples,
    replay,
    turbine_samples,
    yonghe_rows,
)

SLOW = True

_SWINGS = (0.01, 0.03, 0.05)
_BASELINE, _HOUR = 3, 3600.0  # days, and seconds
_FALLS = (0.004, 0.006, 0.008, 0.01)
_IN_TIME = 4.0
"""The hours within which a sudden fall counts as found."""


def run(report: Report) -> None:
    _bridges(report)
    _bridge_from_samples(report)
    _healthy_machines(report)
    _forced_oscillations(report)
    if report.data:
        _recordings(report)


def _delay(rng: np.random.Generator, swing: float, fall: float, days: float = 0) -> float:
    """Return the hours until the alarm, after one mode has begun to lose `fall` over `days`."""
    frequencies = bridge_frequencies(rng, _BASELINE + 3 + days, swing)
    start = rng.integers((_BASELINE + 1) * STEPS_A_DAY, (_BASELINE + 2) * STEPS_A_DAY)
    progress = np.clip((np.arange(len(frequencies)) - start + 1) / max(days * STEPS_A_DAY, 1), 0, 1)
    frequencies[:, rng.integers(3)] *= 1 - fall * progress
    return _hours_after(replay(as_rows(rng, frequencies)), start * STEP)


def _hours_after(events: np.ndarray, start: float) -> float:
    """An event has the time of its window's centre, and is known half a window later."""
    times = events["time"][events["time"] > start] + STEP / 2
    return float(times.min(initial=np.inf) - start) / _HOUR


def _bridges(report: Report) -> None:
    rng, runs, lines = report.generator("bridges"), report.trials(50), []
    for swing in _SWINGS:
        months = (bridge_frequencies(rng, _BASELINE + 30, swing) for _ in range(runs))
        false = [len(replay(as_rows(rng, month))) for month in months]
        delays = {x: np.array([_delay(rng, swing, x) for _ in range(runs)]) for x in _FALLS}
        found = {fall: float(np.mean(hours <= _IN_TIME)) for fall, hours in delays.items()}
        least = min((fall for fall, share in found.items() if share >= 0.9), default=np.nan)
        slow = max(_delay(rng, swing, 0.05, 10) for _ in range(runs)) / 24
        delay = float(np.quantile(delays[0.01], 0.9, method="higher"))
        lines.append([f"{swing:.0%}", float(np.mean(false)), f"{least:.1%}", delay, slow])
        report.at_most(f"swing {swing:.0%}: most false alarms in a month", max(false), 1)
        report.at_least(f"swing {swing:.0%}: falls of 1% found in time", found[0.01], 0.9)
        report.at_most(f"swing {swing:.0%}: days until a slow loss is found", slow, 5)
    print()
    header = ["daily swing", "false alarms a month", "least fall found in 4 h"]
    report.table([*header, "hours for 1%, in 9 of 10", "days for 5% over ten"], lines)


def _bridge_from_samples(report: Report) -> None:
    rng, healthy = report.generator("bridge"), _BASELINE + report.trials(30)
    frequencies = bridge_frequencies(rng, healthy + 0.5, 0.05)
    frequencies[healthy * STEPS_A_DAY :, 0] *= 0.99
    tracker = poletrack.Tracker(10, CONFIGS / "structure.toml", band=(0.2, 4.5), baseline="3d")
    tables = []
    for part in np.array_split(frequencies, healthy):
        tracker.push(bridge_samples(rng, part))
        tables.append(tracker.events)
    events, start = np.concatenate(tables), healthy * 24 * _HOUR
    false, delay = int(np.sum(events["time"] <= start)), _hours_after(events, start)
    header = ("healthy days, from samples", "false alarms", "hours for 1%")
    report.table(header, [[healthy - _BASELINE, false, delay]])
    report.at_most("from samples: false alarms", false, 1)
    report.at_most("from samples: hours until a fall of 1% is found", delay, _IN_TIME)
    print()


def _healthy_machines(report: Report) -> None:
    rng, runs = report.generator("healthy"), report.trials(10)
    tower = {"band": (0.08, 2), "hop": "5min", "baseline": "4h"}
    cases = {
        "grid-oscillation": (grid_samples, 30, 24, {}),
        "grid-damping": (grid_samples, 30, 24, {}),
        "structure": (turbine_samples, 5, 48, tower),
    }
    lines = []
    for config, (make, rate, hours, settings) in cases.items():
        path, alarms = CONFIGS / f"{config}.toml", 0
        for _ in range(runs):
            alarms += len(poletrack.track(make(rng, hours), rate, config=path, **settings).events)
        lines.append([make.__name__.removesuffix("_samples"), config, runs * hours // 24, alarms])
    report.table(("healthy signal", "config", "days", "events"), lines)
    report.at_most("events of healthy grids and turbines", sum(line[-1] for line in lines), 0)
    print()


def _forced_oscillations(report: Report) -> None:
    """The delay runs from the start of a swell that peaks after 2.5 minutes."""
    rng, runs, lines = report.generator("forced"), report.trials(40), []
    for config, window in ("grid-oscillation", 10), ("grid-damping", 600):
        for forced in (4, 6, 8):
            delays = []
            for _ in range(runs):
                samples = grid_samples(rng, 1.5, forced)
                events = poletrack.track(samples, 30, config=CONFIGS / f"{config}.toml").events
                times = events["time"][events["change"] == "oscillation"]
                delays.append((times.min(initial=np.inf) + window / 2 - 2550) / 60)
            found = float(np.isfinite(delays).mean())
            lines.append([config, forced, f"{found:.0%}", float(np.median(delays))])
        report.at_least(f"{config}: oscillations of 8 times the level found", found, 1)
    print()
    report.table(("config", "peak over a mode's RMS", "found", "median minutes"), lines)


def _recordings(report: Report) -> None:
    assert report.data
    folder, damaged = report.data / "weather", 192 * _HOUR
    rows = yonghe_rows(folder / "yonghe_frequencies.mat")
    times = replay(rows, window="1h", hop="1h", baseline="4d")["time"]
    report.at_most("Yonghe: alarms before the damage", int(np.sum(times < damaged)), 2)
    delay = (times[times > damaged].min(initial=np.inf) - damaged) / _HOUR + 0.5
    report.at_most("Yonghe: hours until the damage is found", float(delay), 6)
    print()
    lines = []
    for config, slower in (
        ("grid-oscillation", {"window": "1min", "hop": "10s"}),
        ("grid-damping", {}),
    ):
        settings = {"config": CONFIGS / f"{config}.toml", "band": (0.05, 0.24), **slower}
        events = poletrack.track(folder / "toledo.csv", channel=0, **settings).events
        for event in events[events["kind"] == "shift"]:
            clock = str(np.datetime64(round(event["time"]), "s"))[11:16]
            lines.append([config, clock, event["change"], event["frequency"]])
    report.table(("Toledo, under", "centre of the window", "change", "Hz"), lines)
