"""Backward error on white noise, and the fallbacks that hard windows need."""

import time
from collections.abc import Callable

import numpy as np
from scipy import signal

from benchmarks._report import Report, complex_noise
from benchmarks._signals import compile_pade
from poletrack import pade

COUNT = 256
K = np.arange(COUNT)

Random = np.random.Generator


def tones(random: Random) -> np.ndarray:
    return np.cos(np.outer(K, random.uniform(0.1, 3, 3)) + random.uniform(0, 6, 3)).sum(axis=1)


def chirp(random: Random) -> np.ndarray:
    return np.cos(random.uniform(0.1, 1.5) * K + random.uniform(0, 0.3) * K**2 / COUNT)


def onset(random: Random) -> np.ndarray:
    since = np.maximum(K - random.integers(COUNT - 1), 0)
    return np.exp(-3 * since / COUNT) * np.sin(random.uniform(0.1, 3) * since)


def low_passed(random: Random) -> np.ndarray:
    sections = signal.butter(16, 0.2, output="sos")
    return signal.sosfilt(sections, random.standard_normal(3 * COUNT))[-COUNT:]


def small_integers(random: Random) -> np.ndarray:
    return np.round(random.normal(0, random.uniform(1, 2), COUNT))


KINDS: dict[str, Callable[[Random], np.ndarray]] = {
    "real white noise": lambda random: random.standard_normal(COUNT),
    "tones at 100 dB": lambda random: tones(random) + random.normal(0, 1e-5, COUNT),
    "noise-free tones": tones,
    "chirp at 100 dB": lambda random: chirp(random) + random.normal(0, 1e-5, COUNT),
    "noise-free chirp": chirp,
    "onset at 60 dB": lambda random: onset(random) + random.normal(0, 1e-3, COUNT),
    "noise-free onset": onset,
    "low-passed noise": low_passed,
    "small integers": small_integers,
}


def run(report: Report) -> None:
    compile_pade()
    pade.approximant(tones(np.random.default_rng(0)))
    report.table(
        (
            f"N = {COUNT}, 200 windows",
            "quick: mean us",
            "perturbed",
            "dense",
            "worst error",
            "approximant: dense",
            "median error",
            "worst error",
        ),
        [(name, *hard_windows(make)) for name, make in KINDS.items()],
    )
    for n in (256, 1000):
        errors = [pade.approximant(complex_noise(2 * n, seed)).backward_error for seed in range(50)]
        report.at_most(f"median error at n = {n}", np.median(errors), 3e-17 * n**1.5)
    random = np.random.default_rng(1)
    for count in (64, 256, 2048):
        windows = (np.round(random.normal(0, random.uniform(1, 2), count)) for _ in range(200))
        share = np.mean([pade.approximant(s).backward_error < 1e-8 for s in windows])
        report.at_least(f"share of small-integer windows below 1e-8, N = {count}", share, 0.95)


def hard_windows(make: Callable[[Random], np.ndarray]) -> tuple[object, ...]:
    random = np.random.default_rng(0)
    windows = [make(random) for _ in range(200)]
    windows = [s / np.abs(s).max() for s in windows]
    start = time.process_time()
    quick = [pade.solve_window(s) for s in windows]
    seconds = (time.process_time() - start) / len(windows)
    steps = [each.fallback.name for each in quick]
    thorough = [pade.approximant(s) for s in windows]
    errors = [each.backward_error for each in thorough]
    return (
        1e6 * seconds,
        steps.count("PERTURBED"),
        steps.count("DENSE"),
        f"{max(each.backward_error for each in quick):.0e}",
        sum(each.fallback == "dense" for each in thorough),
        f"{np.median(errors):.0e}",
        f"{max(errors):.0e}",
    )
