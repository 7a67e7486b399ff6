"""Sudden outflows: the least that is found, and how well it is placed.

Two sensors stand at 500 and 1,900 m of a main of 2,000 m. With --data, a real fuel pipeline is
watched too.
"""

from pathlib import Path

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._water_hammer import MAIN, ruptured

SLOW = True

_CONFIG = Path(__file__).parents[1] / "configs" / "pipe-rupture.toml"
_SHARES = (0.0005, 0.001, 0.002, 0.01, 0.1)
_REAL = {
    "drained_three_times": 11_300,
    "drained_and_ringing": 22_000,
    "sound_north": 11_300,
    "sound_south": 22_000,
}
"""The length of each recording's section, in m."""


def run(report: Report) -> None:
    rng, runs, lines = report.generator("ruptures"), report.trials(100), []
    for opening in (0.1, 1.0):
        for share in _SHARES:
            errors, stds, extra = [], [], 0
            for place in 20 * rng.integers(26, 95, runs):
                heads = ruptured(rng, place, share, opening)
                events = poletrack.track(heads, MAIN.rate, config=_CONFIG).events
                errors += list(abs(events["position"][:1] - place))
                stds += list(events["position_std"][:1])
                extra += len(events[1:])
            is_covered = np.array(errors) <= 3 * np.array(stds)
            figures = [np.quantile(errors, 0.9), f"{is_covered.mean():.0%}"] if errors else ["", ""]
            lines.append(
                [opening, f"{100 * share:g}%", f"{len(errors) / runs:.0%}", *figures, extra]
            )
    header = ("opens in, s", "outflow over flow", "found", "error in 9 of 10, m", "within 3 sigma")
    report.table((*header, "further events"), lines)
    if report.data:
        _recordings(report, report.data / "fronts")


def _recordings(report: Report, folder: Path) -> None:
    lines = []
    for name, length in _REAL.items():
        pipe = {"length": length, "wave_speed": 1000, "sensors": {"*:A": 0, "*:B": length}}
        events = poletrack.track(folder / f"{name}.csv", pipe=pipe).events
        places = [f"{e['position']:,.0f} ± {e['position_std']:.0f}" for e in events]
        lines.append([name, f"{length:,}", "; ".join(places) or "none"])
    report.table(("recording", "B is at, m", "ruptures at, m"), lines)
