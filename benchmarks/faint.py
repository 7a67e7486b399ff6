"""Faint lines under `lookahead`, beside a Viterbi ridge: coverage, false rows, crossings and cost.

A line is *covered* in a window if one track has a row there within a bin of it.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

import poletrack
from benchmarks._report import Report
from benchmarks._signals import noise
from benchmarks.false_alarms import CHANGING

WINDOW, HOP = 256, 128
LOOKAHEAD = 24 * WINDOW
_LENGTH, _MARGIN = 100 * WINDOW, 12 * WINDOW
_SNRS = (7, 8, 9.5, 11, 14, 16)
_CONFIGS = Path(__file__).parents[1] / "configs"


def curve(rng: np.random.Generator, turns: float = 1.3) -> np.ndarray:
    """Return frequencies that swing by 20 bins about a quarter of the rate, between NaN margins."""
    angle = 2 * np.pi * (np.linspace(0, turns, _LENGTH) + rng.random())
    return np.pad(0.25 + 0.08 * np.sin(angle), _MARGIN, constant_values=np.nan)


def crossing(rng: np.random.Generator) -> list[np.ndarray]:
    """Return two straight courses that cross near the middle, each at about a bin a window."""
    progress = np.linspace(-1, 1, _LENGTH) + rng.uniform(-0.1, 0.1)
    courses = (0.25 + sign * rng.uniform(0.14, 0.2) * progress for sign in (1, -1))
    return [np.pad(course, _MARGIN, constant_values=np.nan) for course in courses]


def in_noise(rng: np.random.Generator, courses: Sequence[np.ndarray], snr_db: float) -> np.ndarray:
    """Return lines in white noise, each with that SNR in a window."""
    amplitude, samples = np.sqrt(2 * 10 ** (snr_db / 10) / WINDOW), noise(rng, len(courses[0]))
    for course in courses:
        samples += amplitude * np.isfinite(course) * np.cos(2 * np.pi * np.nancumsum(course))
    return samples


def coverage(rows: np.ndarray, course: np.ndarray) -> float:
    """Return the share of a line's windows that its best track covers."""
    is_on = abs(rows["frequency"] - course[rows["time"].astype(int)]) < 1 / WINDOW
    best = np.bincount(rows["track"][is_on], minlength=1).max()
    return float(best / np.isfinite(course[WINDOW // 2 : -WINDOW // 2 : HOP]).sum())


def followed(samples: np.ndarray, lookahead: int = LOOKAHEAD) -> np.ndarray:
    return poletrack.analyze(samples, 1.0, window=WINDOW, lookahead=lookahead)


def ridge(samples: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the score and the rows of the Viterbi path through the whole spectrogram.

    It moves by up to 1.5 bins in a hop. It knows that there is one line, and sees all of it.
    """
    power = abs(np.fft.rfft(sliding_window_view(samples, WINDOW)[::HOP], 2 * WINDOW)) ** 2 / WINDOW
    scores = power.copy()
    for j in range(1, len(scores)):
        scores[j] += maximum_filter1d(scores[j - 1], 7, mode="nearest")
    path = [int(scores[-1].argmax())]
    for earlier in scores[-2::-1]:
        first = max(path[-1] - 3, 0)
        path.append(first + int(earlier[first : path[-1] + 4].argmax()))
    times, frequencies = WINDOW // 2 + HOP * np.arange(len(path)), np.array(path[::-1]) / 2 / WINDOW
    columns = [np.zeros(len(path), int), times, frequencies]
    return float(scores.max()), np.rec.fromarrays(columns, names=("track", "time", "frequency"))


def run(report: Report) -> None:
    _coverage(report)
    _noise(report)
    _cost(report)
    if report.data:
        _recordings(report, report.data)


def _coverage(report: Report) -> None:
    rng, clips = report.generator("faint"), max(report.trials(100), 10)
    least = np.quantile([ridge(noise(rng, _LENGTH + 2 * _MARGIN))[0] for _ in range(300)], 29 / 30)

    def viterbi(samples: np.ndarray) -> np.ndarray:
        score, rows = ridge(samples)
        return rows[: len(rows) * (score > least)]

    ways: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "no lookahead": lambda samples: followed(samples, 0),
        "a lookahead of 3 windows": lambda samples: followed(samples, 3 * WINDOW),
        "a lookahead of 24 windows": followed,
        "Viterbi ridge": viterbi,
    }
    table, scores = {name: [] for name in ways}, []  # type: ignore[var-annotated]
    for snr_db in _SNRS:
        cases = [(in_noise(rng, [c], snr_db), c) for c in (curve(rng) for _ in range(clips))]
        for name, way in ways.items():
            found = [(way(samples), course) for samples, course in cases]
            table[name].append(np.median([coverage(*pair) for pair in found]))
            if (way, snr_db) == (followed, 9.5):
                scores = [
                    (r["frequency"] - c[r["time"].astype(int)]) / r["frequency_std"]
                    for r, c in found
                ]
    report.table(
        ("median coverage", *(f"{snr_db} dB" for snr_db in _SNRS)),
        ([name, *(f"{share:.0%}" for share in shares)] for name, shares in table.items()),
    )
    report.at_least("coverage at 9.5 dB", table["a lookahead of 24 windows"][2], 0.8)
    within = np.mean(abs(np.concatenate(scores)) < 1.96)
    report.at_least("its rows within 1.96 standard deviations", float(within), 0.9)
    pairs = [crossing(rng) for _ in range(clips)]
    found = [(followed(in_noise(rng, pair, 9.5)), pair) for pair in pairs]
    kept = np.mean([min(coverage(rows, course) for course in pair) > 0.7 for rows, pair in found])
    report.at_least("crossings at 9.5 dB in which both lines keep their tracks", float(kept), 0.85)
    print()


def _noise(report: Report) -> None:
    rows, count = [], report.trials(400) * 50 * WINDOW
    for name, make in {"white": noise, **CHANGING}.items():
        rng = report.generator(name)
        clips = [make(rng, 500 * WINDOW) for _ in range(count // (500 * WINDOW))]
        shares = [
            sum(len(set(followed(clip, wait)["time"])) for clip in clips) * HOP / count
            for wait in (0, LOOKAHEAD)
        ]
        rows.append([name, *shares])
    report.table(
        ("windows with a row, at a stated 1%", "no lookahead", "24 windows"),
        ([name, *(f"{share:.2%}" for share in shares)] for name, *shares in rows),
    )
    report.at_most("noise, worst share", max(row[2] for row in rows), 0.01)
    print()


def _cost(report: Report) -> None:
    rng = report.generator("cost")
    clip = in_noise(rng, [curve(rng)], 9.5)
    for name, samples in {"one clip": clip, "ten clips end to end": np.tile(clip, 10)}.items():
        seconds = np.zeros((21, 2))
        for turn, way in np.ndindex(seconds.shape):
            start = time.process_time()
            followed(samples, way * LOOKAHEAD)
            seconds[turn, way] = time.process_time() - start
        ratio = float(np.median(seconds[:, 1] / seconds[:, 0]))
        report.at_most(f"time with lookahead over time without, {name}", ratio, 2)


def covered_by(rows: np.ndarray, is_on: np.ndarray, tracks: int, hop: float) -> float:
    """Return the seconds that the best few tracks cover, of the rows that are on a line."""
    best = np.argsort(np.bincount(rows["track"][is_on], minlength=1))[-tracks:]
    return hop * len(set(rows["time"][is_on & np.isin(rows["track"], best)]))


def faint_whistle_coverage(folder: Path) -> float:
    """The analysts' contour is followed within 250 Hz, which is three of their steps."""
    times, contour = np.loadtxt(folder / "faint_contour.csv", delimiter=",", skiprows=1).T
    rows = poletrack.analyze(*soundfile.read(folder / "faint.wav"), window="auto")
    expected = np.interp(rows["time"], times, contour, np.nan, np.nan)
    is_on = abs(rows["frequency"] - expected) < 250
    return covered_by(rows, is_on, 1, np.diff(np.unique(rows["time"])).min()) / np.ptp(times)


def stepped_whistle_coverage(folder: Path, tracks: int) -> float:
    """The contour is the spectrogram's loudest cell from 7 to 23 kHz, under a running median."""
    samples, rate = soundfile.read(folder / "stepped.wav")
    frames = sliding_window_view(samples, 1024)[::256] * np.hanning(1024)
    frequencies = np.fft.rfftfreq(1024, 1 / rate)
    power = abs(np.fft.rfft(frames)) * ((frequencies > 7e3) & (frequencies < 23e3))
    contour = np.median(sliding_window_view(frequencies[power.argmax(axis=1)], 9), axis=1)
    rows = poletrack.analyze(samples, rate, window="auto")
    expected = np.interp(rows["time"], (512 + 256 * (4 + np.arange(len(contour)))) / rate, contour)
    hop = np.diff(np.unique(rows["time"])).min()
    return (
        covered_by(rows, abs(rows["frequency"] - expected) < 400, tracks, hop) * rate / len(samples)
    )


def inspiral_coverage(folder: Path, tracks: int) -> float:
    """Of the last 10 s of GW170817 in L1, within a bin and a half of the Newtonian sweep."""
    signal = poletrack.read(next(folder.glob("L-L1*.hdf5")))
    rows = poletrack.track(signal, config=_CONFIGS / "inspiral.toml").rows
    left = signal.start + 15.43 - rows["time"]
    rows, left = rows[(left > 0) & (left < 10)], left[(left > 0) & (left < 10)]
    expected = (5 / 256 / left) ** (3 / 8) * (1.1975 * 4.925e-6) ** (-5 / 8) / np.pi
    return covered_by(rows, abs(rows["frequency"] - expected) < 3, tracks, 0.125) / 10


def _recordings(report: Report, data: Path) -> None:
    report.at_least("faint.wav, by one track", faint_whistle_coverage(data / "whistles"), 0.8)
    report.at_least("stepped.wav, by one", stepped_whistle_coverage(data / "whistles", 1), 0.9)
    report.at_least("GW170817 in L1, by one", inspiral_coverage(data / "inspiral", 1), 0.7)
