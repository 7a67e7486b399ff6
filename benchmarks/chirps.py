"""Linear chirps: one mode each, the error of the rate, and tracks that keep their identity.

No peer has a term for a sweep.
"""

import math

import numpy as np

import poletrack
from benchmarks._report import Report
from benchmarks._signals import draw, noise, rms

_COUNT = 128
_SWEEP = 4.0
"""Bins a window."""
_RATE = _SWEEP / _COUNT**2


def run(report: Report) -> None:
    single, error = _one_window(report)
    pairs = {"a chirp beside a tone": (0, -8), "two chirps that cross": (-_SWEEP, 32)}
    kept: dict[str, float] = {}
    for name, second in pairs.items():
        rng = report.generator(name)
        streams = report.trials(200)
        kept[name] = sum(_keeps_identity(rng, *second) for _ in range(streams)) / streams
    report.table(
        ("stream at 40 dB", "exactly two tracks, each whole"),
        ([name, f"{share:.0%}"] for name, share in kept.items()),
    )
    if report.full:
        report.at_least("share with exactly one mode at 40 dB", single, 0.95)
        report.at_most("RMS relative error of the rate at 40 dB", error, 0.02)
        report.at_least("share of streams with the right tracks", min(kept.values()), 0.95)


def _one_window(report: Report) -> tuple[float, float]:
    rows, figures = [], {}
    for db in (25, 30, 40, 60):
        rng = report.generator(f"chirp {db}")
        cases = [
            draw(rng, [rng.uniform(8, 52)], db, sweep=_SWEEP) for _ in range(report.trials(2000))
        ]
        results = [poletrack.find_modes(case.samples) for case in cases]
        errors = np.array([found["chirp_rate"][0] for found in results if len(found) == 1])
        errors = errors / _RATE - 1
        bound = rms(np.array([case.cramer_rao(chirps=True)[2, 0] for case in cases])) / _RATE
        single, error = figures[db] = len(errors) / len(cases), float(rms(errors))
        close, best = np.mean(np.abs(errors) < 0.02), math.erf(0.02 / bound / math.sqrt(2))
        shares = (f"{single:.1%}", f"{error:.2%}", f"{bound:.2%}", f"{close:.1%}", f"{best:.1%}")
        rows.append([f"{db} dB", *shares])
    columns = ("RMS error of the rate", "Cramér-Rao bound", "within 2%", "within 2% at the bound")
    report.table(("chirp", "exactly one mode", *columns), rows)
    return figures[40]


def _keeps_identity(rng: np.random.Generator, sweep: float, offset: float) -> bool:
    """Follow a chirp for eight windows' time, with a second that starts `offset` bins higher.

    A track of up to four windows, which overlap, is one false alarm and is ignored.
    """
    starts = (rng.uniform(14, 18) + np.array([0, offset + rng.uniform(-2, 2)])) / _COUNT
    rates = np.array([_SWEEP, sweep]) / _COUNT**2
    t = np.arange(8 * _COUNT)[:, None]
    waves = np.cos(2 * np.pi * (rng.random(2) + starts * t + rates * t**2 / 2))
    samples = 100 * np.sqrt(2 / _COUNT) * waves.sum(axis=1) + noise(rng, len(t))
    rows = poletrack.analyze(samples, 1.0, window=_COUNT, hop=_COUNT // 4)
    tracks = [rows[rows["track"] == number] for number in np.unique(rows["track"])]
    tracks = [track for track in tracks if len(track) > 4]
    ends = rows["time"][[0, -1]]

    def follows(track: np.ndarray, start: float, rate: float) -> bool:
        error = track["frequency"][[0, -1]] - start - rate * ends
        return bool((track["time"][[0, -1]] == ends).all() and (_COUNT * abs(error) < 0.5).all())

    return len(tracks) == 2 and all(
        any(follows(track, *line) for track in tracks) for line in zip(starts, rates, strict=True)
    )
