"""Dense spectra by both methods, beside ESPRIT, and the two methods on one mode and on noise."""

import warnings
from functools import partial

import numpy as np

import poletrack
from benchmarks._report import Report, cpu_seconds
from benchmarks._signals import noise
from benchmarks.peers import esprit

_METHODS = ("search", "pade")
_SPECTRA = [(100, 1024, 60, 3), (200, 1024, 60, 3), (300, 2048, 60, 3), (100, 1024, 40, 3)]
_BROAD = (20, 512, 70, 40)
"""Each has so many lines, so many samples, the SNR of a line in dB, and its decay in nepers."""


def run(report: Report) -> None:
    with warnings.catch_warnings(action="ignore", category=poletrack.IncompleteFitWarning):
        _spectra(report)
        _one_mode(report)
        if report.data:
            _aspirin(report, np.load(report.data / "nmr/aspirin_fid.npy")[:2048])


def _lines(
    rng: np.random.Generator, lines: int, count: int, snr_db: float, nepers: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return complex samples with a line in each slot of the spectrum, and the lines' values."""
    frequency = (np.arange(lines) + 0.2 + 0.6 * rng.random(lines)) / lines - 0.5
    damping = nepers / count * (0.6 + 0.8 * rng.random(lines))
    waves = np.exp(np.outer(2j * np.pi * frequency - damping, np.arange(count)))
    weights = np.exp(2j * np.pi * rng.random(lines)) / np.linalg.norm(waves, axis=1)
    white = (noise(rng, count) + 1j * noise(rng, count)) / np.sqrt(2)
    return 10 ** (snr_db / 20) * weights @ waves + white, frequency, damping


def _spectra(report: Report) -> None:
    rows, figures = [], []
    for lines, count, snr_db, nepers in [*_SPECTRA, _BROAD]:
        name = f"{lines} {'broad ' * (nepers > 3)}lines in {count}, {snr_db} dB"
        rng = report.generator(name)
        cases = [_lines(rng, lines, count, snr_db, nepers) for _ in range(report.trials(50))]
        peer = cpu_seconds(partial(esprit, cases[0][0], lines), 1.0)
        for method in _METHODS:
            solve = partial(poletrack.find_modes, method=method)
            scores = [_score(solve(samples), *true, count) for samples, *true in cases]
            found, false, covered = np.mean(scores, axis=0)
            seconds = float(np.mean([cpu_seconds(partial(solve, case[0])) for case in cases[:5]]))
            shares = f"{found:.1%}", f"{false:.1%}", f"{covered:.1%}"
            rows.append([name, method, *shares, 1e3 * seconds, peer / seconds])
            figures.append((found, false, covered, peer / seconds if nepers <= 3 else np.inf))
    report.table(("window", "method", "found", "false", "coverage", "ms", "times ESPRIT"), rows)
    found, false, covered, speed = np.transpose(figures)
    report.at_least("least share of lines found", found.min(), 0.95)
    report.at_most("greatest share of false lines", false.max(), 0.05)
    report.at_least("least coverage of 95% intervals", covered.min(), 0.85)
    report.at_least("least speed over ESPRIT's, on narrow lines", speed.min(), 10.0)


def _score(
    modes: np.ndarray, frequency: np.ndarray, damping: np.ndarray, count: int
) -> tuple[float, float, float]:
    """Return the shares of the lines that are found, of the rows that are false, and covered."""
    apart = abs(modes["frequency"][:, None] - frequency)
    nearest, found = modes[apart.argmin(axis=0)], np.sum(apart.min(axis=0) < 0.25 / count)
    errors = np.r_[
        (nearest["frequency"] - frequency) / nearest["frequency_std"],
        (nearest["damping"] - damping) / nearest["damping_std"],
    ]
    return found / len(frequency), 1 - found / len(modes), float(np.mean(abs(errors) < 1.96))


def _one_mode(report: Report) -> None:
    k, levels, trials = np.arange(128), (16, 20, 25, 30, 40), report.trials(5000)
    rows = []
    for method in _METHODS:
        rng, solve = report.generator("one mode"), partial(poletrack.find_modes, method=method)
        alarms = float(np.mean([len(solve(noise(rng, 128))) > 0 for _ in range(4 * trials)]))
        shares = []
        for snr_db in levels:
            hits = 0
            for frequency in rng.uniform(0.05, 0.45, trials // 5):
                wave = np.exp(-3 * k / 128) * np.cos(2 * np.pi * (frequency * k + rng.random()))
                found = solve(10 ** (snr_db / 20) * wave / np.linalg.norm(wave) + noise(rng, 128))
                hits += bool((abs(found["frequency"] - frequency) < 1 / 128).any())
            shares.append(hits / (trials // 5))
        rows.append([method, f"{alarms:.2%}", *(f"{share:.0%}" for share in shares)])
    print()
    report.table(("method", "false alarms", *(f"{level} dB" for level in levels)), rows)
    report.at_most("false alarms under pade, over the 1% that is stated", alarms / 0.01, 1.5)
    report.at_least("share of single modes that pade finds at 40 dB", shares[-1], 0.75)


def _aspirin(report: Report, samples: np.ndarray) -> None:
    modes = poletrack.find_modes(samples)
    model = poletrack.synthesize(modes, np.arange(len(samples)), is_complex=True)
    left = float(100 * np.linalg.norm(samples - model) / np.linalg.norm(samples))
    report.at_most(f"percent of aspirin's norm that its {len(modes)} modes leave", left, 0.5)
